//! Finds memory that is reachable but unused, in rounds that the program's own allocations drive.
//!
//! Each round sees which watched spans have been touched ([`watches`]), updates each group's statistics, and watches
//! more spans, suspects first. Time is the process's CPU time, so an idle program does not age its blocks.

mod aliases;
mod bloat;
mod compaction;
mod rounds;
mod stale;
mod subject;
mod uses;
mod watches;

pub use aliases::Aliases;
pub use compaction::Compaction;
pub use subject::seal_after;

use heapwarden_heap::{Block, SpanKind};
use heapwarden_sys::area::Window;
use heapwarden_sys::cell::U64;
use heapwarden_sys::lock::Lock;
use heapwarden_sys::time::{self, ticks};

use crate::Layers;
use rounds::Rounds;
use subject::Subject;

/// Time-stamp counter ticks between looks at the clocks: a few milliseconds.
const POLL_TICKS: u64 = 1 << 24;
const DECAY_MICROS: u64 = 1_000_000;

pub struct Aging {
    subject: Subject,
    aliases: &'static Aliases,
    next_poll: U64,
    pub rounds: Lock<Rounds>,
}

/// What [`Aging::poll`] did.
pub struct Polled {
    /// The CPU time, in microseconds.
    pub now: u64,
    pub wall: u64,
    pub ran_a_round: bool,
}

impl Aging {
    pub const fn new(layers: &Layers, aliases: &'static Aliases) -> Self {
        Self {
            subject: Subject::new(layers),
            aliases,
            next_poll: U64::new(0),
            rounds: Lock::new(Rounds::new(layers, aliases)),
        }
    }

    pub fn start(&self, window: &mut Window) {
        self.rounds.lock().start(window);
        self.next_poll.set(ticks() + POLL_TICKS);
    }

    #[inline]
    pub fn is_poll_due(&self) -> bool {
        // Also true if the counter has gone back, as after a suspend.
        self.next_poll.get().wrapping_sub(ticks()) > POLL_TICKS
    }

    /// Does the work that is due, unless another thread is at it. No lock may be held.
    pub fn poll(&self) -> Option<Polled> {
        self.next_poll.set(ticks() + POLL_TICKS);
        let mut rounds = self.rounds.try_lock().filter(|_| self.subject.link.is_own_process())?;
        let (now, wall) = (self.subject.advance_clock(), time::wall_micros());
        if wall >= rounds.next_decay {
            rounds.next_decay = wall + DECAY_MICROS;
            self.subject.heap.decay();
        }
        Some(Polled { now, wall, ran_a_round: rounds.run_round_if_due(now) })
    }

    /// After a round: offers `sample` one or two growing suspects whose last use is unknown, until it declines.
    pub fn offer_suspects(&self, sample: impl FnMut(u32) -> bool) {
        self.rounds.lock().offer_suspects(sample);
    }

    /// Brings the evidence up to date, before a scan touches everything.
    pub fn observe_now(&self) {
        let mut rounds = self.rounds.lock();
        if rounds.watches.count() > 0 {
            rounds.observe();
        }
    }

    /// Before a snapshot: a program that has stopped allocating has no other occasion for a round. True if one ran.
    /// An asker with a time of their own needs pages watched from now on, for their next question.
    pub fn on_request(&self, has_own_time: bool) -> bool {
        let mut rounds = self.rounds.lock();
        if has_own_time {
            rounds.next_round = 0;
        }
        let now = self.subject.advance_clock();
        let ran = rounds.run_round_if_due(now);
        // A look costs as much as the process is large, and tells the snapshot nothing until a span is old enough.
        if !ran && rounds.watches.may_be_stale(now / 1000) {
            rounds.observe();
        }
        ran
    }

    /// For a snapshot's copy.
    pub fn report_stale_after(&self, millis: u64) {
        let is_its_to_say = millis > 0 && !self.subject.heap.is_checked();
        self.rounds.lock().report_after = is_its_to_say.then_some(millis.min(u32::MAX.into()) as u32);
    }

    pub fn after_fork(&self) {
        self.rounds.lock().after_fork();
    }

    /// Called before the allocator touches a block that is being freed or resized on the slow path.
    #[inline]
    pub fn before_free(&self, block: &Block) {
        if block.span.is(SpanKind::Large)
            && let Some(group) = self.subject.group_of(block.span).map(|group| self.subject.heap.group(group))
        {
            group
                .longest_life
                .set(group.longest_life.get().max(1 + self.subject.heap.time_since(block.span.born.get())));
        }
        if watches::is_watched(block.span) {
            self.rounds.lock().count_late_free(block);
        }
    }
}
