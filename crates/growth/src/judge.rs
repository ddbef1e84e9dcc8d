//! Whether a series is still growing. It is its floor that counts: a batch that is flushed, or a cache that has
//! filled, has a flat one.

use crate::Span;
use crate::floor::{Floor, Point};

/// The fewest seconds of rise that count as growth.
pub const SHORTEST_WINDOW: f64 = 8.0;
/// The same for a rise that began in the later half of the history.
const SHORTEST_LATE_WINDOW: f64 = 20.0;
/// A late rise must also be this share of the whole, or it may be the tail of a cache that is all but full.
const LEAST_LATE_SHARE: f64 = 0.01;
const NEXT_WINDOW: f64 = 0.75;
/// A rise that is smaller than the swings around it must be this many times the least that counts otherwise.
const HIDDEN_RISE_FACTOR: f64 = 32.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Trend {
    /// Of late.
    pub per_second: f64,
    /// For how long, at least, it has been growing.
    pub seconds: f64,
}

/// None unless the floor has risen by `least_rise` or more, and goes on rising.
pub fn trend(spans: &[Span], least_rise: f64) -> Option<Trend> {
    let floor = Floor::of(spans)?;
    if floor.last().level - floor.first().level < least_rise {
        return None;
    }
    steady_rise(&floor, least_rise).or_else(|| rise_under_swings(&floor, spans, least_rise * HIDDEN_RISE_FACTOR))
}

/// Looks at the whole history and then at ever shorter ends of it, since start-up may have come before the leak.
fn steady_rise(floor: &Floor, least_rise: f64) -> Option<Trend> {
    let (end, now) = (floor.settled_until(), floor.last().seconds);
    let whole = end - floor.first().seconds;
    let windows = std::iter::successors(Some(whole), |window| Some(window * NEXT_WINDOW));
    windows.take_while(|&window| window >= SHORTEST_WINDOW).find_map(|window| {
        let start = end - window;
        let levels = [0.0, 0.25, 0.5, 0.75, 1.0].map(|share| floor.at(start + share * window));
        let (rise, earlier, later) = (levels[4] - levels[0], levels[2] - levels[0], levels[4] - levels[2]);
        let stands_out = floor.swings.iter().all(|swing| swing.to.seconds <= start || swing.height <= rise);
        // One step between two flat stretches is no trend, however far apart the samples.
        let steps = floor.points_between(start, end).map(|point| point.level);
        let has_steps = steps.clone().zip(steps.skip(1)).filter(|(before, after)| after > before).count() >= 2;
        let is_even = levels.windows(2).all(|quarter| quarter[1] - quarter[0] >= rise / 10.0);
        let holds_up = match window >= whole / 2.0 {
            true => later >= 0.6 * earlier,
            false => later >= 0.8 * earlier && window >= SHORTEST_LATE_WINDOW && rise >= LEAST_LATE_SHARE * levels[4],
        };
        (rise >= least_rise && stands_out && has_steps && is_even && holds_up)
            .then(|| Trend { per_second: later / (window / 2.0), seconds: now - start })
    })
}

/// A slow leak under a daily swing shows only in the troughs. The first may be start-up, and the last half-way down.
fn rise_under_swings(floor: &Floor, spans: &[Span], least_rise: f64) -> Option<Trend> {
    let highest = floor.swings.iter().map(|swing| swing.height).fold(0.0, f64::max);
    let large = floor.swings.iter().filter(|swing| swing.height >= highest / 4.0);
    let first = large.clone().next()?.from;
    let first = if first.level - floor.first().level < highest / 2.0 { floor.first() } else { first };
    let troughs: Vec<Point> = [first].into_iter().chain(large.map(|swing| swing.to)).collect();
    let count = troughs.len();
    let ranges = [0, 1, 2, count / 2].into_iter().flat_map(|from| [from..count - 1, from..count]);
    let mut candidates = ranges.filter(|range| range.len() >= 3).map(|range| &troughs[range]);
    let rising = candidates.find(|troughs| troughs_rise(troughs, spans, least_rise))?;
    let (first, last) = (rising[0], rising[rising.len() - 1]);
    Some(Trend { per_second: slope(first, last), seconds: floor.last().seconds - first.seconds })
}

/// The floor's points rise by their making, in noise too. A leak lifts every cycle alike, and its mean as well.
fn troughs_rise(troughs: &[Point], spans: &[Span], least_rise: f64) -> bool {
    const ENOUGH_FOR_CHANCE: usize = 8;
    let (first, middle, last) = (troughs[0], troughs[troughs.len() / 2], troughs[troughs.len() - 1]);
    let cycles = troughs.windows(2).map(|pair| pair[1].seconds - pair[0].seconds);
    let (shortest, longest) = (cycles.clone().fold(f64::MAX, f64::min), cycles.fold(0.0, f64::max));
    let is_regular = longest <= 1.5 * shortest || troughs.len() >= ENOUGH_FOR_CHANCE;
    let is_recent = spans[spans.len() - 1].end - last.seconds <= 1.25 * longest;
    let (earlier, later) = (slope(first, middle), slope(middle, last));
    let mean_rise = mean(spans, middle.seconds, last.seconds) - mean(spans, first.seconds, middle.seconds);
    let rise = last.level - first.level;
    rise >= least_rise && is_regular && is_recent && (0.6 * earlier..=2.0 * earlier).contains(&later) && mean_rise > 0.0
}

fn slope(from: Point, to: Point) -> f64 {
    (to.level - from.level) / (to.seconds - from.seconds)
}

fn mean(spans: &[Span], from: f64, to: f64) -> f64 {
    let area = |pair: &[Span]| pair[0].mean * (pair[1].start.min(to) - pair[0].start.max(from)).max(0.0);
    spans.windows(2).map(area).sum::<f64>() / (to - from)
}
