//! The guest's memory, through pointers that may be bad, and its system calls.

use core::arch::global_asm;
use core::mem::MaybeUninit;

use heapwarden_sys::syscall::call_for_program;
use heapwarden_sys::{Errno, process, syscall};

pub const PAGE: u64 = heapwarden_sys::PAGE as u64;

#[derive(Clone, Copy)]
pub struct SystemCall {
    pub number: libc::c_long,
    pub arguments: [u64; 6],
    /// The address of the `syscall` instruction.
    pub pc: u64,
}

impl SystemCall {
    /// # Safety
    /// Whatever the call requires of its arguments.
    pub unsafe fn make(&self) -> i64 {
        // SAFETY: passed on to the caller.
        raw_result(unsafe { call_for_program(self.number, self.arguments.map(|argument| argument as usize)) })
    }
}

/// A result as the guest finds it in `rax`.
pub fn raw_result(result: heapwarden_sys::Result<usize>) -> i64 {
    result.map_or_else(|Errno(number)| error(number), |value| value as i64)
}

pub const fn error(number: i32) -> i64 {
    -(number as i64)
}

pub fn failed(result: i64) -> bool {
    (-4095..0).contains(&result)
}

/// Ends the process when the guest cannot be run any further.
pub fn die(message: &str) -> ! {
    for part in ["heapwarden: ", message, "\n"] {
        // SAFETY: writes from a live string.
        let _ = unsafe { syscall!(SYS_write, libc::STDERR_FILENO, part.as_ptr(), part.len()) };
    }
    process::exit(125)
}

global_asm!(
    ".hidden heapwarden_copy, heapwarden_copy_fault",
    ".globl heapwarden_copy, heapwarden_copy_fault",
    "heapwarden_copy: mov rcx, rdx",
    "heapwarden_copy_fault: rep movsb",
    "mov rax, rcx",
    "ret",
);

unsafe extern "C" {
    /// Returns how many bytes were left when a fault stopped it: the signal handler skips the instruction.
    fn heapwarden_copy(to: u64, from: u64, length: usize) -> usize;
    pub(crate) safe static heapwarden_copy_fault: u8;
}

/// # Safety
/// Any bytes are a value of the type, and it has no padding.
pub unsafe trait Plain: Copy {}
// SAFETY: an integer.
unsafe impl Plain for u8 {}
// SAFETY: an integer.
unsafe impl Plain for u16 {}
// SAFETY: an integer.
unsafe impl Plain for u32 {}
// SAFETY: an integer.
unsafe impl Plain for u64 {}
// SAFETY: an array adds nothing to its elements.
unsafe impl<T: Plain, const N: usize> Plain for [T; N] {}

pub fn is_readable(address: u64) -> bool {
    heapwarden_sys::memory::is_readable(address as usize)
}

/// Reads through a pointer of the guest's, which may be bad.
pub fn peek<T: Plain>(address: u64) -> Option<T> {
    // Null is common, and a fault is fatal in a thread that blocks SIGSEGV.
    if address < PAGE {
        return None;
    }
    let mut value = MaybeUninit::<T>::uninit();
    // SAFETY: the destination is large enough, and is used only if it was filled.
    unsafe { (heapwarden_copy(value.as_mut_ptr() as u64, address, size_of::<T>()) == 0).then(|| value.assume_init()) }
}

/// None if the address is not writable.
///
/// # Safety
/// The guest has asked for this write, so the bytes are none that Rust code owns.
pub unsafe fn poke<T: Plain>(address: u64, value: T) -> Option<()> {
    // SAFETY: the source is the value; the caller answers for the destination.
    (unsafe { heapwarden_copy(address, &raw const value as u64, size_of::<T>()) } == 0).then_some(())
}
