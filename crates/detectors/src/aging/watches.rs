//! Hound's inactive list, without Hound's page protection: no signal, and no system call ever fails.
//!
//! The processor marks a page referenced at any access, by any thread or by the kernel. `MADV_COLD` clears the marks,
//! and smaps counts them for each mapping. A watched span is made a mapping of its own by a read-ahead hint that
//! differs from its neighbours', but only while smaps is read: the kernel reclaims such mappings first, used or not.
//! Whenever the evidence is in doubt, the span counts as touched.

use core::ops::Range;

use heapwarden_heap::{Heap, Span};
use heapwarden_link::Link;
use heapwarden_policy::budget::MOST_WATCHES;
use heapwarden_protocol::Features;
use heapwarden_sys::area::{Area, Window};
use heapwarden_sys::memory::{self, Hint};
use heapwarden_sys::residency::Residency;
use heapwarden_sys::{PAGE, maps, time};

use super::aliases::Aliases;
use crate::Layers;

/// In a span's `watch` word: it was found in use, and is left alone until the round in the other bits.
const RESTING: u32 = 1 << 31;
/// The kernel makes smaps a page at a time, and walks a mapping twice if its record does not fit in what is left.
const BUFFER_BYTES: usize = 3 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
enum Stage {
    New,
    Watching,
    /// Stale, and the program has begun to free its blocks, which touches them.
    Freeing,
}

#[derive(Clone, Copy)]
struct Watch {
    span: u32,
    start: usize,
    end: usize,
    since: u64,
    /// The same moment in wall time, and the span's slots then: ever used, and occupied.
    since_wall: u64,
    slots: [u16; 2],
    /// Proven, up to the last observation.
    idle: u32,
    /// During an observation: how much of it has been seen untouched.
    quiet_bytes: usize,
    sequential: bool,
    stage: Stage,
}

/// A watched span's `watch` word is one more than its place in the list. A span that changes hands loses the word.
pub struct Watches {
    heap: &'static Heap,
    link: &'static Link,
    aliases: &'static Aliases,
    stale_after: u32,
    list: Area<Watch>,
    count: usize,
    /// The first page is a sentinel that we keep referenced. If its mark is gone, someone else has cleared marks.
    memory: Area<u8>,
    room_for_mappings: bool,
}

pub fn is_watched(span: &Span) -> bool {
    (1..RESTING).contains(&span.watch.get())
}

pub fn is_due(span: &Span, round: u32) -> bool {
    span.watch.get() == 0 || (RESTING..=RESTING | round).contains(&span.watch.get())
}

fn slots_of(span: &Span) -> [u16; 2] {
    [span.touched_slots() as u16, span.occupied_slots() as u16]
}

impl Watch {
    fn range(&self) -> Range<usize> {
        self.start..self.end
    }
}

impl Watches {
    pub const fn new(layers: &Layers, aliases: &'static Aliases) -> Self {
        // SAFETY: all zero is a valid watch, and a valid byte.
        let (list, memory) = unsafe { (Area::new(), Area::new()) };
        let Layers { heap, link, .. } = *layers;
        Self { heap, link, aliases, stale_after: 0, list, count: 0, memory, room_for_mappings: true }
    }

    pub fn start(&mut self, window: &mut Window, stale_after: u32) {
        self.stale_after = stale_after;
        self.list.place(window, 2 * MOST_WATCHES);
        self.memory.place(window, PAGE + BUFFER_BYTES);
    }

    pub fn count(&self) -> usize {
        self.count
    }

    fn all(&mut self) -> &mut [Watch] {
        // SAFETY: that many are mapped, and `self` is borrowed exclusively.
        unsafe { core::slice::from_raw_parts_mut(self.list.as_ptr(), self.count) }
    }

    fn index_of(&self, span: &Span) -> Option<usize> {
        let index = (span.watch.get() as usize).checked_sub(1).filter(|&index| index < self.count)?;
        let watch = &self.list.as_slice()[index];
        (watch.span == span.id() && watch.range() == span.range()).then_some(index)
    }

    fn get(&self, span: &Span) -> Option<&Watch> {
        self.index_of(span).map(|index| &self.list.as_slice()[index])
    }

    pub fn idle_time(&self, span: &Span) -> Option<u32> {
        self.get(span).map(|watch| watch.idle)
    }

