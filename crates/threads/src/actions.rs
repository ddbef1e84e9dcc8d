//! The signals whose default action we want to see first. The kernel calls our handler, with the program's flags and
//! mask; the program's own action is kept here, and is what it reads back.

use core::sync::atomic::AtomicU64;

use heapwarden_host::STOP_SIGNAL;
use heapwarden_sys::cell::{U64, Usize};
use heapwarden_sys::process;
use heapwarden_sys::signal::{self, Action, Handler};

const MANAGED: [i32; 7] =
    [libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGFPE, libc::SIGABRT, libc::SIGTERM, libc::SIGINT];

struct Kept {
    handler: Usize,
    flags: U64,
    restorer: Usize,
    mask: U64,
}

pub struct Actions {
    programs: [Kept; MANAGED.len()],
    /// Our handler; zero until it is installed.
    ours: Usize,
    /// The signals whose handlers the program believes to run with SIGSEGV blocked.
    pub masking_segv: AtomicU64,
}

impl Default for Actions {
    fn default() -> Self {
        Self::new()
    }
}

impl Actions {
    pub const fn new() -> Self {
        Self {
            programs: [const {
                Kept { handler: Usize::new(0), flags: U64::new(0), restorer: Usize::new(0), mask: U64::new(0) }
            }; MANAGED.len()],
            ours: Usize::new(0),
            masking_segv: AtomicU64::new(0),
        }
    }

    /// # Safety
    /// The handler is fit for each of the signals, at any time.
    pub unsafe fn start(&self, handler: Handler) {
        self.ours.set(handler as usize);
        MANAGED.into_iter().for_each(|number| self.adopt(number));
    }

    pub fn is_started(&self) -> bool {
        self.ours.get() != 0
    }

    pub fn is_ours(&self, handler: usize) -> bool {
        self.is_started() && handler == self.ours.get()
    }

    fn kept(&self, number: i32) -> Option<&Kept> {
        MANAGED.iter().position(|&managed| managed == number).map(|index| &self.programs[index])
    }

    /// The action that the program believes is in place when ours is.
    pub fn programs(&self, number: i32) -> Action {
        self.kept(number).map_or(Action::DEFAULT, |kept| Action {
            handler: kept.handler.get(),
            flags: kept.flags.get(),
            restorer: kept.restorer.get(),
            mask: kept.mask.get(),
        })
    }

    /// To be called after the program has changed an action: keeps it, and puts ours back.
    /// Not in a `vfork` child, which would overwrite its parent's record.
    pub fn adopt(&self, number: i32) {
        let Some(kept) = self.kept(number).filter(|_| self.is_started()) else { return };
        let Some(action) = signal::action(number).ok().filter(|action| !self.is_ours(action.handler)) else { return };
        // An ignored signal must stay ignored across exec, and the first process of a namespace ignores these two.
        let ends_politely = [libc::SIGTERM, libc::SIGINT].contains(&number);
        if action.handler == libc::SIG_IGN || (action.handler == libc::SIG_DFL && ends_politely && process::id() == 1) {
            return;
        }
        kept.flags.set(action.flags);
        kept.restorer.set(action.restorer);
        kept.mask.set(action.mask);
        kept.handler.set(action.handler);
        let ours = match action.is_function() {
            true => Action {
                handler: self.ours.get(),
                flags: (action.flags | libc::SA_SIGINFO as u64) & !u64::from(libc::SA_RESETHAND as u32),
                ..action
            },
            false => Action::at(self.ours.get(), libc::SA_ONSTACK | libc::SA_RESTART, !signal::bit(STOP_SIGNAL)),
        };
        // SAFETY: the handler is made for these signals.
        let _ = unsafe { signal::exchange_action(number, Some(&ours)) };
    }
}
