//! The floor of a series: at each time, the part of it that has not been given back since.

use crate::history::Span;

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
        // What came before the lowest point of all is a swing whose start was not seen.
        if let Some(&to) = points.last().filter(|lowest| highest_between > lowest.level) {
            swings.push(Swing {
                from: Point { seconds: spans[0].start, ..to },
                to,
                height: highest_between - to.level,
            });
        }
        points.reverse();
        swings.reverse();
        let mut floor = (!points.is_empty()).then_some(Self { points, swings })?;
        floor.forget_one_off();
        Some(floor)
    }

    /// A single swing that dwarfs all since, such as start-up's scratch space, says nothing of what is to come.
    fn forget_one_off(&mut self) {
        const DWARFS: f64 = 10.0;
        let highest = (0..self.swings.len()).max_by(|&a, &b| self.swings[a].height.total_cmp(&self.swings[b].height));
        let Some((index, Swing { from, to, height })) = highest.map(|index| (index, self.swings[index])) else {
            return;
        };
        let is_alone = self.swings.iter().filter(|swing| swing.height > height / DWARFS).count() == 1;
        let is_past = self.last().seconds - to.seconds >= (to.seconds - from.seconds) / 3.0;
        if is_alone && is_past && self.last().level - to.level < height / DWARFS {
            self.swings.remove(index);
        }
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

    pub fn points_between(&self, from: f64, to: f64) -> impl Iterator<Item = &Point> + Clone {
        self.points.iter().filter(move |point| (from..=to).contains(&point.seconds))
    }

    /// The height of the swings since then, apart from a few brief ones: a buffer that moves is there twice.
    pub fn noise_since(&self, seconds: f64) -> f64 {
        const BRIEF: f64 = 3.5;
        let swings = self.swings.iter().filter(|swing| swing.to.seconds > seconds);
        let length = |swing: &Swing| swing.to.seconds - swing.from.seconds;
        let are_few = swings.clone().map(length).sum::<f64>() <= (self.last().seconds - seconds) / 3.0;
        swings.filter(|swing| !are_few || length(swing) > BRIEF).map(|swing| swing.height).fold(0.0, f64::max)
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
