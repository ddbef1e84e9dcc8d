//! Whether a series is still growing. It is its floor that counts: a batch that is flushed, or a cache that has
//! filled, has a flat one.

use crate::floor::{Floor, Point, Swing};
use crate::history::Span;

/// A rise that began in the later half of the history must last this many times as long as another.
const LATE_FACTOR: f64 = 2.5;
/// A late rise must also be this share of the whole, or it may be the tail of a cache that is all but full.
const LEAST_LATE_SHARE: f64 = 0.01;
const SPIKE_SECONDS: f64 = 2.0;
const NEXT_WINDOW: f64 = 0.75;
/// A rise that is smaller than the swings around it must be this many times the least that counts otherwise.
const HIDDEN_RISE_FACTOR: f64 = 32.0;

/// The least that counts as growth.
#[derive(Clone, Copy)]
pub struct Threshold {
    pub rise: f64,
    pub seconds: f64,
}

impl Threshold {
    pub fn of(rise: f64) -> Self {
        Self { rise, seconds: 8.0 }
    }

    /// Enough to start gathering evidence.
    pub fn lowered(self) -> Self {
        Self { rise: self.rise / 4.0, seconds: self.seconds / 2.0 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Trend {
    /// Of late.
    pub per_second: f64,
    /// For how long, at least, it has been growing.
    pub seconds: f64,
}

/// None unless the floor has risen by enough, and goes on rising.
pub fn trend(spans: &[Span], least: Threshold) -> Option<Trend> {
    let floor = Floor::of(spans)?;
    if floor.last().level - floor.first().level < least.rise {
        return None;
    }
    steady_rise(&floor, spans, least).or_else(|| rise_under_swings(&floor, spans, least.rise * HIDDEN_RISE_FACTOR))
}

/// A table that doubles is flat for ever longer. It is taken to grow until its next step is overdue.
pub fn doubling(spans: &[Span], least: Threshold) -> Option<Trend> {
    const LEAST_FACTOR: f64 = 1.25;
    const SECONDS_TO_FILL: f64 = 1.5;
    let floor = Floor::of(spans)?;
    let mut steps = Vec::<Point>::new();
    let mut before = 0.0;
    for &point in floor.points_between(0.0, f64::MAX) {
        // A sample may come in the middle of a step.
        let is_jump = point.level > LEAST_FACTOR * std::mem::replace(&mut before, point.level);
        match steps.last_mut() {
            Some(step) if point.seconds - step.seconds < SECONDS_TO_FILL => step.level = point.level,
            Some(_) if !is_jump => {}
            _ => steps.push(point),
        }
    }
    // The ledger is renewed when the program allocates or is asked, so a step may show late, with the next, or with the
    // old table still there. Three steps together are right where each alone is not.
    let &[.., first, second, third, last] = &steps[..] else { return None };
    let waits = [second.seconds - first.seconds, third.seconds - second.seconds, last.seconds - third.seconds];
    let (now, length) = (floor.last(), last.seconds - first.seconds);
    let factor = (last.level / second.level).sqrt();
    let slows = waits[1] + waits[2] >= 2.2 * waits[0] && waits[2] <= 2.0 * (waits[0] + waits[1]);
    // Waits grow as the table does.
    let ratio = factor.max(last.level / third.level).min(2.0);
    let next_wait = length / (1..=3).map(|back| ratio.powi(-back)).sum::<f64>();
    // The first of the three may have shown late, so those before it count too.
    let earlier = steps[..steps.len() - 3].windows(2).rev().map(|pair| pair[1].seconds - pair[0].seconds);
    let lead_in: f64 = earlier.take_while(|&wait| wait <= length / 2.0).take(2).sum();
    let is_due = now.seconds - last.seconds <= 1.15 * next_wait * (1.0 + lead_in / length / 2.0);
    let is_large = last.level - second.level >= 6.0 * least.rise && length >= 1.75 * least.seconds;
    // The troughs of a sawtooth are steps of its floor too.
    let is_tooth = |swing: &&Swing| {
        swing.to.seconds > first.seconds
            && swing.to.seconds - swing.from.seconds > SPIKE_SECONDS + SECONDS_TO_FILL
            && swing.height > 0.6 * swing.to.level
    };
    let is_flat = floor.swings.iter().filter(is_tooth).count() < 2;
    let trend = Trend { per_second: 0.75 * slope(first, last), seconds: now.seconds - first.seconds };
    (slows && is_flat && is_due && is_large && (1.4..3.6).contains(&factor)).then_some(trend)
}

/// Without the end, if that went downhill as never before: a program that is ending may free everything first.
pub fn before_teardown(mut spans: Vec<Span>) -> Vec<Span> {
    let Some(&last) = spans.last() else { return spans };
    let from = spans.partition_point(|span| span.end < last.end - (last.end / 8.0).clamp(3.0, 120.0));
    let top = (from..spans.len()).max_by(|&a, &b| spans[a].high.total_cmp(&spans[b].high)).unwrap_or(from);
    // A batch or a cache that is emptied as usual must not be judged at its fullest.
    let is_alike = |swing: &Swing| {
        swing.to.seconds >= last.end / 2.0
            && swing.height >= (spans[top].high - last.low) / 2.0
            && last.low >= swing.to.level - swing.height / 4.0
    };
    if !Floor::of(&spans[..=top]).is_some_and(|floor| floor.swings.iter().any(is_alike)) {
        spans.truncate(top + 1);
    }
    spans
}

/// Looks at the whole history and then at ever shorter ends of it, since start-up may have come before the leak.
fn steady_rise(floor: &Floor, spans: &[Span], least: Threshold) -> Option<Trend> {
    let (end, now) = (floor.settled_until(), floor.last().seconds);
    let whole = end - floor.first().seconds;
    let windows = std::iter::successors(Some(whole), |window| Some(window * NEXT_WINDOW));
    windows.take_while(|&window| window >= least.seconds.max(now - end)).find_map(|window| {
        let start = end - window;
        let levels = [0.0, 0.25, 0.5, 0.75, 1.0].map(|share| floor.at(start + share * window));
        let (rise, earlier, later) = (levels[4] - levels[0], levels[2] - levels[0], levels[4] - levels[2]);
        let noise = floor.noise_since(start);
        // The floor of noise rises too, by its making, but the mean does not follow.
        let mean_follows = || {
            let middle = start + window / 2.0;
            mean(spans, middle, end) - mean(spans, start, middle) >= rise / 3.0
        };
        let stands_out = noise <= rise / 8.0 || noise <= rise / 1.5 && mean_follows();
        // One step between two flat stretches is no trend, however far apart the samples.
        let steps = floor.points_between(start, end).map(|point| point.level);
        let steps = steps.clone().zip(steps.skip(1)).map(|(before, after)| after - before);
        let has_steps = steps.clone().filter(|&step| step > 0.0).count() >= 2;
        let each_quarter_has = |share: f64| levels.windows(2).all(|quarter| quarter[1] - quarter[0] >= share * rise);
        // Load comes and goes, so a slow stretch is forgiven when the rise is gradual and strong again now.
        let picks_up =
            || noise <= rise / 20.0 && levels[4] - levels[3] >= rise / 4.0 && steps.fold(0.0, f64::max) <= rise / 4.0;
        let is_even = each_quarter_has(0.1) || each_quarter_has(0.02) && picks_up();
        let holds_up = match window >= whole / 2.0 {
            true => later >= 0.6 * earlier,
            false => {
                later >= 0.8 * earlier && window >= LATE_FACTOR * least.seconds && rise >= LEAST_LATE_SHARE * levels[4]
            }
        };
        // The last samples may be a spike that has yet to come down.
        let just_before = floor.at(end - SPIKE_SECONDS) - floor.at(end - SPIKE_SECONDS - window / 2.0);
        let per_second = later.min(1.25 * just_before) / (window / 2.0);
        let goes_on = now - end < window / 5.0 || floor.last().level - levels[4] >= 0.3 * per_second * (now - end);
        // The last few entries of a cache come at random, after a far steeper rise.
        let is_tail = rise < levels[4] / 20.0 && levels[0] - floor.at(start - window / 4.0) > rise;
        (rise >= least.rise && stands_out && has_steps && is_even && holds_up && goes_on && !is_tail)
            .then_some(Trend { per_second, seconds: now - start })
    })
}

/// A slow leak under a daily swing shows only in the troughs. The first may be start-up, and the last half-way down.
fn rise_under_swings(floor: &Floor, spans: &[Span], least_rise: f64) -> Option<Trend> {
    let whole = floor.swings.iter().filter(|swing| swing.from.seconds >= floor.first().seconds);
    let highest = floor.swings.iter().map(|swing| swing.height).fold(0.0, f64::max);
    let large = whole.filter(|swing| swing.height >= highest / 4.0);
    let first = large.clone().next()?.from;
    let first = if first.level - floor.first().level < highest / 2.0 { floor.first() } else { first };
    let troughs: Vec<Point> = [first].into_iter().chain(large.map(|swing| swing.to)).collect();
    let count = troughs.len();
    let ranges = [0, 1, 2, count / 2].into_iter().flat_map(|from| [from..count - 1, from..count]);
    let mut candidates = ranges.filter(|range| range.len() >= 3).map(|range| &troughs[range]);
    let rising = candidates.find(|troughs| troughs_rise(troughs, spans, least_rise, highest))?;
    let (first, last) = (rising[0], rising[rising.len() - 1]);
    Some(Trend { per_second: slope(first, last), seconds: floor.last().seconds - first.seconds })
}

/// The floor's points rise by their making, in noise too. A leak lifts every cycle alike, its mean and its peak as well.
fn troughs_rise(troughs: &[Point], spans: &[Span], least_rise: f64, height: f64) -> bool {
    const LEAST_SHARE_OF_SWING: f64 = 0.04;
    /// A sample may miss the trough by this many seconds, and miss each by a little more than the last.
    const MISSED_BY: f64 = 4.0;
    const ENOUGH_FOR_CHANCE: usize = 8;
    let (first, middle, last) = (troughs[0], troughs[troughs.len() / 2], troughs[troughs.len() - 1]);
    let cycles = troughs.windows(2).map(|pair| pair[1].seconds - pair[0].seconds);
    let (shortest, longest) = (cycles.clone().fold(f64::MAX, f64::min), cycles.fold(0.0, f64::max));
    let is_regular = longest <= 1.5 * shortest || troughs.len() >= ENOUGH_FOR_CHANCE;
    let is_recent = spans[spans.len() - 1].end - last.seconds <= 1.25 * longest;
    let (earlier, later) = (slope(first, middle), slope(middle, last));
    let mean_rise = mean(spans, middle.seconds, last.seconds) - mean(spans, first.seconds, middle.seconds);
    let least_rise = least_rise.max(height * LEAST_SHARE_OF_SWING.max(MISSED_BY / shortest));
    let peak = |from: Point, to: Point| {
        let between = spans.iter().filter(|span| (from.seconds..to.seconds).contains(&span.start));
        between.map(|span| span.high).fold(0.0, f64::max)
    };
    let rise = last.level - first.level;
    rise >= least_rise
        && peak(middle, last) - peak(first, middle) >= rise / 4.0
        && is_regular
        && is_recent
        && (0.6 * earlier..=2.0 * earlier).contains(&later)
        && mean_rise > 0.0
}

fn slope(from: Point, to: Point) -> f64 {
    (to.level - from.level) / (to.seconds - from.seconds)
}

fn mean(spans: &[Span], from: f64, to: f64) -> f64 {
    let area = |pair: &[Span]| pair[0].mean * (pair[1].start.min(to) - pair[0].start.max(from)).max(0.0);
    spans.windows(2).map(area).sum::<f64>() / (to - from)
}
