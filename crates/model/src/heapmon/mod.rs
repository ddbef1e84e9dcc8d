//! HeapMon: a helper thread on a second core checks the accesses that filter bits in the caches let through.
//!
//! The request queue is first in, first out, so a request's verdict is worked out as it enters; only its effect on
//! the filter bits waits for the time at which the reply would arrive.

mod filter;
mod helper;
mod state;

use std::ops::Range;

use filter::{Hierarchy, Level};
use helper::{Helper, HelperTask};
use state::{HeapState, INITIALIZED, UNALLOCATED, UNINITIALIZED, WORD, word_mask};

use crate::cache::{Cache, units};
use crate::event::{Access, AccessKind, Block};
use crate::monitor::{Monitor, Verdict};
use crate::processor::Processor;
use crate::settings::Settings;
use crate::statistics::Statistic;

/// Keeps the lines of the state bits apart from the program's.
const HELPER_ADDRESS_SPACE: u64 = 1 << 60;
/// One byte of state describes 16 of the heap.
const STATE_SHIFT: u32 = 4;

/// An access counts once for each cache line that it touches.
#[derive(Default)]
struct Counts {
    accesses: u64,
    heap: u64,
    filtered: [u64; 4],
    withdrawn: u64,
    checks: u64,
    line_requests: u64,
}

pub struct HeapMon {
    settings: Settings,
    heap: Range<u64>,
    line_shift: u32,
    state: HeapState,
    live_blocks: u64,
    live_bytes: u64,
    processor: Processor,
    caches: Hierarchy,
    helper: Helper,
    helper_l1: Cache<()>,
    counts: Counts,
}

impl HeapMon {
    pub fn new(settings: &Settings, heap: Range<u64>) -> Self {
        Self {
            settings: settings.clone(),
            heap,
            line_shift: settings.line_size.trailing_zeros(),
            state: HeapState::default(),
            live_blocks: 0,
            live_bytes: 0,
            processor: Processor::new(settings),
            caches: Hierarchy::new(settings),
            helper: Helper::new(settings),
            helper_l1: Cache::new(settings.l1_size / settings.line_size, settings.l1_ways),
            counts: Counts::default(),
        }
    }

    #[inline]
    fn access_line(&mut self, line: u64, access: &Access, verdict: &mut Verdict) {
        self.counts.accesses += 1;
        let level = self.caches.load(line, &mut self.processor);
        if !self.heap.contains(&(line << self.line_shift)) {
            if !self.settings.heap_filter {
                self.helper.submit(HelperTask::Check, &mut self.processor);
            }
            return;
        }
        self.counts.heap += 1;
        let words = word_mask(&access.bytes(), line, self.line_shift);
        if let Some((bits, level)) = self.caches.bits(line, level) {
            if words & !bits.set != 0 && bits.arrival <= self.processor.now() {
                bits.set |= bits.promised;
            }
            if words & !bits.set == 0 {
                self.counts.filtered[level as usize] += 1;
                return;
            }
            if self.settings.cancel && words & !(bits.set | bits.promised) == 0 {
                self.counts.withdrawn += 1;
                return self.helper.submit_until(bits.arrival, &mut self.processor);
            }
        }
        self.check(line, words, level, access, verdict);
    }

    /// The helper's handler for a read or a write: the paper's state machine, for all its words at once.
    #[inline(never)]
    fn check(&mut self, line: u64, words: u64, level: Level, access: &Access, verdict: &mut Verdict) {
        let base = line << self.line_shift;
        let mut state = self.state.get(base);
        let first = |words: u64| (words != 0).then(|| access.address.max(base + WORD * words.trailing_zeros() as u64));
        verdict.unallocated = verdict.unallocated.or(first(words & !state.allocated));
        let fresh = words & state.allocated & !state.initialized;
        match access.kind {
            AccessKind::Read => verdict.uninitialized = verdict.uninitialized.or(first(fresh)),
            AccessKind::Write if fresh != 0 => {
                self.state.initialize(base, fresh);
                state.initialized |= fresh;
            }
            AccessKind::Write => {}
        }
        self.touch_state(&(base..base + 1));

        let bits = self.caches.bits(line, level);
        let whole_line = level == Level::Nowhere && self.settings.line_requests && bits.is_some();
        self.counts.checks += 1;
        self.counts.line_requests += u64::from(whole_line);
        self.helper.submit(if whole_line { HelperTask::Line } else { HelperTask::Check }, &mut self.processor);
        let asked = if whole_line { !0 >> (64 - self.settings.line_size / WORD) } else { words };
        if let Some((bits, _)) = bits.filter(|_| asked & state.initialized != 0) {
            bits.promised |= asked & state.initialized;
            bits.arrival = self.helper.reply();
        }
    }

    /// The helper's own accesses to the state bits of `bytes` compete for the shared L2.
    fn touch_state(&mut self, bytes: &Range<u64>) {
        if self.settings.private_l2 || bytes.is_empty() {
            return;
        }
        let enough_to_flush = (self.settings.l2_size >> self.line_shift) as usize;
        for line in units(bytes, self.line_shift + STATE_SHIFT).take(enough_to_flush) {
            if !self.helper_l1.access(line) {
                self.caches.share_l2(line | HELPER_ADDRESS_SPACE);
            }
        }
    }

