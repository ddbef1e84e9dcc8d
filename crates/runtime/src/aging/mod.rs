//! Finds memory that is reachable but unused, in rounds that the program's own allocations drive.
//!
//! Each round sees which watched spans have been touched ([`watches`]), updates each group's statistics, and watches
//! more spans, suspects first. Time is the process's CPU time, so an idle program does not age its blocks.

mod bloat;
pub mod compaction;
mod stale;
mod watches;

pub use stale::{has_stale_groups, send_stale_groups, send_statistics};

use heapwarden_heap::{Block, Flag, MAX_GROUPS, Span, SpanKind, U64, class};
use heapwarden_policy::budget::Budget;
use heapwarden_policy::suspicion::{Point, Record};
use heapwarden_protocol::{Amount, Features};
use heapwarden_sys::area::{Area, Window};
use heapwarden_sys::lock::Lock;
use heapwarden_sys::time;
use heapwarden_sys::time::ticks;

use crate::guard::last_use;
use crate::stacks::sites;
use crate::{HEAP, boot, checker, link};
use watches::Watches;

/// Time-stamp counter ticks between looks at the clocks: a few milliseconds.
const POLL_TICKS: u64 = 1 << 24;
const DECAY_MICROS: u64 = 1_000_000;
/// Large blocks are followed for sites that hold this much.
const LARGE_SITE_BYTES: isize = 64 << 10;

static NEXT_POLL: U64 = U64::new(0);
static ENABLED: Flag = Flag::new(false);

/// All zero is a new group.
struct GroupState {
    record: Record,
    /// This round's findings.
    now: Point,
    oldest: u32,
    life_bound: u32,
    watched: usize,
    suspect: bool,
    was_suspect: bool,
    seen_in_use: bool,
    /// Rounds in a row in which all of its watched spans were touched.
    busy_rounds: u8,
    freed_late: Amount,
    freed_late_idle: [u32; 2],
    confirmed_at: u64,
    /// The last look before a late free found its span touched.
    used_before_free: bool,
}

pub struct Aging {
    groups: Area<GroupState>,
    watches: Watches,
    budget: Budget,
    round: u32,
    /// In microseconds of CPU time, as are `observed_at` and `cost`.
    next_round: u64,
    observed_at: u64,
    cost: u64,
    /// In microseconds of wall time.
    next_decay: u64,
}

pub static AGING: Lock<Aging> = Lock::new(Aging {
    // SAFETY: a group's state is made of integers.
    groups: unsafe { Area::new() },
    watches: Watches::new(),
    budget: Budget::INITIAL,
    round: 0,
    next_round: 0,
    observed_at: 0,
    cost: 0,
    next_decay: 0,
});

fn stale_after() -> u32 {
    boot::options().stale_after_millis.min(u32::MAX.into()) as u32
}

pub fn seal_after() -> u32 {
    if stale_after() == 0 { u32::MAX } else { stale_after() / 4 }
}

pub fn start(window: &mut Window) {
    let mut aging = AGING.lock();
    aging.groups.place(window, MAX_GROUPS);
    aging.watches.place(window);
    aging.next_round = Budget::usual_interval(u64::from(stale_after()) * 1000);
    compaction::place(window);
    ENABLED.set(stale_after() > 0 && checker::hooks().is_none() && boot::may_use(Features::PAGE_AGING));
    NEXT_POLL.set(ticks() + POLL_TICKS);
}

/// Called from the allocator's slow paths, with no lock held.
#[inline]
pub fn poll() {
    // Also true if the counter has gone back, as after a suspend.
    if NEXT_POLL.get().wrapping_sub(ticks()) > POLL_TICKS {
        do_due_work();
    }
}

#[cold]
fn do_due_work() {
    NEXT_POLL.set(ticks() + POLL_TICKS);
    let Some(mut aging) = AGING.try_lock() else { return };
    if !link::is_own_process() {
        return;
    }
    let (now, wall) = (advance_clock(), time::wall_micros());
    if wall >= aging.next_decay {
        aging.next_decay = wall + DECAY_MICROS;
        HEAP.decay();
    }
    aging.run_round_if_due(now);
    drop(aging);
    compaction::consider(now);
}

