//! When the idle blocks of one site are worth a finding, and what to call it. `run` and `check` gather their evidence
//! in different ways, and both judge it here.

use crate::suspicion::Pattern;

/// Less is not worth a reader's time.
const LEAST_BYTES: u64 = 4096;
/// Nor is one buffer kept in reserve, such as the C++ library's for exceptions.
const LEAST_LONE_BYTES: u64 = 1 << 20;

/// What is known of one site's blocks. Times are in milliseconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Evidence {
    /// Reachable now, idle or not.
    pub live_blocks: u64,
    /// Reachable now, and proven idle for `--stale-after`.
    pub stale_bytes: u64,
    /// Proven idle for as long, and then freed.
    pub freed_late_blocks: u64,
    pub freed_late_bytes: u64,
    pub longest_idle: u64,
    pub is_growing: bool,
    /// Of a block that was freed while still in use; none if there was no such block.
    pub longest_life: Option<u64>,
}

impl Evidence {
    /// None if there is nothing to report.
    pub fn verdict(&self) -> Option<Pattern> {
        let least = if self.live_blocks + self.freed_late_blocks == 1 { LEAST_LONE_BYTES } else { LEAST_BYTES };
        (self.stale_bytes + self.freed_late_bytes >= least).then(|| self.pattern())
    }

    fn pattern(&self) -> Pattern {
        match self.longest_life {
            _ if self.freed_late_bytes > self.stale_bytes => Pattern::Bloat,
            None if self.is_growing => Pattern::AlwaysLeaks,
            Some(life) if self.is_growing || self.longest_idle > life.saturating_mul(2) => Pattern::SometimesLeaks,
            _ => Pattern::Bloat,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_idle_buffer_is_a_reserve_until_it_is_large() {
        let lone = |stale_bytes| Evidence { live_blocks: 1, stale_bytes, ..Evidence::default() }.verdict();
        assert_eq!((lone(72_704), lone(1 << 20)), (None, Some(Pattern::Bloat)));
    }

    #[test]
    fn growth_and_frees_choose_the_pattern() {
        let growing = Evidence { live_blocks: 9, stale_bytes: 9000, is_growing: true, ..Evidence::default() };
        assert_eq!(growing.verdict(), Some(Pattern::AlwaysLeaks));
        assert_eq!(Evidence { longest_life: Some(5), ..growing }.verdict(), Some(Pattern::SometimesLeaks));
        assert_eq!(Evidence { freed_late_bytes: 9001, ..growing }.verdict(), Some(Pattern::Bloat));
        assert_eq!(Evidence { stale_bytes: 4095, ..growing }.verdict(), None);
    }
}