    /// Each watched span, with the wall time in milliseconds at which its watch began.
    pub fn watched_since(&self) -> impl Iterator<Item = (&Span, u64)> {
        let watching = self.list.as_slice()[..self.count].iter().filter(|watch| watch.stage == Stage::Watching);
        watching.map(|watch| (self.heap.span(watch.span), watch.since_wall))
    }

    /// Whether an observation at `now` could find a span stale.
    pub fn may_be_stale(&self, now: u64) -> bool {
        self.list.as_slice()[..self.count]
            .iter()
            .any(|watch| now.saturating_sub(watch.since) >= self.stale_after.into())
    }

    pub fn is_freeing(&self, span: &Span) -> bool {
        self.get(span).is_some_and(|watch| watch.stage == Stage::Freeing)
    }

    /// Returns the span's idle time.
    pub fn begin_freeing(&mut self, span: &Span) -> Option<u32> {
        let index = self.index_of(span)?;
        self.all()[index].stage = Stage::Freeing;
        Some(self.all()[index].idle)
    }

    pub fn watched_bytes(&self) -> usize {
        self.list.as_slice()[..self.count].iter().map(|watch| watch.range().len()).sum()
    }

    pub fn add(&mut self, span: &Span) {
        let range = span.range();
        if !self.room_for_mappings || self.list.grow(self.count + 1).is_none() {
            return;
        }
        // Between two neighbours that differ it joins one of them, and a touch of either clears both.
        let neighbour =
            [range.start - 1, range.end].into_iter().find_map(|address| self.get(self.heap.span_at(address)?));
        let sequential = neighbour.is_some_and(|watch| !watch.sequential);
        self.count += 1;
        let index = self.count - 1;
        self.all()[index] = Watch {
            span: span.id(),
            start: range.start,
            end: range.end,
            since: 0,
            since_wall: 0,
            slots: slots_of(span),
            idle: 0,
            quiet_bytes: 0,
            sequential,
            stage: Stage::New,
        };
        span.watch.set(index as u32 + 1);
    }

    /// Clears the marks of the spans just added. `clock` is read afterwards, so that no idle time is made up.
    pub fn start_new_ones(&mut self, clock: impl FnOnce() -> u64) {
        let (heap, aliases, mut unsupported) = (self.heap, self.aliases, false);
        for watch in self.all().iter_mut().filter(|watch| watch.stage == Stage::New) {
            aliases.unmap_aliases(heap.span(watch.span));
            // If this fails, as for locked memory, the pages stay referenced.
            unsupported |= memory::hint(watch.range(), Hint::Cold).is_err() && memory::hint(0..0, Hint::Cold).is_err();
        }
        let (now, wall) = (clock(), time::wall_micros() / 1000);
        self.all()
            .iter_mut()
            .filter(|watch| watch.stage == Stage::New)
            .for_each(|watch| (watch.since, watch.since_wall, watch.stage) = (now, wall, Stage::Watching));
        if unsupported {
            self.link.note_feature(Features::PAGE_AGING, false);
        }
        self.touch_sentinel();
    }

    fn touch_sentinel(&self) -> Option<Range<usize>> {
        let fresh = self.memory.as_slice().is_empty();
        self.memory.grow(PAGE + BUFFER_BYTES)?;
        let sentinel = self.memory.as_ptr() as usize..self.memory.as_ptr() as usize + PAGE;
        if fresh {
            let _ = memory::hint(sentinel.clone(), Hint::Random);
        }
        // A plain write might go through a cached translation, and leave no mark.
        // SAFETY: the page is ours, and holds nothing.
        unsafe {
            let _ = memory::advise(sentinel.clone(), libc::MADV_DONTNEED);
            self.memory.as_ptr().write_volatile(1);
        }
        Some(sentinel)
    }

