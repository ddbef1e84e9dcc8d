//! Explains a fault: a hit on one of our guards, which the program survives, or a crash.

use heapwarden_arch::context;
use heapwarden_detectors::scan::Caller;
use heapwarden_errors::{self as errors, Incident};
use heapwarden_heap::{Block, State};
use heapwarden_protocol::{Access, Detector, ErrorKind, Place};
use heapwarden_sys::memory::{self, is_readable};
use heapwarden_sys::{PAGE, lock, signal};

use crate::exit;
use crate::parts::{ERRORS, GUARDING, HEAP, LINK, SIGNAL_STACKS};
use crate::scanning::Depth;

const SI_KERNEL: i32 = 0x80;
/// How far from the stack pointer a fault still counts as the stack running out.
const STACK_REACH: usize = 64 << 10;
const JUMPED: &[u8] = b"the program jumped there";

fn address_of(info: &libc::siginfo_t) -> usize {
    // SAFETY: the union is plain data, and holds an address for a fault.
    unsafe { info.si_addr() as usize }
}

fn access_of(context: &libc::ucontext_t) -> Option<Access> {
    context::faulted_on_write(context).map(|write| Access { write, size: 0 })
}

/// The block that an access has run on from, past its own opened guard page and into the next block's.
fn runaway(address: usize) -> Option<Block<'static>> {
    let before = HEAP.block_at(address / PAGE * PAGE - 1).filter(|block| HEAP.was_hit(block))?;
    // An underflow of the next block hits the far end of this page, and the earlier hit may have been elsewhere.
    let came_through = address % PAGE < PAGE / 2 && is_readable(before.span.range().end - 1);
    (before.span.range().end == address / PAGE * PAGE && came_through).then_some(before)
}

fn hit<'a>(block: Block<'a>, address: usize, context: &libc::ucontext_t) -> Incident<'a> {
    let incident = Incident::new(
        errors::kind_of_access(&block, address),
        Detector::GuardPage,
        address,
        Some(context::interrupted(context)),
    );
    Incident { access: access_of(context), block: Some(block), ..incident }
}

/// Reports a hit on a guard and opens it, so that the instruction succeeds when it is run again.
pub fn survive_guard_hit(info: &libc::siginfo_t, context: &libc::ucontext_t) -> bool {
    let (address, mut survived) = (address_of(info), false);
    // Opening a guard makes nothing executable, so a jump would only fault again.
    if info.si_code > 0 && access_of(context).is_some() && HEAP.guarded_range().contains(&address) && !lock::any_held()
    {
        SIGNAL_STACKS.on_work_stack(&mut || {
            let guarding = HEAP.block_at(address).filter(|block| HEAP.is_guarding(block, address));
            if let Some(block) = guarding.filter(|_| runaway(address).is_none()) {
                ERRORS.report(&hit(block, address, context));
                GUARDING.culprit_named(HEAP.site_of(&block));
                // SAFETY: the heap is guarding this address for this block.
                survived = unsafe { HEAP.open_guard(&block, address) };
            }
        });
    }
    survived
}

/// Reports a fatal signal that the process brought on itself, and arranges for it to have its default effect.
pub fn crash(number: i32, info: &libc::siginfo_t, context: &libc::ucontext_t) {
    ERRORS.notice_raw_fork();
    let is_fault = info.si_code > 0;
    // SAFETY: the union is plain data, and holds the sender for a signal that was sent.
    let own_doing = is_fault || unsafe { info.si_pid() } as u32 == LINK.pid();
    if own_doing && !lock::any_held() && LINK.is_own_process() {
        SIGNAL_STACKS.on_work_stack(&mut || {
            ERRORS.report(&Incident { fatal_signal: number, ..diagnose(number, info, context) })
        });
        exit::finish(Caller::Signal(context), Depth::Damage, true);
    }
    signal::restore_default(number);
    // A fault recurs by itself on return, and then leaves the right core dump.
    if !is_fault || !signal::action(number).is_ok_and(|action| action.handler == libc::SIG_DFL) {
        signal::die_by(number);
    }
}

fn diagnose<'a>(number: i32, info: &libc::siginfo_t, context: &libc::ucontext_t) -> Incident<'a> {
    let (address, at) = (address_of(info), context::interrupted(context));
    if info.si_code <= 0 || ![libc::SIGSEGV, libc::SIGBUS].contains(&number) {
        return Incident {
            place: Some(Place::Unknown),
            ..Incident::new(ErrorKind::Crash, Detector::Signal, 0, Some(at))
        };
    }
    if let Some(block) = HEAP.guarded_range().contains(&address).then(|| runaway(address)).flatten() {
        return Incident { detail: b"the access ran on past the guard page", ..hit(block, address, context) };
    }
    if let Some(block) = HEAP.block_at(address).filter(|block| address == at.pc && block.tag.is(State::Quarantined)) {
        return Incident { detector: Detector::Signal, detail: JUMPED, ..hit(block, address, context) };
    }
    let place = match ERRORS.place_of(address, at.sp) {
        _ if info.si_code == SI_KERNEL => Place::NoAddress,
        Place::Stack | Place::Unmapped | Place::Unknown
            if address.abs_diff(at.sp) < STACK_REACH && !is_readable(at.sp - 256) =>
        {
            Place::StackOverflow
        }
        Place::Unknown if number == libc::SIGSEGV => Place::Protected,
        Place::Heap if !memory::is_mapped(address) => Place::Unmapped,
        Place::Heap if !HEAP.guarded_range().contains(&address) => Place::Protected,
        place => place,
    };
    let holds_poison =
        context::general_registers(context).iter().any(|&value| heapwarden_heap::is_poison(value as usize));
    let detail: &[u8] = match place {
        Place::NoAddress if holds_poison => b"a register holds bytes that were read from a freed block",
        Place::Heap => b"a block that was there was freed long ago",
        _ if address == at.pc => JUMPED,
        _ => b"",
    };
    Incident {
        place: Some(place),
        access: access_of(context),
        detail,
        ..Incident::new(ErrorKind::WildAccess, Detector::Signal, address, Some(at))
    }
}
