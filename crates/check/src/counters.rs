//! Figures and gaps in coverage, on their way to the monitor.

use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use heapwarden_protocol::{EXCUSE_STATISTICS, Gap, Message, Note};
use heapwarden_runtime::checker;

pub fn count(name: &str, value: u64) {
    if value != 0 {
        checker::send(&Message::Statistic { name: name.as_bytes(), value });
    }
}

/// The report's statistics count the processes with each of these gaps.
const GAP_STATISTICS: [(Gap, &str); 3] =
    [(Gap::NotTranslated, "not_translated"), (Gap::LostTrack, "lost_track"), (Gap::AsynchronousIo, "asynchronous_io")];

pub fn note_once(gap: Gap) {
    if checker::note_gap(gap) {
        GAP_STATISTICS.iter().filter(|(counted, _)| *counted == gap).for_each(|(_, name)| count(name, 1));
    }
}

/// Something that may happen often, and how to send a number of occurrences.
pub struct Counter(fn(u64), AtomicU64);

fn send_unmodelled_calls(calls: u64) {
    checker::send(&Message::Note { note: Note::UnmodelledCalls { count: calls, number: None } });
    count("unmodelled_system_calls", calls);
}

fn name_unmodelled_call(number: u64) {
    checker::send(&Message::Note { note: Note::UnmodelledCalls { count: 0, number: Some(number) } });
    let mut name = *b"unmodelled_call_000";
    name.iter_mut().rev().zip([1, 10, 100]).for_each(|(digit, place)| *digit += (number / place % 10) as u8);
    count(str::from_utf8(&name).unwrap_or_default(), 1);
}

fn send_ignored_requests(requests: u64) {
    note_once(Gap::IgnoredRequests);
    count("ignored_client_requests", requests);
}

impl Counter {
    /// The first is sent at once, in case the process never exits in good order.
    pub fn add_one(&self) {
        if self.1.fetch_add(1, Relaxed) == 0 {
            self.0(1);
        }
    }
}

pub struct Counters {
    unmodelled_calls: Counter,
    named_calls: [AtomicBool; 1000],
    pub ignored_requests: Counter,
    pub uses_by_collectors: Counter,
    pub branches_in_rust: Counter,
    pub uses_in_replaced: Counter,
}

impl Counters {
    pub const fn new() -> Self {
        Self {
            unmodelled_calls: Counter(send_unmodelled_calls, AtomicU64::new(0)),
            named_calls: [const { AtomicBool::new(false) }; 1000],
            uses_by_collectors: Counter(|uses| count(EXCUSE_STATISTICS[0], uses), AtomicU64::new(0)),
            branches_in_rust: Counter(|uses| count(EXCUSE_STATISTICS[1], uses), AtomicU64::new(0)),
            uses_in_replaced: Counter(|uses| count(EXCUSE_STATISTICS[2], uses), AtomicU64::new(0)),
            ignored_requests: Counter(send_ignored_requests, AtomicU64::new(0)),
        }
    }

    fn all(&self) -> [&Counter; 5] {
        [
            &self.unmodelled_calls,
            &self.ignored_requests,
            &self.uses_by_collectors,
            &self.branches_in_rust,
            &self.uses_in_replaced,
        ]
    }

    /// Each process also names each such call once.
    pub fn unmodelled_call(&self, number: u64) {
        self.unmodelled_calls.add_one();
        if self.named_calls.get(number as usize).is_some_and(|named| !named.swap(true, Relaxed)) {
            name_unmodelled_call(number);
        }
    }

    pub fn send_totals(&self) {
        for Counter(send, value) in self.all() {
            if let rest @ 1.. = value.swap(0, Relaxed).saturating_sub(1) {
                send(rest);
            }
        }
    }

    pub fn forked(&self) {
        self.all().iter().for_each(|counter| counter.1.store(0, Relaxed));
    }
}
