//! A scan for leaks that the program itself asks for, and waits for.

use heapwarden_arch::context;
use heapwarden_detectors::scan::{Caller, Totals};
use heapwarden_host::STOP_SIGNAL;
use heapwarden_protocol::{Interruption, Message, SNAPSHOT_SIGNAL, ScanOutcome};
use heapwarden_sys::lock::{self, Lock};
use heapwarden_sys::signal;
use heapwarden_threads::World;

use crate::parts::{LINK, SIGNAL_STACKS, WORLD, locks_come_free};
use crate::scanning::{self, Depth};

/// The `si_value` of the request, before its two flags are added.
const VALUE: usize = 0x6877_6c00;

/// Each waits a moment for our locks, whose holder may be waiting for a processor. Nobody asks again afterwards.
const TRIES: u32 = 100;

/// Taken only for a moment, with no other lock.
static LATEST: Lock<Totals> = Lock::new(Totals::NONE);

#[derive(Clone, Copy)]
pub struct Request {
    /// Only the totals are wanted.
    pub quiet: bool,
    /// The function that asks keeps its variables below the stack pointer.
    pub from_leaf: bool,
}

impl Request {
    fn value(self) -> usize {
        VALUE | usize::from(self.quiet) | usize::from(self.from_leaf) << 1
    }

    /// The scan runs in a signal handler, which has the thread's registers, before the thread's next instruction.
    pub fn send(self) {
        signal::queue(SNAPSHOT_SIGNAL, self.value());
    }

    pub(crate) fn of(sent: &Interruption) -> Option<Self> {
        let all = (0..4).map(|flags| Self { quiet: flags & 1 != 0, from_leaf: flags & 2 != 0 });
        all.into_iter().find(|request| sent.asks_for(request.value()))
    }

    pub(crate) fn serve(self, context: &libc::ucontext_t) {
        if lock::any_held() || !LINK.is_open() || !LINK.is_own_process() {
            return;
        }
        // Another thread may be stopping all the rest, and hold the work stack until this one has stopped.
        signal::change_mask(libc::SIG_UNBLOCK, signal::bit(STOP_SIGNAL));
        if !locks_come_free(World::LOCK_PATIENCE_MILLIS) {
            return;
        }
        SIGNAL_STACKS.on_work_stack(&mut || {
            let stop = || WORLD.stop(scanning::STOP_PATIENCE_MILLIS);
            let stopped =
                (1..TRIES).map(|_| stop()).find(|tried| tried.outcome != Err(ScanOutcome::Busy)).unwrap_or_else(stop);
            LINK.queue(&[], &Message::ScanRequested { quiet: self.quiet });
            let below = if self.from_leaf { heapwarden_arch::RED_ZONE } else { 0 };
            let caller = Caller::Request { context, live_from: context::interrupted(context).sp - below };
            let totals = scanning::run(&stopped, caller, Depth::Leaks, None);
            *LATEST.lock() = totals;
        });
    }
}

/// What the latest requested scan found.
pub fn totals() -> Totals {
    *LATEST.lock()
}
