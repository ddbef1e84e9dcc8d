//! Copies whose source and destination overlap, where the C standard forbids that.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use heapwarden_protocol::{Access, ErrorKind};
use heapwarden_runtime::checker;
use heapwarden_runtime::tool_errors::ToolError;
use heapwarden_translator::guest::peek;
use heapwarden_translator::iced_x86::Mnemonic;

use crate::blame::Blame;
use crate::host_call::as_host;
use crate::operand::decode;

const REMEMBERED: usize = 256;

/// `memcpy` and `memmove` are one function in the C library, so only the caller's import says which was meant.
pub struct Overlaps {
    /// Return addresses of calls that may overlap.
    movers: [AtomicU64; REMEMBERED],
}

/// Compilers copy a structure onto itself with `memcpy`, so that is allowed.
#[inline(always)]
pub fn overlap(to: u64, written: u64, from: u64, read: u64) -> bool {
    to != from && (to.wrapping_sub(from) < read && written != 0 || from.wrapping_sub(to) < written && read != 0)
}

/// The word of the global offset table through which the call before `return_address` went.
fn import_slot(return_address: u64) -> Option<u64> {
    let slot = |at: u64, mnemonic| {
        let first = decode(at);
        let transfer = if first.mnemonic() == Mnemonic::Endbr64 { decode(first.next_ip()) } else { first };
        (transfer.mnemonic() == mnemonic && transfer.is_ip_rel_memory_operand())
            .then(|| transfer.ip_rel_memory_address())
    };
    match peek::<[u8; 6]>(return_address.wrapping_sub(6))? {
        [0xff, 0x15, ..] => slot(return_address - 6, Mnemonic::Call),
        [_, 0xe8, ..] => slot(decode(return_address - 5).near_branch_target(), Mnemonic::Jmp),
        _ => None,
    }
}

impl Overlaps {
    pub const fn new() -> Self {
        Self { movers: [const { AtomicU64::new(0) }; REMEMBERED] }
    }

    /// For a stand-in of `memcpy` or `memmove`.
    #[inline(never)]
    pub fn report_unless_moved(&self, to: u64, from: u64, length: u64, blame: &Blame) {
        // SAFETY: a stand-in's stack pointer is that of its first instruction, so the return address is on top.
        let return_address = unsafe { (blame.sp as *const u64).read() };
        let known = &self.movers[return_address as usize % REMEMBERED];
        if known.load(Relaxed) == return_address {
            return;
        }
        // A program's own `memcpy` may well be a jump to `memmove`.
        let slot = as_host(|| import_slot(return_address).map(|slot| (slot as usize, peek(slot) == Some(blame.pc))));
        let is_copy = |(slot, is_direct)| checker::imports(slot, if is_direct { c"memcpy" } else { c"__memcpy_chk" });
        match slot.is_some_and(is_copy) {
            true => report(to, from, length, &Blame { detail: "memcpy", ..*blame }),
            false => known.store(return_address, Relaxed),
        }
    }
}

#[cold]
pub fn report(to: u64, from: u64, length: u64, blame: &Blame) {
    let error = ToolError::new(ErrorKind::Overlap { source: from }, to as usize, Some(blame.origin()));
    ToolError { access: Some(Access { write: true, size: length }), detail: blame.detail.as_bytes(), ..error }.report();
}

#[cfg(test)]
mod tests {
    #[test]
    fn ranges_that_only_touch_do_not_overlap() {
        let with = |from, read| super::overlap(100, 10, from, read);
        assert_eq!([with(90, 10), with(110, 10), with(100, 10), with(105, 0)], [false; 4]);
        assert_eq!([with(91, 10), with(109, 10), with(50, 100)], [true; 3]);
    }
}
