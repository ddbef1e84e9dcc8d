//! A blocked transfer that had begun returns short when it is interrupted. This makes the rest of it.

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use heapwarden_sys::syscall;

/// What a call was to move, and how to move a part of it.
pub struct Transfer {
    number: i64,
    arguments: [usize; 6],
    /// The address and length of the array of buffers, if the call has one.
    vector: Option<(usize, usize)>,
    flags: usize,
}

impl Transfer {
    /// None for a call whose caller must expect less than it asked for, signal or no signal.
    pub fn of(number: i64, arguments: [usize; 6]) -> Option<Self> {
        let [descriptor, data, length, flags, ..] = arguments;
        let message = || {
            // SAFETY: the kernel has just read the program's message, and the call has not returned.
            let message = unsafe { (data as *const libc::msghdr).read_unaligned() };
            Some((message.msg_iov as usize, message.msg_iovlen))
        };
        let waits_for_all = |flags: usize| {
            flags as i32 & (libc::MSG_WAITALL | libc::MSG_PEEK) == libc::MSG_WAITALL && is_stream(descriptor)
        };
        let array = Some((data, length as u32 as usize));
        let (number, flags, vector) = match number {
            libc::SYS_write | libc::SYS_sendto | libc::SYS_sendfile | libc::SYS_getrandom => (number, flags, None),
            libc::SYS_read if is_endless(descriptor) => (number, 0, None),
            libc::SYS_recvfrom if waits_for_all(flags) => (number, flags, None),
            libc::SYS_writev => (libc::SYS_write, 0, array),
            libc::SYS_sendmsg => (libc::SYS_sendto, length, message()),
            libc::SYS_recvmsg if waits_for_all(length) => (libc::SYS_recvfrom, length, message()),
            _ => return None,
        };
        Some(Self { number, arguments, vector, flags })
    }

    /// Goes on from `done` bytes, and returns how many there are in the end.
    pub fn finish(&self, mut done: usize, own_interruptions: &AtomicUsize) -> usize {
        let only = [match (self.number, self.arguments) {
            (libc::SYS_getrandom, [start, length, ..]) => [start, length],
            (libc::SYS_sendfile, [_, _, _, length, ..]) => [0, length],
            (_, [_, start, length, ..]) => [start, length],
        }];
        // SAFETY: the kernel has just read the program's array, and the call has not returned.
        let array = |(array, count)| unsafe { core::slice::from_raw_parts(array as *const [usize; 2], count) };
        let mut offset = 0usize;
        for &[start, length] in self.vector.map_or(&only[..], array) {
            offset = offset.saturating_add(length);
            while let left @ 1.. = offset.saturating_sub(done) {
                let interruptions = own_interruptions.load(Relaxed);
                let Ok(more @ 1..) = self.part(start + (length - left), left) else { return done };
                done += more;
                if more < left && own_interruptions.load(Relaxed) == interruptions {
                    return done;
                }
            }
        }
        done
    }

    fn part(&self, start: usize, length: usize) -> heapwarden_sys::Result<usize> {
        let arguments = match (self.number, self.arguments) {
            (libc::SYS_getrandom, [_, _, flags, ..]) => [start, length, flags, 0, 0, 0],
            (libc::SYS_sendfile, [to, from, position, ..]) => [to, from, position, length, 0, 0],
            (_, [descriptor, ..]) => [descriptor, start, length, self.flags, 0, 0],
        };
        // SAFETY: this is the rest of the program's own call.
        unsafe { syscall::call(self.number, arguments) }
    }
}

fn is_stream(socket: usize) -> bool {
    let (mut kind, mut size) = (0, size_of::<i32>() as u32);
    // SAFETY: the kernel writes at most the size given.
    let _ = unsafe { syscall!(SYS_getsockopt, socket, libc::SOL_SOCKET, libc::SO_TYPE, &raw mut kind, &raw mut size) };
    kind == libc::SOCK_STREAM
}

/// /dev/zero, /dev/urandom and their like, which fill any buffer unless a signal comes.
fn is_endless(descriptor: usize) -> bool {
    const MEMORY_DEVICES: u32 = 1;
    const ENDLESS: [u32; 4] = [5, 7, 8, 9];
    // SAFETY: `stat` is plain integers, and the kernel writes exactly one.
    let status = unsafe {
        let mut status: libc::stat = core::mem::zeroed();
        let _ = syscall!(SYS_fstat, descriptor, &raw mut status);
        status
    };
    status.st_mode & libc::S_IFMT == libc::S_IFCHR
        && libc::major(status.st_rdev) == MEMORY_DEVICES
        && ENDLESS.contains(&libc::minor(status.st_rdev))
}
