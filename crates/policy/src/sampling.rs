//! Samples allocations by bytes at a steady number of samples a second, however fast the program allocates.
//!
//! A sample stands for the mean of the interval that ended with it, so sums of weights are unbiased.

use crate::random::Random;

const LEAST_WEIGHT: u64 = 4 << 10;
pub const LEVELS: u32 = 12;
/// Time-stamp counter ticks: about a millisecond.
const WANTED_GAP: u64 = 3 << 20;

pub const fn weight(level: u32) -> u64 {
    LEAST_WEIGHT << level
}

pub struct Sampler {
    random: Random,
    level: u32,
    /// Of the last few intervals, the older ones fading.
    bytes: u64,
    ticks: u64,
    last_at: u64,
}

impl Sampler {
    pub const FIRST_INTERVAL: u64 = weight(7);
    pub const NEW: Self = Self { random: Random(0), level: 7, bytes: 0, ticks: 0, last_at: 0 };

    /// Returns the level of the sample that is taken `now`, and the bytes until the next.
    pub fn sample(&mut self, now: u64) -> (u32, u64) {
        let level = self.level;
        let gap = if self.last_at == 0 { 0 } else { now.wrapping_sub(self.last_at).min(1 << 40) };
        self.bytes = self.bytes - self.bytes / 8 + weight(level);
        self.ticks = self.ticks - self.ticks / 8 + gap;
        self.last_at = now;
        if let Some(wanted) = (self.bytes * WANTED_GAP).checked_div(self.ticks) {
            self.level = (wanted / LEAST_WEIGHT).clamp(1, 1 << (LEVELS - 1)).ilog2();
        }
        // Uneven, so that a loop cannot stay in step with it.
        (level, weight(self.level) / 2 + self.random.below(weight(self.level)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_weights_add_up_to_the_bytes_and_samples_come_steadily_at_any_rate() {
        let (mut sampler, mut now, mut interval) = (Sampler::NEW, 1, Sampler::FIRST_INTERVAL);
        for ticks_per_byte in [2, 300, 20, 1] {
            let (began, mut bytes, mut weights) = (now, 0, 0);
            for _ in 0..20_000 {
                (now, bytes) = (now + interval * ticks_per_byte, bytes + interval);
                let level;
                (level, interval) = sampler.sample(now);
                weights += weight(level);
            }
            assert!(weights.abs_diff(bytes) < bytes / 50, "{weights} for {bytes}");
            assert!((WANTED_GAP / 3..WANTED_GAP * 2).contains(&((now - began) / 20_000)), "{ticks_per_byte}");
        }
    }
}