/// Returns the CPU time in microseconds.
fn advance_clock() -> u64 {
    let now = time::cpu_micros();
    HEAP.set_clock(now / 1000);
    now
}

/// Brings the evidence up to date, before a scan touches everything.
pub fn observe_now() {
    let mut aging = AGING.lock();
    if aging.watches.count() > 0 {
        aging.observe();
    }
}

/// Before a snapshot. A program that has stopped allocating has no other occasion for a round.
pub fn on_request() {
    let mut aging = AGING.lock();
    if !aging.run_round_if_due(advance_clock()) && aging.watches.count() > 0 {
        aging.observe();
    }
}

/// The child's clock starts again, and it answers only for its own blocks.
pub fn after_fork() {
    let mut aging = AGING.lock();
    compaction::after_fork();
    aging.watches.drop_all();
    let states = aging.groups.as_slice().as_ptr_range();
    if !states.is_empty() {
        // SAFETY: all zero is a new group, and the lock is held.
        let _ =
            unsafe { heapwarden_sys::memory::advise(states.start as usize..states.end as usize, libc::MADV_DONTNEED) };
    }
    (aging.next_round, aging.observed_at, aging.cost) = (Budget::usual_interval(u64::from(stale_after()) * 1000), 0, 0);
}

/// The site's own group that a span counts in.
fn group_of(span: &Span) -> Option<u16> {
    match span.is(SpanKind::Large) {
        true => sites::get(HEAP.block(span, 0).tag.site()).group(class::LARGE),
        false => Some(span.group()).filter(|&group| usize::from(group) > class::LARGE),
    }
    .filter(|_| !HEAP.is_inherited(span))
}

/// Called before the allocator touches a block that is being freed or resized on the slow path.
#[inline]
pub fn before_free(block: &Block) {
    if block.span.is(SpanKind::Large)
        && let Some(group) = group_of(block.span).map(|group| HEAP.group(group))
    {
        group.longest_life.set(group.longest_life.get().max(1 + HEAP.time_since(block.span.born.get())));
    }
    if watches::is_watched(block.span) {
        AGING.lock().count_late_free(block);
    }
}

impl Aging {
    fn groups(&mut self) -> &mut [GroupState] {
        let count = self.groups.as_slice().len().min(HEAP.group_count());
        // SAFETY: that many are mapped, and `self` is borrowed exclusively.
        if count == 0 { &mut [] } else { unsafe { core::slice::from_raw_parts_mut(self.groups.as_ptr(), count) } }
    }

    fn group_of(&mut self, span: &Span) -> Option<&mut GroupState> {
        self.groups().get_mut(usize::from(group_of(span)?))
    }

    fn run_round_if_due(&mut self, began: u64) -> bool {
        if began < self.next_round || !ENABLED.get() || !link::is_open() {
            return false;
        }
        self.round += 1;
        self.watches.drop_freeing();
        self.observe();
        self.survey();
        self.watch_more();
        self.sample_last_uses();
        let ended = time::cpu_micros();
        let cost = ended.saturating_sub(began);
        self.cost += cost;
        self.next_round = ended + self.budget.after_round(cost, u64::from(stale_after()) * 1000);
        true
    }

    /// Clears the spans that have been touched.
    fn observe(&mut self) {
        self.observed_at = advance_clock();
        let Self { watches, groups, round, observed_at, .. } = self;
        watches.observe(*observed_at / 1000, |span| {
            // SAFETY: the lock is held, and no other reference to the state exists.
            let group = group_of(span)
                .filter(|&id| usize::from(id) < groups.as_slice().len())
                .map(|id| unsafe { &mut *groups.as_ptr().add(id.into()) });
            *round
                + group.map_or(1, |group| {
                    group.seen_in_use = true;
                    1 << group.busy_rounds.min(3)
                })
        });
    }

