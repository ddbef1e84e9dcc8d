//! The heap's clock. Spans keep 32 bits of it, so times that grow too old for those are moved forward.

use crate::Heap;

/// About 12 days, half of what [`elapsed`] can tell. Anything older counts as this old.
const OLDEST: u64 = 1 << 30;
const DAY: u64 = 86_400_000;

/// Zero if `to` is the earlier.
pub(crate) fn elapsed(from: u32, to: u32) -> u32 {
    (to.wrapping_sub(from) as i32).max(0) as u32
}

impl Heap {
    #[inline(always)]
    pub fn now(&self) -> u32 {
        self.clock.get() as u32
    }

    pub fn time_since(&self, earlier: u32) -> u32 {
        elapsed(earlier, self.now())
    }

    pub fn set_clock(&self, millis: u64) {
        let before = self.clock.get();
        for span in (millis / DAY > before / DAY).then(|| self.spans()).into_iter().flatten() {
            let freed_at = Some(&span.freed_at).filter(|time| time.get() != 0);
            for time in [&span.born, &span.filled_at].into_iter().chain(freed_at) {
                if u64::from(elapsed(time.get(), before as u32)) + (millis - before) > OLDEST {
                    time.set((millis - OLDEST) as u32 | 1);
                }
            }
        }
        self.clock.set(millis);
    }
}
