//! glibc keeps two signals for itself, and lets no program block or handle them. That makes them the only ones sure to
//! reach every thread. We take the requests that are ours, and pass the rest to glibc's handler.

use heapwarden_sys::cell::Usize;
use heapwarden_sys::signal::{self, Action, Handler};

/// What a function behind [`handler`](heapwarden_arch::handler) returns when it has dealt with the signal itself.
pub const HANDLED: usize = 0;

pub struct Reserved {
    pub number: i32,
    glibcs: Usize,
}

impl Reserved {
    pub const fn new(number: i32) -> Self {
        Self { number, glibcs: Usize::new(0) }
    }

    /// glibc installs its handler when it first needs it, so call this again after that.
    ///
    /// # Safety
    /// The handler is fit for this signal, at any time.
    pub unsafe fn install(&self, handler: Handler) -> Option<()> {
        let current = signal::action(self.number).ok()?;
        if current.handler != handler as usize {
            self.glibcs.set(if current.is_function() { current.handler } else { HANDLED });
        }
        let ours = Action::new(handler, libc::SA_ONSTACK | libc::SA_RESTART, !signal::ignored());
        // SAFETY: passed on to the caller.
        unsafe { signal::exchange_action(self.number, Some(&ours)) }.ok().map(drop)
    }

    /// After the program has changed the action of another signal: the handler blocks it unless it is ignored.
    pub fn follow(&self, other: i32) {
        let Some(action) = (1..32).contains(&other).then(|| signal::action(self.number).ok()).flatten() else { return };
        if action.is_function() && (action.mask & signal::bit(other) != 0) == signal::is_ignored(other) {
            let changed = Action { mask: action.mask ^ signal::bit(other), ..action };
            // SAFETY: the handler stays as it is.
            let _ = unsafe { signal::exchange_action(self.number, Some(&changed)) };
        }
    }

    /// Returns glibc's handler, with the mask that it expects.
    pub fn pass_on(&self, context: &libc::ucontext_t) -> usize {
        signal::change_mask(libc::SIG_SETMASK, mask_of(context) | signal::bit(self.number));
        self.glibcs.get()
    }
}

/// The signals that were blocked when the thread was interrupted.
pub fn mask_of(context: &libc::ucontext_t) -> u64 {
    // SAFETY: a signal set starts with the kernel's 64 bits.
    unsafe { (&raw const context.uc_sigmask).cast::<u64>().read() }
}
