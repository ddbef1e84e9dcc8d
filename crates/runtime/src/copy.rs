//! Copies of the process: a child, or the one that is scanned for a snapshot.

use core::sync::atomic::Ordering::Release;

use heapwarden_protocol::Role;
use heapwarden_sys::cell::U32;
use heapwarden_sys::syscall;

use crate::parts::{ERRORS, GUARDING, HOLDERS, LINK};

/// A snapshot's copy is a child that sends no SIGCHLD. An orphan would be left to a subreaper or a container's first process.
static COPY: U32 = U32::new(0);

pub fn remember(pid: u32) {
    COPY.set(pid);
    LINK.slot().inspect(|slot| slot.copy.store(pid, Release));
}

pub fn reap(flags: i32) {
    let copy = COPY.get();
    // SAFETY: no status is asked for.
    if copy != 0 && unsafe { syscall!(SYS_wait4, copy, 0, libc::__WALL | flags, 0) } != Ok(0) {
        remember(0);
        LINK.ring_doorbell();
    }
}

/// Before the process ends or execs, which would hand the copy to one that never started it.
pub fn end() {
    reap(libc::WNOHANG);
    // SAFETY: the copy has not been reaped, so the pid is still its own.
    if COPY.get() != 0 && unsafe { syscall!(SYS_kill, COPY.get(), libc::SIGKILL) }.is_ok() {
        reap(0);
    }
}

/// Gives a copy of the process its own line to the monitor.
pub fn open_own_line(role: Role) {
    LINK.reopen(role);
    COPY.set(0);
    begin_line();
}

/// Has all that the monitor was told be told again, in a new slot.
pub fn begin_line() {
    ERRORS.seen.lock().forget();
    GUARDING.forget_watchpoints();
    HOLDERS.publish_all();
}
