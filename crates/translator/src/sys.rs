//! The kernel, without the C library.

use core::arch::{asm, global_asm};
use core::cell::UnsafeCell;
use core::mem::MaybeUninit;
use core::sync::atomic::{AtomicBool, Ordering};

pub const PAGE: u64 = 4096;

/// # Safety
/// The call must not break memory that Rust code owns.
pub unsafe fn syscall<const N: usize>(number: u64, given: [u64; N]) -> i64 {
    let mut arguments = [0; 6];
    arguments[..N].copy_from_slice(&given);
    let [a, b, c, d, e, f] = arguments;
    let result;
    // SAFETY: the caller answers for the call; the clobbers are the kernel's.
    unsafe {
        asm!("syscall", inlateout("rax") number => result, in("rdi") a, in("rsi") b, in("rdx") c, in("r10") d,
            in("r8") e, in("r9") f, lateout("rcx") _, lateout("r11") _, options(nostack));
    }
    result
}

pub fn failed(result: i64) -> bool {
    (-4095..0).contains(&result)
}

/// Maps zeroed memory that costs nothing until it is touched, at `address` unless that is zero.
pub fn reserve(address: u64, length: u64, executable: bool) -> Option<u64> {
    const PRIVATE_ANONYMOUS_NORESERVE: u64 = 0x4022;
    const FIXED_NOREPLACE: u64 = 0x10_0000;
    let flags = PRIVATE_ANONYMOUS_NORESERVE | if address == 0 { 0 } else { FIXED_NOREPLACE };
    // SAFETY: replaces no mapping.
    let result = unsafe { syscall(9, [address, length, if executable { 7 } else { 3 }, flags, u64::MAX, 0]) };
    (!failed(result)).then_some(result as u64)
}

pub fn prefer_huge_pages(address: u64, length: u64) {
    // SAFETY: MADV_HUGEPAGE leaves the contents alone.
    unsafe { syscall(28, [address, length, 14]) };
}

/// Also for memory that is in use already (Linux 6.1).
pub(crate) fn make_huge_page(address: u64, length: u64) {
    prefer_huge_pages(address, length);
    // SAFETY: MADV_COLLAPSE leaves the contents alone.
    unsafe { syscall(28, [address, length, 25]) };
}

/// Sets this thread's signal mask and returns the old one.
pub(crate) fn swap_signal_mask(mask: u64) -> u64 {
    let mut old = 0u64;
    // SAFETY: both pointers are to locals.
    unsafe { syscall(14, [2, &raw const mask as u64, &raw mut old as u64, 8]) };
    old
}

pub(crate) fn raise(signal: u64) {
    // SAFETY: getpid, gettid and tgkill touch no memory.
    unsafe { syscall(234, [syscall(39, []) as u64, syscall(186, []) as u64, signal]) };
}

/// Ends the process when the program cannot be run any further.
pub fn die(message: &str) -> ! {
    for part in ["heapwarden: ", message, "\n"] {
        // SAFETY: writes from a live string.
        unsafe { syscall(1, [2, part.as_ptr() as u64, part.len() as u64]) };
    }
    loop {
        // SAFETY: exit_group does not return.
        unsafe { syscall(231, [125]) };
    }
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

/// Types for which any bytes are a value.
pub trait Plain: Copy {}
impl Plain for u8 {}
impl Plain for u16 {}
impl Plain for u32 {}
impl Plain for u64 {}
impl<T: Plain, const N: usize> Plain for [T; N] {}

/// Asks the kernel, for places where a fault would be fatal: a signal handler, or a thread that blocks SIGSEGV.
pub fn is_readable(address: u64) -> bool {
    const EINVAL: i64 = -22;
    // SAFETY: rt_sigprocmask reads the set before it refuses the operation.
    address >= PAGE && unsafe { syscall(14, [u64::MAX, address & !7, 0, 8]) } == EINVAL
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

/// Writes where the guest asked us to.
pub fn poke<T: Plain>(address: u64, value: T) -> Option<()> {
    // SAFETY: the kernel would have made the same write.
    (unsafe { heapwarden_copy(address, &raw const value as u64, size_of::<T>()) } == 0).then_some(())
}

/// A lock that needs no descriptor and no memory.
pub struct Lock<T> {
    held: AtomicBool,
    value: UnsafeCell<T>,
}

// SAFETY: `with` gives the value to one thread at a time.
unsafe impl<T: Send> Sync for Lock<T> {}

impl<T> Lock<T> {
    pub const fn new(value: T) -> Self {
        Self { held: AtomicBool::new(false), value: UnsafeCell::new(value) }
    }

    pub fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        let mut tries = 0u32;
        while self.held.load(Ordering::Relaxed) || self.held.swap(true, Ordering::Acquire) {
            tries = tries.saturating_add(1);
            if tries < 200 {
                core::hint::spin_loop();
            } else {
                // Sleeping, unlike yielding, lets a holder of lower priority run.
                let pause = [0u64, 20_000];
                // SAFETY: nanosleep reads a local.
                unsafe { syscall(35, [&raw const pause as u64, 0]) };
            }
        }
        // SAFETY: the flag is ours.
        let result = work(unsafe { &mut *self.value.get() });
        self.held.store(false, Ordering::Release);
        result
    }
}
