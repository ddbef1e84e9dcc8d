//! What we were started with, as it was before Rust's runtime changed it.

use std::fs::{self, File};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::signals::set_ignored;

static PIPE_WAS_IGNORED: AtomicBool = AtomicBool::new(false);
static WAS_CLOSED: [AtomicBool; 3] = [const { AtomicBool::new(false) }; 3];

/// Runs before `main`, by when SIGPIPE is ignored and closed standard descriptors are /dev/null.
#[used]
#[unsafe(link_section = ".init_array")]
static REMEMBER: extern "C" fn() = remember;

extern "C" fn remember() {
    PIPE_WAS_IGNORED.store(set_ignored(libc::SIGPIPE, true), Relaxed);
    for (descriptor, closed) in (0..).zip(&WAS_CLOSED) {
        closed.store(flags(descriptor) == -1, Relaxed);
    }
}

/// Undoes the runtime's changes, between fork and exec.
pub fn restore() {
    set_ignored(libc::SIGPIPE, PIPE_WAS_IGNORED.load(Relaxed));
    for (descriptor, _) in (0..).zip(&WAS_CLOSED).filter(|(_, closed)| closed.load(Relaxed)) {
        // SAFETY: the process is about to exec, and uses no standard stream before.
        unsafe { libc::close(descriptor) };
    }
}

/// Closes our copies of all that the program inherited but standard error, so that a pipe ends when it closes its own.
pub fn release_descriptors() {
    if let Ok(null) = File::options().read(true).write(true).open("/dev/null") {
        let _ = (rustix::stdio::dup2_stdin(&null), rustix::stdio::dup2_stdout(&null));
    }
    let open: Vec<i32> = match fs::read_dir("/proc/self/fd") {
        Ok(entries) => entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok()).collect(),
        Err(_) => (0..1024).collect(),
    };
    for descriptor in open.into_iter().filter(|&descriptor| descriptor > 2 && flags(descriptor) == 0) {
        // SAFETY: all that we open is close-on-exec, so nothing here owns this descriptor.
        unsafe { libc::close(descriptor) };
    }
}

fn flags(descriptor: i32) -> i32 {
    // SAFETY: F_GETFD takes no argument and changes nothing.
    unsafe { libc::fcntl(descriptor, libc::F_GETFD) }
}
