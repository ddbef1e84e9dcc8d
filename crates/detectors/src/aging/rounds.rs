//! One round: what has been touched, which groups are suspects, and what to watch next.

use heapwarden_heap::{MAX_GROUPS, Span, SpanKind, class};
use heapwarden_policy::budget::Budget;
use heapwarden_policy::suspicion::{Point, Record};
use heapwarden_protocol::Amount;
use heapwarden_sys::area::{Area, Window};
use heapwarden_sys::{memory, time};

use super::aliases::Aliases;
use super::subject::Subject;
use super::watches::{self, Watches};
use crate::Layers;

/// Large blocks are followed for sites that hold this much.
const LARGE_SITE_BYTES: isize = 64 << 10;

/// All zero is a new group.
pub(super) struct GroupState {
    pub(super) record: Record,
    /// This round's findings.
    pub(super) now: Point,
    oldest: u32,
    life_bound: u32,
    watched: usize,
    pub(super) suspect: bool,
    pub(super) was_suspect: bool,
    pub(super) seen_in_use: bool,
    /// Rounds in a row in which all of its watched spans were touched.
    busy_rounds: u8,
    pub(super) freed_late: Amount,
    pub(super) freed_late_idle: [u32; 2],
    pub(super) confirmed_at: u64,
    /// The last look before a late free found its span touched.
    pub(super) used_before_free: bool,
}

/// Only the holder of its lock uses it.
pub struct Rounds {
    pub(super) subject: Subject,
    groups: Area<GroupState>,
    pub(super) watches: Watches,
    budget: Budget,
    round: u32,
    /// In microseconds of CPU time, as are `observed_at` and `cost`.
    pub(super) next_round: u64,
    pub(super) observed_at: u64,
    pub(super) cost: u64,
    /// In microseconds of wall time.
    pub(super) next_decay: u64,
    /// What a snapshot was asked to count as stale, in place of the option.
    pub(super) report_after: Option<u32>,
}

impl Rounds {
    pub(super) const fn new(layers: &Layers, aliases: &'static Aliases) -> Self {
        Self {
            subject: Subject::new(layers),
            // SAFETY: a group's state is made of integers.
            groups: unsafe { Area::new() },
            watches: Watches::new(layers, aliases),
            budget: Budget::INITIAL,
            round: 0,
            next_round: 0,
            observed_at: 0,
            cost: 0,
            next_decay: 0,
            report_after: None,
        }
    }

    pub(super) fn start(&mut self, window: &mut Window) {
        self.groups.place(window, MAX_GROUPS);
        self.watches.start(window, self.subject.stale_after());
        self.restart_clock();
    }

    fn restart_clock(&mut self) {
        self.next_round = Budget::usual_interval(u64::from(self.subject.stale_after()) * 1000);
        (self.observed_at, self.cost) = (0, 0);
    }

    /// The child's clock starts again, and it answers only for its own blocks.
    pub(super) fn after_fork(&mut self) {
        self.watches.drop_all();
        let states = self.groups.as_slice().as_ptr_range();
        if !states.is_empty() {
            // SAFETY: all zero is a new group, and `self` is borrowed exclusively.
            let _ = unsafe { memory::advise(states.start as usize..states.end as usize, libc::MADV_DONTNEED) };
        }
        self.restart_clock();
    }

    pub(super) fn groups(&mut self) -> &mut [GroupState] {
        let count = self.groups.as_slice().len().min(self.subject.heap.group_count());
        // SAFETY: that many are mapped, and `self` is borrowed exclusively.
        if count == 0 { &mut [] } else { unsafe { core::slice::from_raw_parts_mut(self.groups.as_ptr(), count) } }
    }

    pub(super) fn group_of(&mut self, span: &Span) -> Option<&mut GroupState> {
        let id = self.subject.group_of(span)?;
        self.groups().get_mut(usize::from(id))
    }

    pub(super) fn run_round_if_due(&mut self, began: u64) -> bool {
        let subject = self.subject;
        if began < self.next_round || !self.subject.is_aging() {
            return false;
        }
        self.round += 1;
        self.watches.drop_freeing();
        self.observe();
        self.survey();
        self.watch_more();
        let ended = time::cpu_micros();
        let cost = ended.saturating_sub(began);
        self.cost += cost;
        self.next_round = ended + self.budget.after_round(cost, u64::from(subject.stale_after()) * 1000);
        true
    }

