//! When the helper thread gets to each request, and when its reply arrives.

use crate::processor::Processor;
use crate::queue::{Queue, later};
use crate::settings::{Mode, Settings};

// Read off the paper's table of service times: the smallest blocks give the fixed part, the largest the rest.
const BLOCK_CYCLES: f64 = 85.0;
const ALLOCATE_CYCLES_PER_BYTE: f64 = 0.19;
const FREE_CYCLES_PER_BYTE: f64 = 0.56;
/// The paper's tuning cut service times by 80 to 95%; this is the middle.
const UNTUNED_FACTOR: f64 = 8.0;

#[derive(Clone, Copy)]
pub enum HelperTask {
    Check,
    /// A check that also fetches the filter bits of the whole line.
    Line,
    Allocate(u64),
    Free(u64),
}

pub struct Helper {
    pub requests: Queue,
    pub replies: Queue,
    pub idle_from: f64,
    pub busy_cycles: f64,
    last_reply: f64,
    check_cycles: f64,
    line_cycles: f64,
    reply_cycles: f64,
    slowness: f64,
    mode: Mode,
}

impl Helper {
    pub fn new(settings: &Settings) -> Self {
        Self {
            requests: Queue::new(settings.request_queue),
            replies: Queue::new(settings.reply_queue),
            idle_from: 0.0,
            busy_cycles: 0.0,
            last_reply: 0.0,
            check_cycles: settings.check_cycles as f64,
            line_cycles: settings.line_cycles as f64,
            reply_cycles: settings.l2_cycles as f64,
            slowness: if settings.tuned_helper { 1.0 } else { UNTUNED_FACTOR },
            mode: settings.mode,
        }
    }

    pub fn submit(&mut self, request: HelperTask, processor: &mut Processor) {
        let tuned_cycles = match request {
            HelperTask::Check => self.check_cycles,
            HelperTask::Line => self.line_cycles,
            HelperTask::Allocate(size) => BLOCK_CYCLES + size as f64 * ALLOCATE_CYCLES_PER_BYTE,
            HelperTask::Free(size) => BLOCK_CYCLES + size as f64 * FREE_CYCLES_PER_BYTE,
        };
        let cycles = tuned_cycles * self.slowness;
        let start = self.enqueue(self.idle_from, processor);
        self.idle_from = start + cycles;
        self.busy_cycles += cycles;
        if self.mode == Mode::Precise {
            processor.wait_until(self.idle_from);
        }
    }

    /// A request that is withdrawn at `time`, before the helper sees it.
    pub fn submit_until(&mut self, time: f64, processor: &mut Processor) {
        self.enqueue(time, processor);
        if self.mode == Mode::Precise {
            processor.wait_until(time);
        }
    }

    /// Replies to the latest request, and returns when the caches have the reply.
    pub fn reply(&mut self) -> f64 {
        self.idle_from = self.replies.wait_for_room(self.idle_from);
        self.last_reply = later(self.last_reply, self.idle_from) + self.reply_cycles;
        self.replies.push(self.idle_from, self.last_reply);
        self.last_reply
    }

    fn enqueue(&mut self, earliest_departure: f64, processor: &mut Processor) -> f64 {
        let now = self.requests.wait_for_room(processor.now());
        processor.wait_until(now);
        let departure = later(now, earliest_departure);
        self.requests.push(now, departure);
        departure
    }
}
