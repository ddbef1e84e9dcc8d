//! Signal masks and dispositions.

use std::mem::MaybeUninit;
use std::ptr;
use std::time::Duration;

use libc::{c_int, sighandler_t, siginfo_t, sigset_t};

#[derive(Clone, Copy)]
pub struct SignalSet(sigset_t);

impl SignalSet {
    pub fn all() -> Self {
        let mut set = MaybeUninit::zeroed();
        // SAFETY: all zero is a valid set, and sigfillset only writes to it.
        unsafe {
            libc::sigfillset(set.as_mut_ptr());
            Self(set.assume_init())
        }
    }

    pub fn without(mut self, signal: c_int) -> Self {
        // SAFETY: the set is initialised.
        unsafe { libc::sigdelset(&mut self.0, signal) };
        self
    }

    /// Makes this the calling thread's mask, and returns the one before.
    pub fn block(&self) -> Self {
        let mut before = *self;
        // SAFETY: both sets are initialised.
        unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &self.0, &mut before.0) };
        before
    }

    /// Takes a pending signal of this set, waiting for at most `limit`.
    pub fn take(&self, limit: Option<Duration>) -> Option<siginfo_t> {
        let limit =
            limit.map(|limit| libc::timespec { tv_sec: limit.as_secs() as _, tv_nsec: limit.subsec_nanos().into() });
        let mut info = MaybeUninit::uninit();
        // SAFETY: the pointers are valid or null, and `info` is filled when a signal is returned.
        unsafe {
            let signal =
                libc::sigtimedwait(&self.0, info.as_mut_ptr(), limit.as_ref().map_or(ptr::null(), ptr::from_ref));
            (signal > 0).then(|| info.assume_init())
        }
    }
}

/// Ignores `signal` or gives it its default action. Returns whether it was ignored before.
pub fn set_ignored(signal: c_int, ignored: bool) -> bool {
    let action: sighandler_t = if ignored { libc::SIG_IGN } else { libc::SIG_DFL };
    // SAFETY: neither action runs any code.
    unsafe { libc::signal(signal, action) == libc::SIG_IGN }
}

/// Takes the default action of `signal`. Returns if that was to stop and we were continued, or if we are pid 1.
pub fn suffer(signal: c_int) {
    set_ignored(signal, false);
    // Raised while still blocked: with a copy already pending we would otherwise stop twice.
    // SAFETY: no pointer is passed.
    unsafe { libc::raise(signal) };
    let before = SignalSet::all().without(signal).block();
    before.block();
}

/// Lets Ctrl-C and `kill` end us again. What is already pending was meant for the program.
pub fn become_interruptible() {
    while SignalSet::all().take(Some(Duration::ZERO)).is_some() {}
    [libc::SIGINT, libc::SIGTERM, libc::SIGHUP].into_iter().fold(SignalSet::all(), SignalSet::without).block();
}
