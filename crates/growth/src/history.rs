//! Many series on one time axis, in spans that widen with age, so that a minute's and a month's growth both show.

use std::collections::HashMap;
use std::hash::Hash;

/// A span may be as wide as its age divided by this.
const AGE_PER_WIDTH: f64 = 16.0;
const SAMPLES_BETWEEN_THINNINGS: usize = 16;

/// What a series was during a stretch of time, in seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Span {
    /// The times of its first and last samples.
    pub start: f64,
    pub end: f64,
    pub low: f64,
    pub mean: f64,
    pub high: f64,
}

#[derive(Clone, Copy)]
struct Period {
    start: f64,
    end: f64,
    samples: f32,
}

#[derive(Clone, Copy, Default)]
struct Level {
    low: f32,
    mean: f32,
    high: f32,
}

pub struct History<Key> {
    periods: Vec<Period>,
    /// A level for each period.
    series: HashMap<Key, Vec<Level>>,
    unthinned: usize,
}

impl<Key> Default for History<Key> {
    fn default() -> Self {
        Self { periods: Vec::new(), series: HashMap::new(), unthinned: 0 }
    }
}

impl<Key: Eq + Hash> History<Key> {
    /// Adds a sample of every series. One that is left out is zero now, and a new one has been zero so far.
    pub fn record(&mut self, seconds: f64, values: impl IntoIterator<Item = (Key, u64)>) {
        let seconds = self.periods.last().map_or(seconds, |last| seconds.max(last.end));
        self.periods.push(Period { start: seconds, end: seconds, samples: 1.0 });
        let length = self.periods.len();
        self.series.values_mut().for_each(|levels| levels.push(Level::default()));
        for (key, value) in values {
            let level = &mut self.series.entry(key).or_insert_with(|| vec![Level::default(); length])[length - 1];
            let sum = level.low + value as f32;
            *level = Level { low: sum, mean: sum, high: sum };
        }
        self.unthinned += 1;
        if self.unthinned >= SAMPLES_BETWEEN_THINNINGS {
            self.thin(seconds);
        }
    }

    pub fn forget(&mut self, key: &Key) {
        self.series.remove(key);
    }

    /// The sum of the series, oldest first. It ends with the last span that was over at `until`.
    pub fn spans(&self, keys: impl IntoIterator<Item = Key>, until: f64) -> Vec<Span> {
        let blank = |period: &Period| Span { start: period.start, end: period.end, low: 0.0, mean: 0.0, high: 0.0 };
        let mut spans: Vec<Span> = self.periods.iter().take_while(|period| period.end <= until).map(blank).collect();
        for levels in keys.into_iter().filter_map(|key| self.series.get(&key)) {
            for (span, level) in spans.iter_mut().zip(levels) {
                span.low += f64::from(level.low);
                span.mean += f64::from(level.mean);
                span.high += f64::from(level.high);
            }
        }
        spans
    }

    fn thin(&mut self, now: f64) {
        self.unthinned = 0;
        let mut kept: Vec<Period> = Vec::with_capacity(self.periods.len() + SAMPLES_BETWEEN_THINNINGS);
        // For each period that joins the one before it, its share of their samples.
        let mut shares = Vec::with_capacity(self.periods.len());
        for &period in &self.periods {
            match kept.last_mut().filter(|last| period.end - last.start <= (now - period.end) / AGE_PER_WIDTH) {
                Some(last) => {
                    (last.end, last.samples) = (period.end, last.samples + period.samples);
                    shares.push(Some(period.samples / last.samples));
                }
                None => {
                    kept.push(period);
                    shares.push(None);
                }
            }
        }
        self.periods = kept;
        for levels in self.series.values_mut() {
            let mut later_shares = shares.iter().skip(1);
            levels.dedup_by(|next, last| {
                let Some(&Some(share)) = later_shares.next() else { return false };
                let mean = last.mean + (next.mean - last.mean) * share;
                *last = Level { low: last.low.min(next.low), mean, high: last.high.max(next.high) };
                true
            });
        }
    }
}
