//! Buffers that lie in no mapping. The kernel may never say so, as with a write to /dev/null.

use heapwarden_protocol::{Access, ErrorKind};
use heapwarden_runtime::checker;
use heapwarden_sys::memory::first_unmapped;
use heapwarden_translator::SystemCall;
use heapwarden_translator::guest::error;

use super::effects::effects;
use super::table::{Operand, model};
use super::walk::Effect;
use crate::blame::Blame;
use crate::layout::in_heap;

/// A buffer this near above the stack pointer is taken to be on the stack.
const STACK_REACH: u64 = 64 << 10;

/// Data is looked at before the call, when no other thread may unmap it yet; the rest, only once the kernel complains.
pub fn check(call: &SystemCall, result: Option<i64>, blame: &Blame) {
    // With no valid operation, this call is a common way to ask whether an address can be read.
    let is_probe = call.number == libc::SYS_rt_sigprocmask && call.arguments[0] as u32 > libc::SIG_SETMASK as u32;
    let has_faulted = result == Some(error(libc::EFAULT)) && !is_probe;
    let Some(model) = model(call.number).filter(|_| result.is_none() || has_faulted) else { return };
    let mut first = None;
    let mut moves_data = false;
    for operand in model.operands {
        let (pointer, length, write) = match *operand {
            Operand::Input(pointer, length) => (pointer, length, false),
            Operand::Output(pointer, length, _) => (pointer, length, true),
            Operand::Vectors(_) => (1, 2, false),
            // Rust's standard library asks whether there is a `statx` by giving it no path.
            Operand::Path(pointer) if has_faulted && call.arguments[usize::from(pointer)] == 0 => {
                first = first.or((call.number != libc::SYS_statx).then_some((0, Access { write: false, size: 1 })));
                continue;
            }
            _ => continue,
        };
        moves_data = true;
        // Null is how a program leaves a buffer out, unless the kernel disagrees.
        if let (true, 0, size @ 1..) =
            (has_faulted, call.arguments[usize::from(pointer)], call.arguments[usize::from(length)])
        {
            first = Some((0, Access { write, size }));
        }
    }
    if moves_data != has_faulted {
        let without_pointer = first.take();
        effects(call, None, &mut |effect, address, size| {
            let is_known = in_heap(address) || address.wrapping_sub(blame.sp).saturating_add(size) < STACK_REACH;
            if first.is_none() && !is_known && matches!(effect, Effect::Read | Effect::Inspect | Effect::Reserve) {
                let access = Access { write: effect == Effect::Reserve, size };
                first = first_unmapped(address as usize, size as usize).map(|address| (address, access));
            }
        });
        first = first.or(without_pointer);
    }
    if let Some((address, access)) = first {
        checker::report(Some(ErrorKind::WildAccess), address, Some(access), &blame.origin(), blame.detail.as_bytes());
    }
}
