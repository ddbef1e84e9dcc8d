//! The library that heapwarden preloads into a watched process.
//!
//! The rules for everything in it: start no thread, keep no descriptor, call nothing that may allocate, use only the
//! few words of initial-exec TLS in `heapwarden_sys::tls`, leave `errno` alone, and work in signal handlers, across
//! `fork` from any thread, and before any constructor has run.
//!
//! Locks are taken in the order that [`fork::locks`] lists them.
#![no_std]

mod aging;
pub mod alloc;
mod boot;
pub mod checker;
mod elf;
pub mod emulator;
mod errors;
mod exit;
mod fork;
mod glibc;
mod guard;
pub mod interpose;
mod link;
mod pools;
mod scan;
mod signals;
mod stacks;
mod thread;

use heapwarden_heap::Heap;

static HEAP: Heap = Heap::new();

#[cfg(heapwarden_preload)]
#[panic_handler]
fn panic(info: &core::panic::PanicInfo) -> ! {
    use heapwarden_sys::{signal, syscall, text::Text};
    let text = Text::<512>::format(format_args!("heapwarden: internal error: {info}\n"));
    // SAFETY: the kernel only reads the text.
    let _ = unsafe { syscall!(SYS_write, 2, text.as_bytes().as_ptr(), text.as_bytes().len()) };
    signal::die_by(libc::SIGABRT)
}

// The prebuilt `core` and `alloc` name these, though nothing unwinds through them.
#[cfg(heapwarden_preload)]
core::arch::global_asm!(
    ".globl rust_eh_personality",
    ".hidden rust_eh_personality",
    "rust_eh_personality:",
    "mov eax, 8", // _URC_CONTINUE_UNWIND
    "ret",
);
