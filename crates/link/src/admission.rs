//! Asks root's monitor to let in a process that has changed user since the session began.

use heapwarden_protocol::{Door, SessionId};
use heapwarden_sys::file::File;
use heapwarden_sys::syscall;
use heapwarden_sys::text::Text;

const PATIENCE: libc::timeval = libc::timeval { tv_sec: 5, tv_usec: 0 };

/// The segment can be mapped for as long as the result is kept.
pub fn ask(id: SessionId) -> Option<File> {
    // The family, and the NUL that makes the name abstract.
    let mut address = Text::<96>::new();
    address.push(&(libc::AF_UNIX as u16).to_ne_bytes());
    address.push(Text::<64>::format(format_args!("\0{}", Door(id))).as_bytes());
    let (address, token, patience) = (address.as_bytes(), id.token.to_ne_bytes(), PATIENCE);
    // SAFETY: the kernel reads each of these for the length given, and the descriptor is ours alone.
    unsafe {
        let socket = File::adopt(syscall!(SYS_socket, libc::AF_UNIX, libc::SOCK_STREAM | libc::SOCK_CLOEXEC, 0).ok()?);
        for option in [libc::SO_SNDTIMEO, libc::SO_RCVTIMEO] {
            syscall!(
                SYS_setsockopt,
                socket.descriptor(),
                libc::SOL_SOCKET,
                option,
                &raw const patience,
                size_of_val(&patience)
            )
            .ok()?;
        }
        syscall!(SYS_connect, socket.descriptor(), address.as_ptr(), address.len()).ok()?;
        syscall!(SYS_sendto, socket.descriptor(), token.as_ptr(), token.len(), libc::MSG_NOSIGNAL, 0, 0).ok()?;
        (socket.read(&mut [0]) == Ok(1)).then_some(socket)
    }
}
