//! Bell's decoding (Bond and McKinley, ASPLOS 2006).
//!
//! A site matches the bit of every block that it allocated and of half of the others, so among `n` blocks with `m`
//! matches it allocated about `2m - n`.

/// The accepted chance that any of the candidates is named by luck alone, as a power of two.
const DOUBT_BITS: u64 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Decoded {
    pub blocks: u64,
    /// A 95% interval for `blocks`.
    pub low: u64,
    pub high: u64,
    pub confidence_ppm: u32,
}

/// Judges one of `candidates` sites, which matched `matches` of `sampled` blocks out of `total`.
pub fn decode(matches: u64, sampled: u64, total: u64, candidates: u64) -> Option<Decoded> {
    let own = (2 * matches).checked_sub(sampled).filter(|&own| own > 0)?;
    // How many halvings unlikely the matches are by luck: exact if all match, else Hoeffding's exp(-own²/2n).
    let surprise = if matches == sampled { sampled } else { own * own * 72 / (100 * sampled) };
    let doubt =
        surprise.checked_sub(candidates.next_power_of_two().ilog2().into()).filter(|&bits| bits >= DOUBT_BITS)?;
    // The other blocks' matches vary; so does the site's share of a sample.
    let variance = (sampled - own) + if sampled < total { own * (sampled - own) / sampled } else { 0 };
    let margin = (4 * variance).isqrt();
    let scale = |count: u64| count.min(sampled) * total / sampled;
    Some(Decoded {
        blocks: scale(own),
        low: scale(own.saturating_sub(margin)),
        high: scale(own + margin),
        confidence_ppm: 999_999 - (1_000_000 >> doubt.min(31)),
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::Random;

    fn matches_by_luck(random: &mut Random, blocks: u64) -> u64 {
        (0..blocks).map(|_| random.below(2)).sum()
    }

    #[test]
    fn the_interval_holds_the_true_count_nineteen_times_in_twenty() {
        let mut random = Random(7);
        let held = (0..400).filter(|_| {
            let decoded = decode(600 + matches_by_luck(&mut random, 1400), 2000, 2000, 100).unwrap();
            (decoded.low..=decoded.high).contains(&600)
        });
        assert!((368..400).contains(&held.count()));
    }

    #[test]
    fn an_innocent_site_is_not_named() {
        let mut random = Random(8);
        assert!((0..5000).all(|trial| {
            let blocks = 1 + trial % 300;
            decode(matches_by_luck(&mut random, blocks), blocks, blocks, 5000).is_none()
        }));
    }

    #[test]
    fn too_few_blocks_prove_nothing() {
        assert_eq!(decode(12, 12, 12, 8), None);
        assert_eq!(decode(13, 13, 13, 8).map(|decoded| (decoded.low, decoded.high)), Some((13, 13)));
    }
}