    /// Extends the idle time of untouched spans to `now`, and drops the others. `rest_until` gives each of those the
    /// round in which it may be watched again, and is told whether the touch was surely the program's.
    pub fn observe(&mut self, now: u64, mut rest_until: impl FnMut(&Span, bool) -> u32) {
        if self.count == 0 {
            return;
        }
        self.hint_each(|watch| if watch.sequential { Hint::Sequential } else { Hint::Random });
        let trusted = self.read_marks();
        self.hint_each(|_| Hint::Normal);
        self.touch_sentinel();
        let (heap, stale_after) = (self.heap, self.stale_after);
        self.retain(|watch, span| {
            let quiet = core::mem::take(&mut watch.quiet_bytes) == watch.range().len() && trusted;
            if watch.stage == Stage::Freeing {
                return Ok(());
            }
            if !quiet {
                return Err(RESTING | rest_until(span, trusted && watch.slots == slots_of(span)));
            }
            let was_stale = watch.idle >= stale_after;
            watch.idle = now.saturating_sub(watch.since).min(u32::MAX.into()) as u32;
            if !was_stale && watch.idle >= stale_after {
                heap.divert_frees(span, true);
            }
            Ok(())
        });
    }

    fn hint_each(&mut self, hint: impl Fn(&Watch) -> Hint) {
        self.all().iter().for_each(|watch| _ = memory::hint(watch.range(), hint(watch)));
    }

    /// Returns whether the marks can be trusted.
    fn read_marks(&mut self) -> bool {
        let Some(sentinel) = self.memory.as_slice().first().map(|first| core::ptr::from_ref(first) as usize) else {
            return false;
        };
        // SAFETY: the buffer follows the sentinel, and `self` is borrowed exclusively.
        let buffer = unsafe { core::slice::from_raw_parts_mut(self.memory.as_ptr().add(PAGE), BUFFER_BYTES) };
        let (mut residency, mut trusted, mut mappings) = (None, false, 0);
        let read = maps::for_each_usage(buffer, |usage| {
            mappings += 1;
            trusted |= usage.range == (sentinel..sentinel + PAGE) && usage.referenced == PAGE;
            // A page in swap has lost its mark.
            if usage.referenced != 0
                || usage.swapped != 0
                || !self.heap.span_at(usage.range.start).is_some_and(is_watched)
            {
                return;
            }
            // Reads of a page that was never written map the kernel's zero page, which smaps does not count.
            let mut present = usage.resident;
            if usage.resident < usage.range.len() {
                present = 0;
                residency
                    .get_or_insert_with(Residency::open)
                    .for_each_run(usage.range.clone(), true, |run| present += run.len());
            }
            let mut address = usage.range.start;
            while let Some(index) =
                self.heap.span_at(address).filter(|_| address < usage.range.end).and_then(|span| self.index_of(span))
            {
                let heap = self.heap;
                let watch = &mut self.all()[index];
                let end = watch.end.min(usage.range.end);
                if present == usage.resident {
                    watch.quiet_bytes += end - address;
                } else if !usage.shared && heap.span(watch.span).slot_size() != 0 {
                    // Real pages in their place give evidence next time.
                    let _ = memory::hint(address..end, Hint::Populate);
                }
                address = end;
            }
        });
        self.room_for_mappings = mappings < maps::limit() / 2;
        self.link.note_feature(Features::PAGE_AGING, read.is_ok());
        trusted && read.is_ok()
    }

    /// Drops the watches whose span has changed hands, and those for which `keep` returns the span's next word.
    fn retain(&mut self, mut keep: impl FnMut(&mut Watch, &Span) -> Result<(), u32>) {
        let mut kept = 0;
        for index in 0..self.count {
            let mut watch = self.all()[index];
            let span = self.heap.span(watch.span);
            let is_same = span.watch.get() == index as u32 + 1;
            let verdict = if self.index_of(span) == Some(index) { keep(&mut watch, span) } else { Err(0) };
            if verdict.is_ok() {
                self.all()[kept] = watch;
                kept += 1;
            }
            if is_same {
                span.watch.set(verdict.err().unwrap_or(kept as u32));
                if verdict.is_err() && watch.idle >= self.stale_after {
                    self.heap.divert_frees(span, false);
                }
            }
        }
        self.count = kept;
    }

    pub fn drop_those(&mut self, unwanted: impl Fn(&Span) -> bool) {
        self.retain(|_, span| if unwanted(span) { Err(0) } else { Ok(()) });
    }

    pub fn drop_freeing(&mut self) {
        self.retain(|watch, _| if watch.stage == Stage::Freeing { Err(0) } else { Ok(()) });
    }

    /// In a forked child.
    pub fn drop_all(&mut self) {
        self.count = 0;
    }
}
