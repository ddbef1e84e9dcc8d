//! Signals: crashes and guard hits, orderly death, and the two that glibc reserves, which we borrow.

pub mod actions;
mod fault;
mod interrupted;
mod number_source;
mod reserved;
mod resume;
pub mod snapshot;
pub mod stack;
mod transfer;
pub mod uncopied;
pub mod world;

use heapwarden_sys::area::Window;
pub use interrupted::SEAL;

/// Defines a signal handler that calls `$decide`, and then jumps to the handler that it returns, if any. That one
/// runs as if the kernel had called it, with no frame of ours to be seen, unwound or returned through.
macro_rules! handler {
    (fn $name:ident => $decide:path) => {
        #[unsafe(naked)]
        unsafe extern "C" fn $name(_: i32, _: *mut libc::siginfo_t, _: *mut libc::ucontext_t) {
            core::arch::naked_asm!(
                ".cfi_startproc",
                ".irp register, rdi, rsi, rdx",
                "push \\register",
                ".cfi_adjust_cfa_offset 8",
                ".endr",
                "call {}",
                ".irp register, rdx, rsi, rdi",
                "pop \\register",
                ".cfi_adjust_cfa_offset -8",
                ".endr",
                "mov r11, rax",
                "xor eax, eax",
                "test r11, r11",
                "jz 2f",
                "jmp r11",
                "2: ret",
                ".cfi_endproc",
                sym $decide,
            )
        }
    };
}
use handler;

/// What a deciding function returns when it has dealt with the signal itself.
const HANDLED: usize = 0;

pub fn place(window: &mut Window) {
    stack::place(window);
    world::place(window);
}

pub fn start() {
    actions::start();
    snapshot::listen();
}
