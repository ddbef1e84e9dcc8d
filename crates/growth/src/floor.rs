//! The floor of a series: at each time, the part of it that has not been given back since.

use crate::Span;

/// A moment at which the series was as low as it has ever been since.
#[derive(Clone, Copy)]
pub struct Point {
    pub seconds: f64,
    pub level: f64,
}

/// The series left its floor and came back, as a batch does that is flushed.
#[derive(Clone, Copy)]
pub struct Swing {
    pub from: Point,
    pub to: Point,
    pub height: f64,
}

pub struct Floor {
    /// Never empty. Both times and levels rise.
    points: Vec<Point>,
    pub swings: Vec<Swing>,
}

impl Floor {
    pub fn of(spans: &[Span]) -> Option<Self> {
        let (mut points, mut swings) = (Vec::<Point>::new(), Vec::new());
        let mut highest_between = f64::MIN;
        for span in spans.iter().rev() {
            if points.last().is_some_and(|later| span.low > later.level) {
                highest_between = highest_between.max(span.high);
                continue;
            }
            // Where it rises, a span is lowest at its start.
            let point = Point { seconds: span.start, level: span.low };
            if let Some(&to) = points.last().filter(|later| highest_between > later.level) {
                swings.push(Swing { from: point, to, height: highest_between - to.level });
            }
            points.push(point);
            highest_between = f64::MIN;
        }
        points.reverse();
        swings.reverse();
        (!points.is_empty()).then_some(Self { points, swings })
    }

    pub fn first(&self) -> Point {
        self.points[0]
    }

    pub fn last(&self) -> Point {
        self.points[self.points.len() - 1]
    }

    /// Between points it is taken to rise evenly.
    pub fn at(&self, seconds: f64) -> f64 {
        let after = self.points.partition_point(|point| point.seconds <= seconds);
        match (self.points[..after].last(), self.points.get(after)) {
            (Some(a), Some(b)) => a.level + (b.level - a.level) * (seconds - a.seconds) / (b.seconds - a.seconds),
            (Some(point), None) | (None, Some(point)) => point.level,
            (None, None) => 0.0,
        }
    }

    pub fn points_between(&self, from: f64, to: f64) -> impl Iterator<Item = &Point> {
        self.points.iter().filter(move |point| (from..=to).contains(&point.seconds))
    }

    /// Where the floor stops being certain: what came later is no older and no larger than an earlier swing, and may
    /// be given back as that was.
    pub fn settled_until(&self) -> f64 {
        const LONGER: f64 = 1.25;
        const HIGHER: f64 = 1.5;
        let now = self.last();
        let doubted_from = |swing: &Swing| {
            let by_age = now.seconds - LONGER * (swing.to.seconds - swing.from.seconds);
            let by_size = self.points.partition_point(|point| point.level < now.level - HIGHER * swing.height);
            by_age.max(self.points[by_size.min(self.points.len() - 1)].seconds)
        };
        self.swings.iter().map(doubted_from).fold(now.seconds, f64::min)
    }
}
