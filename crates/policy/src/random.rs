//! A small seeded generator (SplitMix64), and the mixing that hashes share with it.

const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;

/// Folds one more word into a hash.
#[inline(always)]
pub fn mix(hash: u64, word: u64) -> u64 {
    let product = u128::from(hash ^ word ^ GOLDEN) * 0xbf58_476d_1ce4_e5b9;
    (product >> 64) as u64 ^ product as u64
}

pub struct Random(pub u64);

impl Random {
    pub fn word(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(GOLDEN);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ mixed >> 31
    }

    pub fn below(&mut self, bound: u64) -> u64 {
        ((u128::from(self.word()) * u128::from(bound)) >> 64) as u64
    }

    /// How many events to skip so that one in `rate` is picked, at no fixed period.
    pub fn gap(&mut self, rate: u64) -> u64 {
        self.below(rate.saturating_mul(2).saturating_sub(1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gaps_pick_one_event_in_the_rate() {
        let mut random = Random(1);
        assert!((0..100).all(|_| random.gap(1) == 0));
        let events: u64 = (0..200_000).map(|_| random.gap(50) + 1).sum();
        assert!((9_900_000..10_100_000).contains(&events), "{events}");
    }
}
