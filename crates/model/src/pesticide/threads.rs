//! When the monitor threads get to each job: the job queue, the three locks, and the core that all threads share.

use super::bookkeeping::Work;
use crate::processor::Processor;
use crate::queue::{Queue, later};
use crate::settings::{Lock, Settings};

// The paper's instruction counts for one check under each lock.
const BASIC_CHECK: f64 = 33.0;
const BIASED_CHECK: f64 = 42.0;
const READER_WRITER_CHECK: f64 = 61.0;
/// The reader-writer lock's two sections under its local lock are what it runs beyond the biased lock.
const READER_COUNTING: f64 = READER_WRITER_CHECK - BIASED_CHECK;
// Assumed, since the paper does not say: instructions to follow a link, to change a chain, to take and drop a lock.
const LINK: f64 = 5.0;
const CHAIN_UPDATE: f64 = 20.0;
const LOCKING: f64 = 4.0;
/// A contended lock changes hands through L1.
const HANDOVER_CYCLES: f64 = 3.0;

pub struct Threads {
    pub queue: Queue,
    pub busy_cycles: f64,
    pub lock_wait_cycles: f64,
    pub drain_cycles: f64,
    pub instructions: f64,
    /// When the last job so far is done.
    pub all_idle_from: f64,
    idle_from: Vec<f64>,
    /// When the lock that serialises the readers is next free.
    unlocked_from: f64,
    lock: Lock,
    issue_cycles: f64,
}

impl Threads {
    pub fn new(settings: &Settings) -> Self {
        Self {
            queue: Queue::new(settings.job_queue),
            busy_cycles: 0.0,
            lock_wait_cycles: 0.0,
            drain_cycles: 0.0,
            instructions: 0.0,
            all_idle_from: 0.0,
            idle_from: vec![0.0; settings.threads as usize],
            unlocked_from: 0.0,
            lock: settings.lock,
            issue_cycles: 1.0 / settings.issue_width as f64,
        }
    }

    /// Queues a check that passes over `links` links, and returns when it is done.
    pub fn submit(&mut self, links: u64, processor: &mut Processor) -> f64 {
        let walk = links as f64 * LINK;
        let (instructions, serialized) = match self.lock {
            Lock::Basic => (BASIC_CHECK + walk, BASIC_CHECK + walk),
            Lock::ReaderWriter => (READER_WRITER_CHECK + walk, READER_COUNTING),
            Lock::Biased => (BIASED_CHECK + walk, 0.0),
        };
        let now = self.queue.wait_for_room(processor.now());
        processor.wait_until(now);
        let threads = 0..self.idle_from.len();
        let thread =
            threads.fold(0, |best, next| if self.idle_from[next] < self.idle_from[best] { next } else { best });
        let mut start = later(now, self.idle_from[thread]);
        self.queue.push(now, start);
        if serialized > 0.0 {
            if self.unlocked_from > start {
                self.lock_wait_cycles += self.unlocked_from + HANDOVER_CYCLES - start;
                start = self.unlocked_from + HANDOVER_CYCLES;
            }
            self.unlocked_from = start + serialized * processor.cycles_per_instruction;
        }
        let cycles = instructions * processor.cycles_per_instruction;
        self.idle_from[thread] = start + cycles;
        self.all_idle_from = later(self.all_idle_from, start + cycles);
        self.busy_cycles += cycles;
        self.instructions += instructions;
        // Every monitor instruction takes an issue slot from the program.
        processor.delay += instructions * self.issue_cycles;
        start + cycles
    }

    pub fn drain(&mut self, processor: &mut Processor) {
        self.drain_cycles += processor.wait_until(self.all_idle_from);
    }

    /// The program's own thread changes the table, and keeps every reader out meanwhile.
    pub fn write(&mut self, work: Work, processor: &mut Processor) {
        let locks = if self.lock == Lock::Biased { self.idle_from.len() } else { 1 };
        let instructions = locks as f64 * LOCKING + work.chains as f64 * CHAIN_UPDATE + work.links as f64 * LINK;
        let cycles = instructions * processor.cycles_per_instruction;
        let now = processor.now();
        let backlog = later(self.all_idle_from - now, 0.0);
        // Overlapping readers never let go of a reader-writer lock; the others are free after the current check.
        let starved = self.lock == Lock::ReaderWriter && self.idle_from.len() > 1;
        let wait = if starved { backlog } else { backlog.min(BIASED_CHECK * processor.cycles_per_instruction) };
        for time in self.idle_from.iter_mut().chain([&mut self.all_idle_from, &mut self.unlocked_from]) {
            if *time > now + wait {
                *time += cycles;
            }
        }
        self.instructions += instructions;
        processor.delay += wait + cycles;
    }
}
