//! A survey that a large allocation sets off sees a buffer that is being copied twice. Were that the only kind that
//! the pace allowed, the ledger would never show the level in between.

const LEAST_RISE: usize = 256 << 10;

/// In bytes of the heap's spans.
pub struct Spikes {
    last_seen: usize,
    /// Half-way down the rise on which the last survey was taken; zero if there was none.
    over_below: usize,
}

impl Spikes {
    pub const NEW: Self = Self { last_seen: 0, over_below: 0 };

    /// A survey on top of a rise earns one more, out of turn, when that has come down.
    pub fn wants_survey(&mut self, bytes: usize, is_due: impl FnOnce() -> bool) -> bool {
        let rise = bytes.saturating_sub(core::mem::replace(&mut self.last_seen, bytes));
        let is_wanted = bytes < self.over_below || is_due();
        if is_wanted {
            self.over_below = if rise >= LEAST_RISE { bytes - rise / 2 } else { 0 };
        }
        is_wanted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_survey_during_a_copy_is_followed_by_one_after_it_and_no_more() {
        let mut spikes = Spikes::NEW;
        let (mebibytes, due_at) = ([4, 6, 8, 6, 4, 6, 4], 1);
        let wanted: [bool; 7] = core::array::from_fn(|at| spikes.wants_survey(mebibytes[at] << 20, || at == due_at));
        assert_eq!(wanted, [false, true, false, false, true, false, false]);
    }
}
