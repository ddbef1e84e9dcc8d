//! Making and changing machine code.

use core::ops::Range;

use crate::file::File;
use crate::{PAGE, Result, memory, syscall};

const CODE: i32 = libc::PROT_READ | libc::PROT_EXEC;
/// Linux maps nothing below this by default.
const LOWEST: usize = 1 << 16;

/// Maps zeroed code no further than `reach` from any part of `object`. Below it is best: the break grows from above it.
pub fn map_near(object: Range<usize>, bytes: usize, reach: usize) -> Option<usize> {
    let bytes = bytes.next_multiple_of(PAGE);
    let distances = core::iter::successors(Some(0), |&distance| Some(distance + (distance / 8).clamp(PAGE, 1 << 20)));
    let distances = distances.take_while(|distance| distance + bytes + object.len() < reach);
    let below = distances.clone().map_while(|distance| object.start.checked_sub(distance + bytes));
    let above = distances.map(|distance| object.end + PAGE + distance);
    let mut places = below.filter(|&start| start >= LOWEST).chain(above).map(|start| start / PAGE * PAGE);
    places.find(|&start| memory::map_at(start..start + bytes, CODE).is_ok())
}

/// # Safety
/// The bytes lie in private code that no thread is running, and what they make of it is sound.
pub unsafe fn overwrite(address: usize, bytes: &[u8]) -> Result<()> {
    let pages = address / PAGE * PAGE..(address + bytes.len()).next_multiple_of(PAGE);
    // SAFETY: passed on to the caller. The pages lose no permission.
    unsafe {
        if memory::protect(pages.clone(), CODE | libc::PROT_WRITE).is_ok() {
            core::ptr::copy_nonoverlapping(bytes.as_ptr(), address as *mut u8, bytes.len());
            return memory::protect(pages, CODE);
        }
        // As a debugger does, where no page may be both writable and executable.
        let flags = libc::O_WRONLY | libc::O_CLOEXEC;
        let own = File::adopt(syscall!(SYS_openat, libc::AT_FDCWD, c"/proc/self/mem".as_ptr(), flags)?);
        syscall!(SYS_pwrite64, own.descriptor(), bytes.as_ptr(), bytes.len(), address).map(drop)
    }
}

/// A whole file, mapped for reading.
pub struct Mapped(Range<usize>);

impl Mapped {
    pub fn open(path: &core::ffi::CStr) -> Result<Self> {
        let file = File::open(path)?;
        // SAFETY: with no address given, the kernel replaces nothing.
        unsafe {
            let length = syscall!(SYS_lseek, file.descriptor(), 0, libc::SEEK_END)?;
            let start = syscall!(SYS_mmap, 0, length, libc::PROT_READ, libc::MAP_PRIVATE, file.descriptor(), 0)?;
            Ok(Self(start..start + length))
        }
    }

    pub fn bytes(&self) -> &[u8] {
        // SAFETY: the range is mapped until this is dropped. Like the loader, we take it that nobody changes the file.
        unsafe { core::slice::from_raw_parts(self.0.start as *const u8, self.0.len()) }
    }
}

impl Drop for Mapped {
    fn drop(&mut self) {
        // SAFETY: no borrow of the bytes is left.
        unsafe { memory::unmap(self.0.clone()) };
    }
}
