//! The timing of a bounded hardware FIFO. Times are in cycles.

use std::collections::VecDeque;

#[derive(Default)]
pub struct Queue {
    departures: VecDeque<f64>,
    capacity: usize,
    pub peak: usize,
    /// The time that entries spent inside; divided by the run's length it is the mean occupancy.
    pub residence: f64,
    pub stalls: u64,
    pub stalled_cycles: f64,
}

impl Queue {
    pub fn new(capacity: u64) -> Self {
        Self { capacity: capacity as usize, ..Self::default() }
    }

    /// Returns the first moment from `now` on at which there is room.
    pub fn wait_for_room(&mut self, now: f64) -> f64 {
        while self.departures.front().is_some_and(|&departure| departure <= now) {
            self.departures.pop_front();
        }
        if self.departures.len() < self.capacity {
            return now;
        }
        let room = self.departures.pop_front().unwrap_or(now);
        self.stalls += 1;
        self.stalled_cycles += room - now;
        room
    }

    /// Adds an entry after `wait_for_room`. It cannot leave before those ahead of it.
    pub fn push(&mut self, now: f64, departure: f64) {
        let departure = self.departures.back().map_or(departure, |&ahead| later(ahead, departure));
        self.departures.push_back(departure);
        self.residence += departure - now;
        self.peak = self.peak.max(self.departures.len());
    }
}

/// `f64::max` without its handling of NaN, which times never are.
#[inline]
pub fn later(a: f64, b: f64) -> f64 {
    if a > b { a } else { b }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_queue_holds_the_producer_until_the_oldest_entry_leaves() {
        let mut queue = Queue::new(2);
        for departure in [10.0, 20.0] {
            assert_eq!(queue.wait_for_room(0.0), 0.0);
            queue.push(0.0, departure);
        }
        assert_eq!(queue.wait_for_room(4.0), 10.0);
        assert_eq!((queue.stalls, queue.stalled_cycles, queue.peak, queue.residence), (1, 6.0, 2, 30.0));
    }
}
