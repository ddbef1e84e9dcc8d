//! Holds the cost of watching pages between 0.5% and 1.5% of CPU time, as Hound does (Novark, Berger and Zorn,
//! PLDI 2009), by the length of the inactive list: the spans that are being watched.

pub const LEAST_WATCHES: usize = 512;
pub const MOST_WATCHES: usize = 4096;
/// Rounds in one `stale_after`, when they are cheap enough.
const ROUNDS: u64 = 8;

pub struct Budget {
    pub watches: usize,
}

impl Budget {
    pub const INITIAL: Self = Self { watches: 1024 };

    pub fn usual_interval(stale_after_micros: u64) -> u64 {
        stale_after_micros / ROUNDS
    }

    /// Adapts to a round's cost, and returns the CPU time until the next. Part of the cost follows the size of the
    /// process and not of the list, so rounds are also spaced out when even the shortest list costs too much.
    pub fn after_round(&mut self, cost_micros: u64, stale_after_micros: u64) -> u64 {
        let interval = Self::usual_interval(stale_after_micros);
        if cost_micros * 1000 > interval * 15 {
            self.watches -= self.watches / 8;
        } else if cost_micros * 1000 < interval * 5 {
            self.watches += self.watches / 4;
        }
        self.watches = self.watches.clamp(LEAST_WATCHES, MOST_WATCHES);
        interval.max(cost_micros * 1000 / 15)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of CPU time, in thousandths, and the list's length, once settled.
    fn settle(fixed_cost: u64, cost_per_watch: u64) -> (u64, usize) {
        let (mut budget, mut share) = (Budget::INITIAL, 0);
        for _ in 0..100 {
            let cost = fixed_cost + cost_per_watch * budget.watches as u64;
            share = cost * 1000 / budget.after_round(cost, 8_000_000);
        }
        (share, budget.watches)
    }

    #[test]
    fn the_list_settles_where_the_cost_is_within_bounds() {
        for cost_per_watch in [2, 5, 20, 60] {
            assert!((5..=15).contains(&settle(1000, cost_per_watch).0), "{cost_per_watch}");
        }
        assert!(settle(1000, 2).1 > Budget::INITIAL.watches && settle(1000, 60).1 < Budget::INITIAL.watches);
    }

    #[test]
    fn a_huge_process_gets_fewer_rounds() {
        assert_eq!(settle(500_000, 5), (15, LEAST_WATCHES));
    }
}
