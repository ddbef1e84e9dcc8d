//! The library that heapwarden preloads into a watched process.
//!
//! The rules for everything in it: start no thread, keep no descriptor, call nothing that may allocate, use only the
//! few words of initial-exec TLS in `heapwarden_sys::tls`, leave `errno` alone, and work in signal handlers, across
//! `fork` from any thread, and before any constructor has run.
//!
//! This crate only wires the parts up. [`parts`] has the one instance of each, and the order of their locks.
#![no_std]

pub mod alloc;
mod attached;
mod boot;
pub mod checker;
mod copy;
mod crash_handlers;
mod diagnosis;
pub mod emulator;
mod exit;
mod fault;
mod fork;
mod heap_events;
mod hooks;
pub mod interpose;
mod lookups;
mod parts;
pub mod requested_scan;
mod rivals;
mod scanning;
mod signals;
mod snapshot;
mod start;
mod takeover;
mod thread;
pub mod tool_errors;
mod upkeep;

#[cfg(heapwarden_preload)]
#[panic_handler]
fn panic(info: &core::panic::PanicInfo) -> ! {
    use heapwarden_sys::{signal, syscall, text::Text};
    let text = Text::<512>::format(format_args!("heapwarden: internal error: {info}\n"));
    // SAFETY: the kernel only reads the text.
    let _ = unsafe { syscall!(SYS_write, 2, text.as_bytes().as_ptr(), text.as_bytes().len()) };
    signal::die_by(libc::SIGABRT)
}

#[cfg(heapwarden_preload)]
heapwarden_arch::idle_personality!();