    fn release(&mut self, bytes: &Range<u64>) {
        let size = bytes.end - bytes.start;
        self.state.fill(bytes, UNALLOCATED);
        // The paper clears these bits with the reply. Until then a use after free would be filtered out.
        self.caches.clear(bytes);
        self.touch_state(bytes);
        self.helper.submit(HelperTask::Free(size), &mut self.processor);
        self.helper.reply();
        self.live_blocks -= 1;
        self.live_bytes -= size;
    }
}

impl Monitor for HeapMon {
    fn access(&mut self, access: &Access) -> Verdict {
        self.processor.execute(access.instructions);
        let mut verdict = Verdict::default();
        for line in units(&access.bytes(), self.line_shift) {
            self.access_line(line, access, &mut verdict);
        }
        verdict
    }

    fn allocate(&mut self, block: &Block, zeroed: bool) {
        self.state.fill(&block.bytes(), if zeroed { INITIALIZED } else { UNINITIALIZED });
        self.touch_state(&block.bytes());
        self.helper.submit(HelperTask::Allocate(block.size), &mut self.processor);
        self.live_blocks += 1;
        self.live_bytes += block.size;
    }

    fn resize(&mut self, old: &Block, new: &Block) {
        let [old_end, new_end] = [old, new].map(|block| block.bytes().end.next_multiple_of(WORD));
        self.state.fill(&(old_end..new_end), UNINITIALIZED);
        self.state.fill(&(new_end..old_end), UNALLOCATED);
        self.caches.clear(&(new_end..old_end));
        self.helper.submit(HelperTask::Allocate(old.size.abs_diff(new.size)), &mut self.processor);
        self.live_bytes = self.live_bytes - old.size + new.size;
    }

    fn copy(&mut self, from: &Block, to: &Block) {
        for stretch in self.state.initialized_stretches(&(from.address..from.address + from.size.min(to.size))) {
            self.state.fill(&(to.address + stretch.start..to.address + stretch.end), INITIALIZED);
        }
    }

    fn free(&mut self, address: u64, size: Option<u64>) -> bool {
        // An empty block has no word to ask.
        let legal = size == Some(0) || self.state.get(address).allocated & 1 == 1;
        match size {
            Some(size) => self.release(&(address..address + size)),
            None => self.helper.submit(HelperTask::Free(0), &mut self.processor),
        }
        legal
    }

    fn system_call(&mut self) {}

    fn restarted(&self) -> Box<dyn Monitor> {
        let fresh = Self::new(&self.settings, self.heap.clone());
        Box::new(Self {
            state: self.state.clone(),
            live_blocks: self.live_blocks,
            live_bytes: self.live_bytes,
            ..fresh
        })
    }

    fn statistics(&self) -> Vec<Statistic> {
        use Statistic as S;
        let (counts, requests) = (&self.counts, &self.helper.requests);
        let end = self.processor.now().max(self.helper.idle_from);
        let of_heap = |key, label, part: u64| S::percent(key, label, part as f64, counts.heap as f64);
        let [l1, l2, victim, _] = counts.filtered;
        let outside = if self.settings.heap_filter { counts.accesses - counts.heap } else { 0 };
        let mut rows = vec![
            S::count("accesses", "accesses, once for each line touched", counts.accesses),
            S::percent("heap_filter_percent", "  removed by the heap filter", outside as f64, counts.accesses as f64),
            S::count("heap_accesses", "heap accesses", counts.heap),
            of_heap("filtered_percent", "  removed by filter bits", l1 + l2 + victim),
            of_heap("l1_filtered_percent", "    in L1", l1),
            of_heap("l2_filtered_percent", "    in L2", l2),
            of_heap("vfc_filtered_percent", "    in the victim filter cache", victim),
            of_heap("withdrawn_percent", "  withdrawn from the queue", counts.withdrawn),
            of_heap("checked_percent", "  checked by the helper", counts.checks),
            of_heap("line_requests_percent", "    with a whole line's bits", counts.line_requests),
            S::mean("queue_mean", "request queue, mean occupancy", requests.residence, end),
            S::count("queue_peak", "  peak", requests.peak as u64),
            S::count("queue_stalls", "  stalls", requests.stalls),
            S::percent("queue_stalled_percent", "  time stalled", requests.stalled_cycles, end),
            S::count("reply_queue_peak", "reply queue, peak", self.helper.replies.peak as u64),
            S::count("reply_queue_stalls", "  stalls", self.helper.replies.stalls),
            S::percent("utilization_percent", "helper utilisation", self.helper.busy_cycles, end),
            S::count("metadata_bytes", "bytes of state bits", self.state.size()),
            S::count("unfreed_blocks", "blocks not freed at the end", self.live_blocks),
            S::count("unfreed_bytes", "  their bytes", self.live_bytes),
        ];
        rows.extend(S::timing(&self.processor, end));
        rows
    }
}