    /// Updates each group's statistics, and from them whether it is a suspect.
    fn survey(&mut self) {
        let now = self.observed_at / 1000;
        for span in HEAP.spans().filter(|span| span.is(SpanKind::Large)) {
            let site = HEAP.block(span, 0).tag.site();
            if site != 0 && sites::get(site).held.load(core::sync::atomic::Ordering::Relaxed) >= LARGE_SITE_BYTES {
                sites::own_group(site, class::LARGE);
            }
        }
        self.groups.grow(HEAP.group_count());
        for (id, group) in (0..).zip(self.groups()).skip(class::LARGE + 1) {
            group.now = Point { time: now, live_bytes: 0, idle_bytes: 0 };
            (group.oldest, group.life_bound) = (0, HEAP.group(id).longest_life.get());
            group.busy_rounds = group.busy_rounds.saturating_add(u8::from(core::mem::take(&mut group.watched) > 0));
        }
        for span in HEAP.spans() {
            let idle = self.watches.idle_time(span);
            let Some(group) = self.group_of(span) else { continue };
            let bytes = live_bytes(span);
            group.now.live_bytes += bytes;
            group.life_bound = group.life_bound.max(span.life_bound());
            if bytes > 0 && !HEAP.is_filling(span) {
                group.oldest = group.oldest.max(HEAP.time_since(span.filled_at.get()));
            }
            if let Some(idle) = idle {
                (group.watched, group.busy_rounds) = (group.watched + 1, 0);
                group.now.idle_bytes += if idle >= stale_after() { bytes } else { 0 };
            }
        }
        for group in self.groups().iter_mut().skip(class::LARGE + 1) {
            group.record.add(group.now, group.life_bound.checked_sub(1));
            group.suspect = group.record.suspect(group.oldest, stale_after() / 4).is_some();
            group.was_suspect |= group.suspect;
        }
    }

    /// Suspects may go over the budget's length, so that spans found stale long ago cannot keep a new leak out.
    fn watch_more(&mut self) {
        let (length, round, spans) = (self.budget.watches, self.round, HEAP.span_count());
        let mut allowance = (length / 4).max(256);
        for (suspects, most) in [(true, 2 * length), (false, length)] {
            // Each round starts elsewhere, so that every span gets its turn.
            let first = (round as usize).wrapping_mul(0x9e37_79b9) % spans;
            for span in (first..spans).chain(0..first).map(|id| HEAP.span(id as u32)) {
                if allowance == 0 || self.watches.count() >= most {
                    break;
                }
                let settled = !HEAP.is_filling(span) || HEAP.time_since(span.filled_at.get()) > seal_after();
                let ready = watches::is_due(span, round) && settled && live_bytes(span) > 0;
                let Some(group) = ready.then(|| self.group_of(span)).flatten() else { continue };
                if group.suspect == suspects && group.watched < most / 2 {
                    group.watched += 1;
                    allowance -= 1;
                    self.watches.add(span);
                }
            }
        }
        self.watches.start_new_ones(|| advance_clock() / 1000 + 1);
    }

    fn sample_last_uses(&mut self) {
        last_use::collect(false);
        let round = self.round as usize;
        let suspects = (0..)
            .zip(self.groups().iter())
            .filter(|(_, group)| group.suspect && group.record.growth_bytes_per_second() > 0);
        let unknown = suspects
            .map(|(id, _)| HEAP.group(id).site.get())
            .filter(|&site| sites::get(site).guard.last_use.get() == 0);
        let count = unknown.clone().count();
        unknown.cycle().skip(round % count.max(1)).take(count.min(2)).all(last_use::request);
    }
}

/// Counts whole slots, those in quarantine too: near enough for statistics, and it needs no look at each block.
fn live_bytes(span: &Span) -> u64 {
    if span.is(SpanKind::Small) {
        return (span.occupied_slots() * span.slot_size()) as u64;
    }
    let block = span.is(SpanKind::Large).then(|| HEAP.block(span, 0));
    block.filter(|block| block.tag.is_live()).map_or(0, |block| block.size as u64)
}
