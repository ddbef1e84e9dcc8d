//! Reading files, mostly under /proc.

use core::ffi::CStr;

use crate::{Errno, Result, process, syscall};

pub struct File(usize);

impl File {
    pub fn open(path: &CStr) -> Result<Self> {
        let flags = libc::O_RDONLY | libc::O_CLOEXEC | libc::O_NONBLOCK | libc::O_NOCTTY;
        // SAFETY: the path is NUL-terminated.
        let open = || unsafe { syscall!(SYS_openat, libc::AT_FDCWD, path.as_ptr(), flags) }.map(Self);
        match open() {
            // A program that leaks memory often leaks descriptors too.
            Err(full @ Errno(libc::EMFILE)) => process::with_spare_descriptors(open).unwrap_or(Err(full)),
            result => result,
        }
    }

    /// # Safety
    /// The descriptor is open and nobody else will close it.
    pub unsafe fn adopt(descriptor: usize) -> Self {
        Self(descriptor)
    }

    pub fn descriptor(&self) -> usize {
        self.0
    }

    pub fn read(&self, buffer: &mut [u8]) -> Result<usize> {
        loop {
            // SAFETY: the kernel writes at most the buffer's length.
            match unsafe { syscall!(SYS_read, self.0, buffer.as_mut_ptr(), buffer.len()) } {
                Err(Errno(libc::EINTR)) => {}
                result => return result,
            }
        }
    }

    /// Reads the words from index `first` on, and returns how many there were.
    pub fn read_words(&self, first: usize, words: &mut [u64]) -> Result<usize> {
        // SAFETY: the kernel writes at most the buffer's length, and any bytes are a valid word.
        unsafe { syscall!(SYS_pread64, self.0, words.as_mut_ptr(), size_of_val(words), first * 8) }
            .map(|bytes| bytes / 8)
    }

    /// Calls `visit` with each line. One that is longer than the buffer is cut short.
    pub fn for_each_line(&self, buffer: &mut [u8], mut visit: impl FnMut(&[u8])) -> Result<()> {
        let (mut kept, mut skipping) = (0, false);
        loop {
            let filled = kept + self.read(&mut buffer[kept..])?;
            if filled == kept {
                return Ok(());
            }
            let mut start = 0;
            while let Some(length) = buffer[start..filled].iter().position(|&byte| byte == b'\n') {
                if !core::mem::take(&mut skipping) {
                    visit(&buffer[start..start + length]);
                }
                start += length + 1;
            }
            buffer.copy_within(start..filled, 0);
            kept = filled - start;
            if kept == buffer.len() {
                if !core::mem::replace(&mut skipping, true) {
                    visit(buffer);
                }
                kept = 0;
            }
        }
    }

    /// Calls `visit` with each name in a directory.
    pub fn for_each_entry(&self, mut visit: impl FnMut(&[u8])) -> Result<()> {
        const LENGTH_AT: usize = 16;
        const NAME_AT: usize = 19;
        let mut buffer = [0u8; 1024];
        loop {
            // SAFETY: the kernel writes at most the buffer's length.
            let filled = unsafe { syscall!(SYS_getdents64, self.0, buffer.as_mut_ptr(), buffer.len()) }?;
            if filled == 0 {
                return Ok(());
            }
            let mut rest = &buffer[..filled];
            while rest.len() > NAME_AT {
                visit(CStr::from_bytes_until_nul(&rest[NAME_AT..]).unwrap_or_default().to_bytes());
                rest = &rest[usize::from(u16::from_ne_bytes([rest[LENGTH_AT], rest[LENGTH_AT + 1]]))..];
            }
        }
    }
}

impl Drop for File {
    fn drop(&mut self) {
        // SAFETY: the descriptor is this value's alone.
        let _ = unsafe { syscall!(SYS_close, self.0) };
    }
}

/// The start of a file.
pub fn read_start<'a>(path: &CStr, buffer: &'a mut [u8]) -> Result<&'a [u8]> {
    let length = File::open(path)?.read(buffer)?;
    Ok(&buffer[..length])
}

pub fn read_link<'a>(path: &CStr, buffer: &'a mut [u8]) -> Result<&'a [u8]> {
    // SAFETY: the path is NUL-terminated and the kernel writes at most the buffer's length.
    let length = unsafe { syscall!(SYS_readlink, path.as_ptr(), buffer.as_mut_ptr(), buffer.len()) }?;
    Ok(&buffer[..length])
}

pub fn is_closed(descriptor: usize) -> bool {
    // SAFETY: reading a descriptor's flags changes nothing.
    unsafe { syscall!(SYS_fcntl, descriptor, libc::F_GETFD) == Err(crate::Errno(libc::EBADF)) }
}

pub fn check_access(path: &CStr, mode: i32) -> Result<()> {
    // SAFETY: the path is NUL-terminated.
    unsafe { syscall!(SYS_access, path.as_ptr(), mode) }.map(drop)
}

/// Puts the working directory before a relative path.
pub fn absolute<const N: usize>(path: &[u8]) -> crate::text::Text<N> {
    let mut text = crate::text::Text::new();
    if !path.starts_with(b"/") {
        let mut directory = [0u8; N];
        // SAFETY: the kernel writes at most the buffer's length.
        if let Ok(length @ 1..) = unsafe { syscall!(SYS_getcwd, directory.as_mut_ptr(), N) } {
            text.push(&directory[..length - 1]);
            text.push(b"/");
        }
    }
    text.push(path.strip_prefix(b"./").unwrap_or(path));
    text
}

#[cfg(test)]
pub(crate) mod tests {
    use std::io::Write;
    use std::os::fd::IntoRawFd;

    use heapwarden_fuzz::{fuzz, mutate};

    use super::*;

    pub fn holding(text: &[u8]) -> File {
        let (reader, mut writer) = std::io::pipe().unwrap();
        writer.write_all(text).unwrap();
        File(reader.into_raw_fd() as usize)
    }

    #[test]
    fn each_line_comes_once_whatever_the_buffer() {
        fuzz(10_000, |random| {
            let mut text = mutate(random, b"one\n\na much longer line than that\nand the last", &["\n", "\n\n"]);
            let (room, mut lines) = (random.usize(1..40), Vec::new());
            let expected = text.split(|&byte| byte == b'\n').map(|line| line[..line.len().min(room)].to_vec());
            let expected = Vec::from_iter(expected);
            text.push(b'\n');
            holding(&text).for_each_line(&mut vec![0; room], |line| lines.push(line.to_vec())).unwrap();
            assert_eq!(lines, expected);
        });
    }
}
