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

#[derive(Clone, Copy)]
struct Level {
    low: f32,
    mean: f32,
    high: f32,
}

impl Level {
    fn steady(value: f32) -> Self {
        Self { low: value, mean: value, high: value }
    }
}

/// Most series are flat for most of the time, which then costs nothing.
#[derive(Default)]
struct Series {
    /// One for each period before the latest change.
    levels: Vec<Level>,
    /// Its value in all later periods.
    latest: f32,
}

impl Series {
    fn set(&mut self, period: usize, value: f32) {
        if value != self.latest {
            self.levels.resize(period, Level::steady(self.latest));
            self.latest = value;
            self.mend_dip();
        }
    }

    /// A sample may catch a block between two places. Left in, it would wipe out the floor of all before it.
    fn mend_dip(&mut self) {
        const LONGEST: usize = 3;
        let is_deep = |level: &&Level| level.high < 0.7 * self.latest;
        let dip = self.levels.len() - self.levels.iter().rev().take(LONGEST).take_while(is_deep).count();
        let before = self.levels[..dip].last().map_or(0.0, |level| level.low);
        if (0.7 * self.latest..=self.latest).contains(&before) {
            self.levels[dip..].fill(Level::steady(before));
        }
    }

    /// `shares` has, for each period that joins the one before it, its share of their samples.
    fn thin(&mut self, shares: &[Option<f32>]) {
        let joining = shares[self.levels.len()..].iter().take_while(|share| share.is_some()).count();
        self.levels.resize(self.levels.len() + joining, Level::steady(self.latest));
        let mut later_shares = shares.iter().skip(1);
        self.levels.dedup_by(|next, last| {
            let Some(&Some(share)) = later_shares.next() else { return false };
            let mean = last.mean + (next.mean - last.mean) * share;
            *last = Level { low: last.low.min(next.low), mean, high: last.high.max(next.high) };
            true
        });
        if self.levels.capacity() > 2 * self.levels.len() {
            self.levels.shrink_to_fit();
        }
    }
}

pub struct History<Key> {
    periods: Vec<Period>,
    series: HashMap<Key, Series>,
    unthinned: usize,
}

impl<Key> Default for History<Key> {
    fn default() -> Self {
        Self { periods: Vec::new(), series: HashMap::new(), unthinned: 0 }
    }
}

impl<Key: Eq + Hash> History<Key> {
    /// Adds a sample. A series that is left out keeps its value, and a new one has been zero so far.
    pub fn record(&mut self, seconds: f64, values: impl IntoIterator<Item = (Key, u64)>) {
        let seconds = self.periods.last().map_or(seconds, |last| seconds.max(last.end));
        for (key, value) in values {
            self.series.entry(key).or_default().set(self.periods.len(), value as f32);
        }
        self.periods.push(Period { start: seconds, end: seconds, samples: 1.0 });
        self.unthinned += 1;
        if self.unthinned >= SAMPLES_BETWEEN_THINNINGS {
            self.thin(seconds);
        }
    }

    pub fn retain(&mut self, keep: impl Fn(&Key) -> bool) {
        self.series.retain(|key, _| keep(key));
    }

    /// Oldest first.
    pub fn spans(&self, key: &Key) -> Vec<Span> {
        let (levels, latest) = self.series.get(key).map_or((&[][..], 0.0), |series| (&series.levels, series.latest));
        let levels = levels.iter().copied().chain(std::iter::repeat(Level::steady(latest)));
        let span = |(&Period { start, end, .. }, Level { low, mean, high })| Span {
            start,
            end,
            low: f64::from(low),
            mean: f64::from(mean),
            high: f64::from(high),
        };
        self.periods.iter().zip(levels).map(span).collect()
    }

    fn thin(&mut self, now: f64) {
        self.unthinned = 0;
        let mut kept: Vec<Period> = Vec::with_capacity(self.periods.len() + SAMPLES_BETWEEN_THINNINGS);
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
        self.series.values_mut().for_each(|series| series.thin(&shares));
    }
}

/// The mean of the span that was under way at that time.
pub fn level_at(spans: &[Span], seconds: f64) -> f64 {
    spans[..spans.partition_point(|span| span.start <= seconds)].last().map_or(0.0, |span| span.mean)
}

/// Of two series of one history. Their lows within a span need not have come at one time: one may have handed its blocks
/// to the other. So the sum is taken to fall only as far as its mean does.
pub fn sum(mut spans: Vec<Span>, others: Vec<Span>) -> Vec<Span> {
    let mut low = 0.0f64;
    for (span, other) in spans.iter_mut().zip(others) {
        let mean = span.mean + other.mean;
        low = low.min(mean).max(span.low + other.low);
        *span = Span { low, mean, high: mean, ..*span };
    }
    spans
}
