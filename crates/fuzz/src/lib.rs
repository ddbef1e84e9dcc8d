//! Seeded fuzzing as ordinary tests: quick by default, and as long as `HEAPWARDEN_FUZZ_SECONDS` says.
#![forbid(unsafe_code)]

use std::time::{Duration, Instant};

pub use fastrand::Rng;

/// Calls `round` with the seeds from 0 to `rounds`, and with further ones until the seconds are over.
pub fn fuzz(rounds: u64, mut round: impl FnMut(&mut Rng)) {
    let seconds = std::env::var("HEAPWARDEN_FUZZ_SECONDS").ok();
    let seconds = seconds.map_or(0, |text| text.parse().expect("HEAPWARDEN_FUZZ_SECONDS is a whole number"));
    let end = Instant::now() + Duration::from_secs(seconds);
    for seed in (0..).take_while(|&seed| seed < rounds || Instant::now() < end) {
        let _on_failure = NameSeed(seed);
        round(&mut Rng::with_seed(seed));
    }
}

struct NameSeed(u64);

impl Drop for NameSeed {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the failing seed is {}", self.0);
        }
    }
}

/// A word that is often at the edge of a range.
pub fn word(random: &mut Rng) -> u64 {
    let power = 1u64 << random.u32(..64);
    [0, u64::MAX, u32::MAX.into(), power, power - 1, random.u64(..20), random.u64(..)][random.usize(..7)]
}

/// `sample` with a few bytes changed, and its length and offsets as they were.
pub fn overwrite(random: &mut Rng, sample: &[u8]) -> Vec<u8> {
    let mut bytes = sample.to_vec();
    for _ in 0..random.usize(1..5) {
        let (at, width) = (random.usize(..=bytes.len()), 1 << random.u32(..4));
        bytes[at..].iter_mut().zip(word(random).to_le_bytes()).take(width).for_each(|(byte, new)| *byte = new);
    }
    bytes
}

/// `sample` with a few pieces dropped, repeated, overwritten, or replaced by a number or one of `tokens`.
pub fn mutate(random: &mut Rng, sample: &[u8], tokens: &[&str]) -> Vec<u8> {
    let mut bytes = sample.to_vec();
    for _ in 0..random.usize(1..4) {
        let mut piece = || {
            let start = random.usize(..=bytes.len());
            start..bytes.len().min(start + random.usize(..40))
        };
        let (replaced, copied) = (piece(), piece());
        let new = match random.u8(..6) {
            0 => Vec::new(),
            1 => bytes[copied].to_vec(),
            2 => overwrite(random, &bytes[replaced.clone()]),
            3 => word(random).to_string().into_bytes(),
            4 => format!("{:x}", word(random)).into_bytes(),
            _ => random.choice(tokens).map_or(Vec::new(), |token| token.as_bytes().to_vec()),
        };
        bytes.splice(replaced, new);
    }
    bytes
}
