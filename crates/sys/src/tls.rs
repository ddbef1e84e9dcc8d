//! A few words of initial-exec thread-local storage, which unlike Rust's own never allocates.

use core::arch::{asm, global_asm};

global_asm!(
    ".pushsection .tbss.heapwarden,\"awT\",@nobits",
    ".p2align 3",
    ".globl heapwarden_tls",
    ".hidden heapwarden_tls",
    ".type heapwarden_tls,@object",
    "heapwarden_tls: .zero 56",
    ".size heapwarden_tls, 56",
    ".popsection",
);

/// The word at `OFFSET`; zero in a new thread.
pub struct Word<const OFFSET: usize>(());

/// The thread's allocator state while no call is using it.
pub const IDLE_STATE: Word<0> = Word(());
/// The same state, in use or not.
pub const OWN_STATE: Word<8> = Word(());
pub const LOCKS_HELD: Word<16> = Word(());
pub const DEFERRED_SIGNALS: Word<24> = Word(());
/// Whether the program believes that it has blocked SIGSEGV.
pub const SEGV_BLOCKED: Word<32> = Word(());
/// Where `exit` was called, once it has been.
pub const EXIT_FRAME: Word<40> = Word(());
/// How many forks are under way without our preparations, from signal handlers that interrupted a holder of our locks.
pub const UNPREPARED_FORKS: Word<48> = Word(());

#[inline(always)]
fn offset_from_thread_pointer() -> usize {
    let offset;
    // SAFETY: reads a word that the loader filled in and that never changes.
    unsafe {
        asm!("mov {}, [rip + heapwarden_tls@GOTTPOFF]", out(reg) offset, options(pure, nomem, nostack, preserves_flags))
    };
    offset
}

impl<const OFFSET: usize> Word<OFFSET> {
    #[inline(always)]
    pub fn get(self) -> usize {
        let value;
        // SAFETY: the word lies in this thread's own storage.
        unsafe {
            asm!("mov {}, fs:[{} + {}]", lateout(reg) value, in(reg) offset_from_thread_pointer(), const OFFSET,
                options(readonly, nostack, preserves_flags));
        }
        value
    }

    /// Also a compiler barrier, so a signal handler sees stores in program order around it.
    #[inline(always)]
    pub fn set(self, value: usize) {
        // SAFETY: the word lies in this thread's own storage.
        unsafe {
            asm!("mov fs:[{} + {}], {}", in(reg) offset_from_thread_pointer(), const OFFSET, in(reg) value,
                options(nostack, preserves_flags));
        }
    }
}

/// The address of glibc's descriptor of this thread.
pub fn thread_pointer() -> usize {
    let pointer;
    // SAFETY: the x86-64 ABI keeps the thread pointer in its own first word.
    unsafe { asm!("mov {}, fs:[0]", out(reg) pointer, options(readonly, nostack, preserves_flags)) };
    pointer
}
