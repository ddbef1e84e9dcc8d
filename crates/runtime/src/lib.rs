//! The library that heapwarden preloads into a watched process.
#![no_std]

#[cfg(heapwarden_preload)]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // SAFETY: the instruction only raises SIGILL.
    unsafe { core::arch::asm!("ud2", options(noreturn)) }
}
