//! Going on in the background.

use std::fs::File;
use std::io;

use rustix::fs::{FileType, fstat};
use rustix::stdio;

use super::signals::SignalSet;

#[derive(PartialEq, Eq)]
pub enum Side {
    Foreground,
    Background,
}

/// Forks a copy that has no terminal and holds no pipe or directory. Standard error stays if it is a plain file.
///
/// The copy takes no signals: it ends with the processes that it watches, and must outlast the SIGTERM that they get.
pub fn detach() -> io::Result<Side> {
    let null = File::options().write(true).open("/dev/null")?;
    // SAFETY: other threads, if any, belong to hooks and hold no lock that the monitor takes; glibc's own are fork-safe.
    match unsafe { libc::fork() } {
        -1 => Err(io::Error::last_os_error()),
        0 => {
            SignalSet::all().block();
            let _ = (rustix::process::setsid(), rustix::process::chdir("/"));
            if !fstat(stdio::stderr()).is_ok_and(|stat| FileType::from_raw_mode(stat.st_mode).is_file()) {
                let _ = stdio::dup2_stderr(&null);
            }
            Ok(Side::Background)
        }
        _ => Ok(Side::Foreground),
    }
}
