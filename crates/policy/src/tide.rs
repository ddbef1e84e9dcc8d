//! Tells a heap that swings up and down from one that has shrunk. Memory that is given back and wanted again at once
//! costs a page fault for every page, each time round.

/// A program that then goes quiet keeps this much until it allocates again.
const MOST_KEPT: usize = 256 << 20;

#[derive(Default)]
pub struct Tide {
    lately_returned: usize,
    /// The heap's size when memory was last returned.
    ebb: usize,
    swing: usize,
}

impl Tide {
    pub const fn new() -> Self {
        Self { lately_returned: 0, ebb: 0, swing: 0 }
    }

    /// How much more free memory is worth keeping than usual.
    pub fn swing(&self) -> usize {
        self.swing
    }

    pub fn returned(&mut self, bytes: usize, heap_bytes: usize) {
        (self.lately_returned, self.ebb) = (self.lately_returned + bytes, heap_bytes);
    }

    #[inline]
    pub fn grew_to(&mut self, heap_bytes: usize) {
        self.swing = self.swing.max(self.lately_returned.min(heap_bytes.saturating_sub(self.ebb)).min(MOST_KEPT));
    }

    /// To be called about once a second.
    pub fn fade(&mut self) {
        (self.lately_returned, self.swing) = (self.lately_returned / 2, self.swing - self.swing.div_ceil(8));
    }
}

/// Notices a heap that gives its holes back only to fault others in, while it does not grow. Many threads that each keep
/// a page of their last large blocks in quarantine leave such holes.
#[derive(Default)]
pub struct Churn {
    returned: usize,
    /// The heap's peak when the count began.
    peak: usize,
}

impl Churn {
    const MOST_KEPT: usize = 64 << 20;
    const SHARE_KEPT: usize = 4;

    pub const fn new() -> Self {
        Self { returned: 0, peak: 0 }
    }

    /// How much more free memory is worth keeping than usual. None, until the whole heap's worth has been returned.
    pub fn slack(&self) -> usize {
        (self.returned.saturating_sub(self.peak) / Self::SHARE_KEPT).min(Self::MOST_KEPT)
    }

    pub fn returned(&mut self, bytes: usize, peak: usize) {
        if peak > 2 * self.peak {
            *self = Self { returned: 0, peak };
        }
        self.returned = (self.returned + bytes).min(self.peak + Self::SHARE_KEPT * Self::MOST_KEPT);
    }

    /// To be called about once a second.
    pub fn fade(&mut self) {
        self.returned -= self.returned / 32;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_heap_that_churns_earns_slack_and_one_that_grows_does_not() {
        let (mut level, mut growing) = (Churn::new(), Churn::new());
        for step in 1..=1000 {
            level.returned(256 << 10, 8 << 20);
            growing.returned(256 << 10, step << 20);
        }
        assert_eq!((level.slack() >> 20, growing.slack()), (60, 0));
        (0..120).for_each(|_| level.fade());
        assert_eq!(level.slack(), 0);
    }

    #[test]
    fn only_memory_that_is_soon_wanted_again_is_kept_and_not_for_long() {
        let swing_after = |seconds| {
            let mut tide = Tide::new();
            tide.returned(100 << 20, 10 << 20);
            (0..seconds).for_each(|_| tide.fade());
            tide.grew_to(80 << 20);
            tide
        };
        assert_eq!((swing_after(0).swing() >> 20, swing_after(10).swing() >> 20), (70, 0));
        let mut tide = swing_after(0);
        (0..40).for_each(|_| tide.fade());
        assert!(tide.swing() < 1 << 20);
    }
}
