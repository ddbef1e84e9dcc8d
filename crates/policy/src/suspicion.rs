//! SafeMem's leak suspects (Qin, Lu and Zhou, HPCA 2005). Times are milliseconds of CPU time.
//!
//! Suspicion only decides what is watched first and how a stale group is described. Only evidence convicts.

const POINTS: usize = 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pattern {
    AlwaysLeaks,
    SometimesLeaks,
    Bloat,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Point {
    pub time: u64,
    pub live_bytes: u64,
    pub idle_bytes: u64,
}

/// A group's life so far. All zero is an empty one.
#[derive(Default)]
pub struct Record {
    /// Evenly spread over the whole life, apart from the last, which is the latest.
    points: [Point; POINTS],
    length: usize,
    spacing: u64,
    /// One more than the longest life of a freed block; zero if none was freed.
    life_bound: u32,
    life_bound_since: u64,
}

impl Record {
    pub fn history(&self) -> &[Point] {
        &self.points[..self.length]
    }

    pub fn longest_life(&self) -> Option<u32> {
        self.life_bound.checked_sub(1)
    }

    pub fn add(&mut self, point: Point, longest_life: Option<u32>) {
        if let [.., before, last] = self.history()
            && last.time - before.time < self.spacing
        {
            self.length -= 1;
        }
        if self.length == POINTS {
            (0..POINTS / 2).for_each(|index| self.points[index] = self.points[2 * index]);
            self.length = POINTS / 2;
            self.spacing = (point.time - self.points[0].time) / self.length as u64;
        }
        self.points[self.length] = point;
        self.length += 1;
        if longest_life > self.longest_life() {
            (self.life_bound, self.life_bound_since) = (longest_life.unwrap_or(0) + 1, point.time);
        }
    }

    /// Over the later half of the group's life; zero unless it grew in both quarters of that half.
    pub fn growth_bytes_per_second(&self) -> u64 {
        let history @ [_, _, _, .., last] = self.history() else { return 0 };
        let (half, three_quarters) = (history[(history.len() - 1) / 2], history[(history.len() - 1) * 3 / 4]);
        let steady = half.live_bytes < three_quarters.live_bytes && three_quarters.live_bytes < last.live_bytes;
        if steady { (last.live_bytes - half.live_bytes) * 1000 / (last.time - half.time).max(1) } else { 0 }
    }

    /// `oldest` is the age of the group's oldest block. A maximum lifetime is trusted once it has held for `settle`.
    pub fn suspect(&self, oldest: u32, settle: u32) -> Option<Pattern> {
        let now = self.history().last()?.time;
        match self.longest_life() {
            None => (self.growth_bytes_per_second() > 0).then_some(Pattern::AlwaysLeaks),
            Some(life) => {
                let stable = now - self.life_bound_since >= settle.into();
                (stable && oldest > life.saturating_mul(2).max(settle)).then_some(Pattern::SometimesLeaks)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(rounds: u64, live_bytes: impl Fn(u64) -> u64, life: impl Fn(u64) -> Option<u32>) -> Record {
        let mut record = Record::default();
        for time in (1..=rounds).map(|round| round * 100) {
            record.add(Point { time, live_bytes: live_bytes(time), idle_bytes: 0 }, life(time));
        }
        record
    }

    #[test]
    fn a_group_that_grows_and_never_frees_always_leaks() {
        let leak = record(1000, |time| time * 5, |_| None);
        assert_eq!((leak.suspect(100_000, 500), leak.growth_bytes_per_second()), (Some(Pattern::AlwaysLeaks), 5000));
        assert_eq!((leak.history()[0].time, leak.history().last().unwrap().time), (100, 100_000));
    }

    #[test]
    fn a_table_loaded_at_start_is_no_suspect_and_does_not_grow() {
        let table = record(100, |time| time.min(500), |_| None);
        assert_eq!((table.suspect(10_000, 500), table.growth_bytes_per_second()), (None, 0));
    }

    #[test]
    fn outliving_counts_only_against_a_stable_maximum() {
        let steady = record(100, |_| 9, |_| Some(400));
        assert_eq!((steady.suspect(800, 500), steady.suspect(801, 500)), (None, Some(Pattern::SometimesLeaks)));
        assert_eq!(record(100, |_| 9, |time| Some(time as u32 / 10)).suspect(9000, 500), None);
    }
}
