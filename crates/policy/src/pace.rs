//! Spaces out periodic work so that it takes at most one part in [`SHARE`] of the time. Times are in microseconds.

const SHARE: u64 = 200;
/// Work that cannot wait may come this many times in a row, after a quiet spell.
const BURST: u64 = 8;

#[derive(Clone, Copy)]
pub struct Pace {
    period: u64,
    /// Zero until first asked.
    due: u64,
    affordable_from: u64,
}

impl Pace {
    pub const fn every(period: u64) -> Self {
        Self { period, due: 0, affordable_from: 0 }
    }

    /// The first time comes a quarter of a period after the first question, so a short process has none.
    pub fn is_due(&mut self, now: u64, is_urgent: bool) -> bool {
        if self.due == 0 {
            self.due = now + self.period / 4;
        }
        now >= self.affordable_from && (is_urgent || now >= self.due)
    }

    pub fn restart(&mut self) {
        *self = Self::every(self.period);
    }

    pub fn note_done(&mut self, now: u64, cost: u64) {
        let pause = cost * SHARE;
        self.affordable_from = self.affordable_from.max(now.saturating_sub(BURST * pause)) + pause;
        // What could not wait may have been a passing peak, such as a table while it is copied.
        self.due = now + if now < self.due { self.period / 16 } else { self.period };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How often work of this cost is done in 1,000 seconds, if it is offered every millisecond.
    fn times(cost: u64, is_urgent: bool) -> u64 {
        let mut pace = Pace::every(1_000_000);
        let mut offer = |now| pace.is_due(now, is_urgent).then(|| pace.note_done(now, cost));
        (1..=1_000_000).filter_map(|millis| offer(millis * 1000)).count() as u64
    }

    #[test]
    fn urgent_work_is_followed_up_once() {
        let mut pace = Pace::every(1_600_000);
        let mut offer = |now| pace.is_due(now, now == 900_000).then(|| pace.note_done(now, 1)).map(|()| now / 100_000);
        assert!((1..30).filter_map(|tenths| offer(tenths * 100_000)).eq([5, 9, 10, 26]));
    }

    #[test]
    fn cheap_work_keeps_its_period_and_dear_or_urgent_work_its_share() {
        assert_eq!(times(100, false), 1000);
        assert!((100..=102).contains(&times(50_000, false)));
        assert!((49_990..=50_010).contains(&times(100, true)));
    }
}
