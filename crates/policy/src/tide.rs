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

#[cfg(test)]
mod tests {
    use super::*;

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
