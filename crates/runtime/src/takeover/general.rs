//! The handler of every call that has no direct one. It answers the call, or passes it on.

use heapwarden_allocators::{Action, Argument};
use heapwarden_arch::detour::Outcome;
use heapwarden_arch::{Call, general_entry};
use heapwarden_protocol::Gap;

use super::record::Record;
use super::{calls, control};
use crate::interpose::lifecycle;
use crate::parts::LINK;
use crate::rivals::RIVALS;
use crate::{alloc, exit};

general_entry!(pub fn enter => handle);

extern "C" fn handle(arguments: &mut [usize; 6], record: &Record, call: &Call) -> Outcome {
    let shape = &record.shape;
    let result = if shape.simple && shape.action == Action::Allocate {
        Some(alloc::allocate_plain(arguments[0], record.family, shape.zeroed, call)).filter(|&block| block != 0)
    } else {
        answer(arguments, record, call)
    };
    result.map_or(Outcome { result: 0, instead: record.original.0 }, |result| Outcome { result, instead: 0 })
}

/// None passes the call on.
#[inline(never)]
fn answer(arguments: &mut [usize; 6], record: &Record, call: &Call) -> Option<usize> {
    let (shape, given) = (&record.shape, *arguments);
    let (block, size) = (shape.get(Argument::Block, &given).unwrap_or(0), shape.get(Argument::Size, &given));
    match shape.action {
        Action::Allocate => calls::allocate(&given, record, call),
        Action::Resize => calls::resize(arguments, record, call),
        Action::Free | Action::UsableSize if block != 0 && !alloc::is_ours(block) && RIVALS.may_own(block) => None,
        Action::Free => {
            calls::store(shape.get(Argument::OldSize, &given), alloc::usable_size(block));
            alloc::free(block, record.family, call);
            Some(0)
        }
        Action::UsableSize => Some(alloc::usable_size(block)),
        Action::Expand => {
            alloc::is_ours(block).then(|| if size <= Some(alloc::usable_size(block)) { block } else { 0 })
        }
        // A program that used more than it asked for would write over the canary.
        Action::RoundSize => size.filter(|size| (1..=isize::MAX as usize).contains(size)),
        Action::Answer(answer) => alloc::is_ours(block).then_some(answer),
        Action::Duplicate => calls::duplicate(given[0], size, call),
        Action::Control => control::by_name(&given, record),
        Action::ControlByNumbers => control::by_numbers(&given, record),
        Action::Property => control::property(&given, record),
        Action::Describe(field_bytes) => Some(control::describe(&given, record, field_bytes)),
        Action::PrivateHeap => {
            LINK.note_gap(Gap::PrivateHeap);
            None
        }
        Action::Depend => {
            RIVALS.leave_alone();
            None
        }
        Action::Fork => {
            // SAFETY: `_Fork` takes no argument.
            let child = lifecycle::forking(|| (unsafe { record.original.call(&[]) } as i32).into());
            if child != 0 {
                exit::after_fork_in_parent();
            }
            Some(child as usize)
        }
        Action::Translate | Action::Marks | Action::MarksOperators => None,
    }
}
