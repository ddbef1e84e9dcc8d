//! The trace's shared memory, and the system calls around it.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;
use std::{io, mem, ptr};

use heapwarden_trace::Trace;

/// Returns a segment that stays attached until this process ends, and its name for the watched program.
pub fn create() -> io::Result<(&'static Trace, String)> {
    // SAFETY: no pointer is passed, and the kernel picks a free address. Linux lets processes attach a removed
    // segment, and frees it with the last of them.
    let (id, attached) = unsafe {
        let id = libc::shmget(libc::IPC_PRIVATE, size_of::<Trace>(), libc::IPC_CREAT | libc::SHM_NORESERVE | 0o600);
        if id == -1 {
            return Err(io::Error::last_os_error());
        }
        let base = libc::shmat(id, ptr::null(), 0);
        let attached = if base as isize == -1 { Err(io::Error::last_os_error()) } else { Ok(base) };
        libc::shmctl(id, libc::IPC_RMID, ptr::null_mut());
        (id, attached)
    };
    // SAFETY: the mapping is large enough and never detached, and every field is an atomic, valid for any bytes.
    let trace = unsafe { &*attached?.cast::<Trace>() };
    let token = RandomState::new().hash_one(id) | 1;
    trace.token.store(token, SeqCst);
    Ok((trace, format!("{id}:{token}")))
}

/// Sleeps while `word` holds `seen`, for at most `limit`, which is under a second.
pub fn wait(word: &AtomicU32, seen: u32, limit: Duration) {
    let limit = libc::timespec { tv_sec: 0, tv_nsec: limit.subsec_nanos().into() };
    // SAFETY: both pointers are to live values that the call only reads.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), libc::FUTEX_WAIT, seen, &raw const limit) };
}

pub fn ring(doorbell: &AtomicU32) {
    doorbell.fetch_add(1, SeqCst);
    wake(doorbell.as_ptr());
}

pub fn wake_writers(consumed: &AtomicU64) {
    wake(consumed.as_ptr().cast());
}

fn wake(word: *mut u32) {
    // SAFETY: waking touches no memory.
    unsafe { libc::syscall(libc::SYS_futex, word, libc::FUTEX_WAKE, i32::MAX) };
}

/// A thread that is started inside never takes a signal that was meant for the program.
pub fn with_signals_blocked<T>(action: impl FnOnce() -> T) -> T {
    // SAFETY: zero is a valid signal set, and the calls are given live ones.
    unsafe {
        let (mut all, mut before) = (mem::zeroed(), mem::zeroed());
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(libc::SIG_SETMASK, &all, &mut before);
        let result = action();
        libc::pthread_sigmask(libc::SIG_SETMASK, &before, ptr::null_mut());
        result
    }
}
