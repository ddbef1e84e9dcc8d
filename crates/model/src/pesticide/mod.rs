//! Pesticide: monitor threads on the program's own SMT core check, to the byte, what the range cache cannot.
//!
//! The job queue is drained before every free, so a job's verdict is worked out as it enters; only its effect on the
//! range cache waits for the time at which a thread would have finished it.

mod bookkeeping;
mod range_cache;
mod threads;

use std::ops::Range;

use bookkeeping::Bookkeeping;
use range_cache::{Lookup, RangeCache};
use threads::Threads;

use crate::cache::{Cache, units};
use crate::event::{Access, Block};
use crate::monitor::{Monitor, Verdict};
use crate::processor::Processor;
use crate::settings::Settings;
use crate::statistics::Statistic;

#[derive(Default)]
struct Counts {
    accesses: u64,
    heap: u64,
    jobs: u64,
    links: u64,
    frees: u64,
}

pub struct Pesticide {
    settings: Settings,
    heap: Range<u64>,
    line_shift: u32,
    table: Bookkeeping,
    ranges: RangeCache,
    threads: Threads,
    processor: Processor,
    l1: Cache<()>,
    counts: Counts,
}

impl Pesticide {
    pub fn new(settings: &Settings, heap: Range<u64>) -> Self {
        Self {
            settings: settings.clone(),
            heap,
            line_shift: settings.line_size.trailing_zeros(),
            table: Bookkeeping::new(settings),
            ranges: RangeCache::new(settings.range_cache),
            threads: Threads::new(settings),
            processor: Processor::new(settings),
            l1: Cache::new(settings.l1_size / settings.line_size, settings.l1_ways),
            counts: Counts::default(),
        }
    }

    /// A monitor thread's job. Returns the first byte that is outside the block, if any.
    fn check(&mut self, bytes: &Range<u64>, load: bool) -> Option<u64> {
        let (entry, links) = self.table.find(bytes.start);
        let done = self.threads.submit(links, &mut self.processor);
        self.counts.jobs += 1;
        self.counts.links += links;
        let valid_end = entry.and_then(|entry| entry.block_end(bytes.start)).unwrap_or(bytes.start);
        if valid_end < bytes.end {
            return Some(valid_end);
        }
        if let Some(entry) = entry.filter(|_| load) {
            self.ranges.load(entry, done);
        }
        None
    }

    fn drain(&mut self) {
        if self.settings.drain {
            self.threads.drain(&mut self.processor);
        }
    }
}

impl Monitor for Pesticide {
    fn access(&mut self, access: &Access) -> Verdict {
        let bytes = access.bytes();
        self.processor.execute(access.instructions);
        for line in units(&bytes, self.line_shift) {
            if !self.l1.access(line) {
                self.processor.miss_l1(line);
            }
        }
        self.counts.accesses += 1;
        if !self.heap.contains(&bytes.start) {
            if !self.settings.heap_filter {
                self.threads.submit(0, &mut self.processor);
            }
            return Verdict::default();
        }
        self.counts.heap += 1;
        let unallocated = match self.ranges.look_up(&bytes, self.processor.now()) {
            Lookup::Hit => None,
            Lookup::Loading => self.check(&bytes, false),
            Lookup::Miss => self.check(&bytes, true),
        };
        Verdict { unallocated, uninitialized: None }
    }

    fn allocate(&mut self, block: &Block, _zeroed: bool) {
        let work = self.table.insert(block);
        self.threads.write(work, &mut self.processor);
    }

    fn resize(&mut self, old: &Block, new: &Block) {
        self.free(old.address, Some(old.size));
        self.allocate(new, false);
    }

    fn copy(&mut self, _from: &Block, _to: &Block) {}

    fn free(&mut self, address: u64, _size: Option<u64>) -> bool {
        self.drain();
        self.counts.frees += 1;
        if self.settings.flush_on_free {
            self.ranges.flush();
        } else {
            self.ranges.forget(address);
        }
        let work = self.table.remove(address);
        self.threads.write(work.unwrap_or_default(), &mut self.processor);
        work.is_some()
    }

    fn system_call(&mut self) {
        self.drain();
    }

    fn restarted(&self) -> Box<dyn Monitor> {
        Box::new(Self { table: self.table.clone(), ..Self::new(&self.settings, self.heap.clone()) })
    }

    fn statistics(&self) -> Vec<Statistic> {
        use Statistic as S;
        let (counts, threads, queue) = (&self.counts, &self.threads, &self.threads.queue);
        let end = self.processor.now().max(threads.all_idle_from);
        let thread_cycles = end * self.settings.threads as f64;
        let (heap, jobs) = (counts.heap as f64, counts.jobs as f64);
        let outside = if self.settings.heap_filter { counts.accesses - counts.heap } else { 0 };
        let program_instructions = self.processor.instructions as f64;
        let mut rows = vec![
            S::count("accesses", "accesses", counts.accesses),
            S::percent("heap_filter_percent", "  removed by the heap filter", outside as f64, counts.accesses as f64),
            S::count("heap_accesses", "heap accesses", counts.heap),
            S::percent("filtered_percent", "  removed by the range cache", heap - jobs, heap),
            S::percent("range_cache_miss_percent", "  missed it, checked by a thread", jobs, heap),
            S::count("range_cache_misses", "range-cache misses", counts.jobs),
            S::count("frees", "frees", counts.frees),
            S::mean("links_mean", "chain links passed in a check", counts.links as f64, jobs),
            S::mean("queue_mean", "job queue, mean occupancy", queue.residence, end),
            S::count("queue_peak", "  peak", queue.peak as u64),
            S::count("queue_stalls", "  stalls", queue.stalls),
            S::percent("queue_stalled_percent", "  time stalled", queue.stalled_cycles, end),
            S::percent("drain_percent", "  time draining", threads.drain_cycles, end),
            S::percent("utilization_percent", "monitor utilisation", threads.busy_cycles, thread_cycles),
            S::percent("lock_wait_percent", "  waiting for a lock", threads.lock_wait_cycles, thread_cycles),
            S::percent("added_instructions_percent", "added instructions", threads.instructions, program_instructions),
            S::count("metadata_bytes", "bytes of book-keeping at the peak", self.table.peak_size()),
        ];
        rows.extend(S::timing(&self.processor, end));
        rows
    }
}