    /// Clears the spans that have been touched.
    pub(super) fn observe(&mut self) {
        self.observe_telling(|_| {});
    }

    /// As [`Self::observe`]. `used` sees the spans that the program has surely touched.
    pub(super) fn observe_telling(&mut self, mut used: impl FnMut(&Span)) {
        let subject = self.subject;
        self.observed_at = subject.advance_clock();
        let Self { watches, groups, round, observed_at, .. } = self;
        watches.observe(*observed_at / 1000, |span, is_sure| {
            if is_sure {
                used(span);
            }
            // SAFETY: the lock is held, and no other reference to the state exists.
            let group = subject
                .group_of(span)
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
        let subject = self.subject;
        let now = self.observed_at / 1000;
        for span in subject.heap.spans().filter(|span| span.is(SpanKind::Large)) {
            let site = subject.heap.block(span, 0).tag.site();
            if site != 0 && subject.sites.get(site).held.load(core::sync::atomic::Ordering::Relaxed) >= LARGE_SITE_BYTES
            {
                subject.sites.own_group(site, class::LARGE);
            }
        }
        self.groups.grow(subject.heap.group_count());
        for (id, group) in (0..).zip(self.groups()).skip(class::LARGE + 1) {
            group.now = Point { time: now, live_bytes: 0, idle_bytes: 0 };
            (group.oldest, group.life_bound) = (0, subject.heap.group(id).longest_life.get());
            group.busy_rounds = group.busy_rounds.saturating_add(u8::from(core::mem::take(&mut group.watched) > 0));
        }
        for span in subject.heap.spans() {
            let idle = self.watches.idle_time(span);
            let Some(group) = self.group_of(span) else { continue };
            let bytes = subject.live_bytes(span);
            group.now.live_bytes += bytes;
            group.life_bound = group.life_bound.max(span.life_bound());
            if bytes > 0 && !subject.heap.is_filling(span) {
                group.oldest = group.oldest.max(subject.heap.time_since(span.filled_at.get()));
            }
            if let Some(idle) = idle {
                (group.watched, group.busy_rounds) = (group.watched + 1, 0);
                group.now.idle_bytes += if idle >= subject.stale_after() { bytes } else { 0 };
            }
        }
        for group in self.groups().iter_mut().skip(class::LARGE + 1) {
            group.record.add(group.now, group.life_bound.checked_sub(1));
            group.suspect = group.record.suspect(group.oldest, subject.stale_after() / 4).is_some();
            group.was_suspect |= group.suspect;
        }
    }

    /// Suspects may go over the budget's length, so that spans found stale long ago cannot keep a new leak out.
    fn watch_more(&mut self) {
        let subject = self.subject;
        let (length, round, spans) = (self.budget.watches, self.round, subject.heap.span_count());
        let mut allowance = (length / 4).max(256);
        for (suspects, most) in [(true, 2 * length), (false, length)] {
            // Each round starts elsewhere, so that every span gets its turn.
            let first = (round as usize).wrapping_mul(0x9e37_79b9) % spans;
            for span in (first..spans).chain(0..first).map(|id| subject.heap.span(id as u32)) {
                if allowance == 0 || self.watches.count() >= most {
                    break;
                }
                let settled = !subject.heap.is_filling(span)
                    || subject.heap.time_since(span.filled_at.get()) > subject.seal_after();
                let ready = watches::is_due(span, round) && settled && subject.live_bytes(span) > 0;
                let Some(group) = ready.then(|| self.group_of(span)).flatten() else { continue };
                if group.suspect == suspects && group.watched < most / 2 {
                    group.watched += 1;
                    allowance -= 1;
                    self.watches.add(span);
                }
            }
        }
        self.watches.start_new_ones(|| subject.advance_clock() / 1000 + 1);
    }

    pub(super) fn offer_suspects(&mut self, sample: impl FnMut(u32) -> bool) {
        let (subject, round) = (self.subject, self.round as usize);
        let suspects = (0..)
            .zip(self.groups().iter())
            .filter(|(_, group)| group.suspect && group.record.growth_bytes_per_second() > 0);
        let unknown = suspects
            .map(|(id, _)| subject.heap.group(id).site.get())
            .filter(|&site| subject.sites.get(subject.sites.plain(site)).last_use.get() == 0);
        let count = unknown.clone().count();
        unknown.cycle().skip(round % count.max(1)).take(count.min(2)).all(sample);
    }
}
