//! Mapping, protecting and giving back pages.

use core::ops::Range;

use crate::{Errno, Result, syscall};

pub use heapwarden_arch::HUGE_PAGE;
pub const READ_WRITE: i32 = libc::PROT_READ | libc::PROT_WRITE;
pub const PRIVATE: i32 = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
/// Linux 6.13 and later.
pub const MADV_GUARD_INSTALL: i32 = 102;
pub const MADV_GUARD_REMOVE: i32 = 103;

/// Maps zeroed memory wherever there is room.
pub fn map(length: usize, flags: i32) -> Result<usize> {
    // SAFETY: with no address given, the kernel replaces nothing.
    unsafe { syscall!(SYS_mmap, 0, length, READ_WRITE, flags & !libc::MAP_FIXED, usize::MAX, 0) }
}

/// Maps zeroed memory at exactly this range, if it is vacant.
pub fn map_at(range: Range<usize>, protection: i32) -> Result<()> {
    let flags = PRIVATE | libc::MAP_FIXED_NOREPLACE;
    // SAFETY: MAP_FIXED_NOREPLACE replaces nothing.
    let address = unsafe { syscall!(SYS_mmap, range.start, range.len(), protection, flags, usize::MAX, 0) }?;
    if address != range.start {
        // SAFETY: a kernel that ignores the flag has just made this mapping elsewhere, and nobody knows of it.
        unsafe { unmap(address..address + range.len()) };
        return Err(Errno(libc::EEXIST));
    }
    Ok(())
}

/// Puts zeroed private memory in place of whatever the range holds.
///
/// # Safety
/// The range's contents are not needed any more.
pub unsafe fn replace(range: Range<usize>) -> Result<()> {
    // SAFETY: passed on to the caller.
    unsafe { syscall!(SYS_mmap, range.start, range.len(), READ_WRITE, PRIVATE | libc::MAP_FIXED, usize::MAX, 0) }
        .map(drop)
}

/// # Safety
/// Nothing uses the range afterwards.
pub unsafe fn unmap(range: Range<usize>) -> bool {
    // SAFETY: passed on to the caller.
    unsafe { syscall!(SYS_munmap, range.start, range.len()) }.is_ok()
}

/// # Safety
/// Accesses that the new protection forbids are handled.
pub unsafe fn protect(range: Range<usize>, protection: i32) -> Result<()> {
    // SAFETY: passed on to the caller.
    unsafe { syscall!(SYS_mprotect, range.start, range.len(), protection) }.map(drop)
}

/// # Safety
/// If the advice discards contents, they are not needed any more.
pub unsafe fn advise(range: Range<usize>, advice: i32) -> Result<()> {
    // SAFETY: passed on to the caller.
    unsafe { syscall!(SYS_madvise, range.start, range.len(), advice) }.map(drop)
}

pub fn lock(range: Range<usize>) -> Result<()> {
    // SAFETY: changes only whether the pages are resident.
    unsafe { syscall!(SYS_mlock, range.start, range.len()) }.map(drop)
}

pub fn unlock(range: Range<usize>) -> Result<()> {
    // SAFETY: changes only whether the pages may be swapped out.
    unsafe { syscall!(SYS_munlock, range.start, range.len()) }.map(drop)
}

/// Advice that changes how pages are managed and never what they hold.
#[derive(Clone, Copy)]
#[repr(i32)]
pub enum Hint {
    Normal = libc::MADV_NORMAL,
    Random = libc::MADV_RANDOM,
    Sequential = libc::MADV_SEQUENTIAL,
    HugePages = libc::MADV_HUGEPAGE,
    NoHugePages = libc::MADV_NOHUGEPAGE,
    NoCoreDump = libc::MADV_DONTDUMP,
    Cold = libc::MADV_COLD,
    Populate = libc::MADV_POPULATE_WRITE,
}

pub fn hint(range: Range<usize>, hint: Hint) -> Result<()> {
    // SAFETY: no `Hint` changes contents.
    unsafe { advise(range, hint as i32) }
}

/// Whether anything is mapped at the address, accessible or not.
pub fn is_mapped(address: usize) -> bool {
    are_mapped(address, 1)
}

/// Has the kernel compare a word that another thread may unmap at any moment. None if it cannot be read.
pub fn holds(address: usize, value: u32) -> Option<bool> {
    let requeue = libc::FUTEX_CMP_REQUEUE | libc::FUTEX_PRIVATE_FLAG;
    // SAFETY: the kernel only reads the word, and is asked to wake and to move no waiter.
    match unsafe { syscall!(SYS_futex, address, requeue, 0, 0, address, value) } {
        Ok(_) => Some(true),
        Err(Errno(libc::EAGAIN)) => Some(false),
        Err(_) => None,
    }
}

fn are_mapped(address: usize, bytes: usize) -> bool {
    let offset = address % crate::PAGE;
    // SAFETY: an asynchronous msync does nothing but check its range.
    unsafe { syscall!(SYS_msync, address - offset, offset + bytes, libc::MS_ASYNC) != Err(Errno(libc::ENOMEM)) }
}

/// The first of these bytes at which nothing is mapped.
pub fn first_unmapped(address: usize, bytes: usize) -> Option<usize> {
    let (mut good, mut bad) = (0, Some(bytes).filter(|&bytes| !are_mapped(address, bytes))?);
    while bad - good > 1 {
        let middle = good.midpoint(bad);
        *if are_mapped(address, middle) { &mut good } else { &mut bad } = middle;
    }
    Some(address.wrapping_add(good))
}

/// Asks the kernel, which reads a new signal mask before it rejects what to do with it. For places where a fault would
/// be fatal: a signal handler, or a thread that blocks SIGSEGV.
pub fn is_readable(address: usize) -> bool {
    // SAFETY: with an invalid first argument the call changes nothing.
    address >= crate::PAGE
        && unsafe { syscall!(SYS_rt_sigprocmask, usize::MAX, address & !7, 0, 8) } == Err(Errno(libc::EINVAL))
}
