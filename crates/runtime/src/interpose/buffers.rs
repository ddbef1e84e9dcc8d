//! The buffers that a call hands to the kernel, and how much of each it used.

use core::ffi::{CStr, c_char};

pub type Arguments = [usize; 6];

const MOST_VECTORS: usize = libc::UIO_MAXIOV as usize;

/// Where a call's arguments name its buffers.
#[derive(Clone, Copy)]
pub enum Buffers {
    /// One, in the argument at this index, with its length in the next.
    At(usize),
    /// One, in the first argument, with the size of an item at this index and their number in the next.
    Items(usize),
    /// As for `getcwd`.
    Path,
    /// As for `epoll_wait`.
    Events,
    Vector,
    Message,
    Messages,
}

#[derive(Clone, Copy)]
pub struct Buffer {
    pub start: usize,
    pub length: usize,
    /// Which of the call's messages it is part of, and how many bytes of that come before it.
    message: usize,
    offset: usize,
}

/// Empty if the kernel would refuse the array.
///
/// # Safety
/// The array is one that the program has passed.
#[inline(always)]
unsafe fn array<'a, T>(start: usize, count: usize) -> &'a [T] {
    let plausible = start != 0 && start.is_multiple_of(align_of::<T>()) && count <= MOST_VECTORS;
    // SAFETY: passed on to the caller.
    if plausible { unsafe { core::slice::from_raw_parts(start as *const T, count) } } else { &[] }
}

fn messages(arguments: &Arguments) -> &[libc::mmsghdr] {
    // SAFETY: the caller of the C function passes a valid array.
    unsafe { array(arguments[1], (arguments[2] as u32 as usize).min(MOST_VECTORS)) }
}

/// For a function with a C `int` there.
fn count_in(register: usize) -> usize {
    (register as i32).max(0) as usize
}

impl Buffers {
    #[inline(always)]
    pub fn visit(self, arguments: &Arguments, mut visit: impl FnMut(Buffer)) {
        let mut parts = |message, parts: &[[usize; 2]]| {
            let mut offset = 0usize;
            for &[start, length] in parts {
                visit(Buffer { start, length, message, offset });
                offset = offset.saturating_add(length);
            }
        };
        // SAFETY: the caller of the C function passes a valid message and array, if any.
        unsafe {
            let vectors_of = |header: &libc::msghdr| array(header.msg_iov as usize, header.msg_iovlen);
            match self {
                Self::At(index) => parts(0, &[[arguments[index], arguments[index + 1]]]),
                Self::Items(index) => parts(0, &[[arguments[0], arguments[index].wrapping_mul(arguments[index + 1])]]),
                Self::Path => parts(0, &[[arguments[0], arguments[1]]]),
                Self::Events => parts(0, &[[arguments[1], count_in(arguments[2]) * size_of::<libc::epoll_event>()]]),
                Self::Vector => parts(0, array(arguments[1], count_in(arguments[2]))),
                Self::Message => array(arguments[1], 1).iter().for_each(|header| parts(0, vectors_of(header))),
                Self::Messages => {
                    for (index, message) in messages(arguments).iter().enumerate() {
                        parts(index, vectors_of(&message.msg_hdr));
                    }
                }
            }
        }
    }

    /// How many bytes of the buffer were read or written by a call that has returned `result`.
    pub fn transferred(self, arguments: &Arguments, result: isize, buffer: Buffer) -> usize {
        let in_message = match self {
            Self::At(_) | Self::Vector | Self::Message => result.max(0) as usize,
            Self::Items(index) => (result as usize).saturating_mul(arguments[index]),
            Self::Path if result == 0 => 0,
            // SAFETY: the result is the string that the call has written.
            Self::Path => unsafe { CStr::from_ptr(result as *const c_char) }.count_bytes() + 1,
            Self::Events => count_in(result as usize) * size_of::<libc::epoll_event>(),
            Self::Messages if buffer.message >= count_in(result as usize) => 0,
            Self::Messages => messages(arguments)[buffer.message].msg_len as usize,
        };
        buffer.length.min(in_message.saturating_sub(buffer.offset))
    }
}
