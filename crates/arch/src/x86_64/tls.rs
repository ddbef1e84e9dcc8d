//! A few words of initial-exec thread-local storage, which unlike Rust's own never allocates.

use core::arch::{asm, global_asm};

const WORDS: usize = 7;

global_asm!(
    ".pushsection .tbss.heapwarden,\"awT\",@nobits",
    ".p2align 3",
    ".globl heapwarden_tls",
    ".hidden heapwarden_tls",
    ".type heapwarden_tls,@object",
    "heapwarden_tls: .zero {bytes}",
    ".size heapwarden_tls, {bytes}",
    ".popsection",
    bytes = const WORDS * 8,
);

/// The word at `INDEX`; zero in a new thread.
pub struct Word<const INDEX: usize>(());

#[inline(always)]
fn offset_from_thread_pointer() -> usize {
    let offset;
    // SAFETY: reads a word that the loader filled in and that never changes.
    unsafe {
        asm!("mov {}, [rip + heapwarden_tls@GOTTPOFF]", out(reg) offset, options(pure, nomem, nostack, preserves_flags))
    };
    offset
}

impl<const INDEX: usize> Word<INDEX> {
    pub const AT: Self = {
        assert!(INDEX < WORDS);
        Self(())
    };

    /// From the thread pointer, and the same in every thread.
    pub fn offset(self) -> usize {
        offset_from_thread_pointer().wrapping_add(INDEX * 8)
    }

    #[inline(always)]
    pub fn get(self) -> usize {
        let value;
        // SAFETY: the word lies in this thread's own storage.
        unsafe {
            asm!("mov {}, fs:[{} + {}]", lateout(reg) value, in(reg) offset_from_thread_pointer(), const INDEX * 8,
                options(readonly, nostack, preserves_flags));
        }
        value
    }

    /// Also a compiler barrier, so a signal handler sees stores in program order around it.
    #[inline(always)]
    pub fn set(self, value: usize) {
        // SAFETY: the word lies in this thread's own storage.
        unsafe {
            asm!("mov fs:[{} + {}], {}", in(reg) offset_from_thread_pointer(), const INDEX * 8, in(reg) value,
                options(nostack, preserves_flags));
        }
    }
}

/// The address of the C library's descriptor of this thread.
pub fn thread_pointer() -> usize {
    let pointer;
    // SAFETY: the x86-64 ABI keeps the thread pointer in its own first word.
    unsafe { asm!("mov {}, fs:[0]", out(reg) pointer, options(readonly, nostack, preserves_flags)) };
    pointer
}
