//! The settings that the runtime reads once, at start, written as `name=value,name=value`.

use core::fmt;

use crate::MAX_FRAMES;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GuardMode {
    /// No sampling. Escalated and requested sites are still guarded.
    Off,
    Sample,
    All,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnError {
    Continue,
    Halt,
    Pause,
}

/// A set of optional kernel features.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Features(pub u32);

impl Features {
    pub const GUARD_REGIONS: Self = Self(1);
    pub const WATCHPOINTS: Self = Self(2);
    /// `MADV_COLD` and smaps, without which nothing is ever proven stale.
    pub const PAGE_AGING: Self = Self(4);
    pub const HUGE_PAGES: Self = Self(8);
    /// Shared aliases, for compaction.
    pub const PAGE_MERGING: Self = Self(16);
    pub const NAMES: [(&str, Self); 5] = [
        ("guard-regions", Self::GUARD_REGIONS),
        ("watchpoints", Self::WATCHPOINTS),
        ("page-aging", Self::PAGE_AGING),
        ("huge-pages", Self::HUGE_PAGES),
        ("page-merging", Self::PAGE_MERGING),
    ];

    pub const fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }
}

/// Between the members of a setting that is a list.
pub const LIST_SEPARATOR: &str = "\x1f";

/// The pointers into a block that count as pointers to it, when possibly lost blocks are looked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Heuristics(pub u8);

impl Heuristics {
    pub const STD_STRING: Self = Self(1);
    pub const LENGTH_64: Self = Self(2);
    pub const NEW_ARRAY: Self = Self(4);
    pub const MULTIPLE_INHERITANCE: Self = Self(8);
    pub const ALL: Self = Self(15);

    pub const fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Options {
    /// From 1 to [`MAX_FRAMES`].
    pub frames: usize,
    pub on_error: OnError,
    pub guard: GuardMode,
    /// About one allocation in this many is guarded, besides the first ones of rare sites.
    pub guard_rate: u64,
    /// Bytes that guarded blocks may hold. Zero picks a default for the mode.
    pub guard_budget: u64,
    /// Ask the monitor whether to guard each new site.
    pub ask_guard: bool,
    /// None draws a new one in each process.
    pub seed: Option<u64>,
    pub lean: bool,
    /// Lay sparse pages over one another, which a child that is made behind libc's back would share.
    pub merge_pages: bool,
    /// Leave the program with the allocator that it has built in or, under `attach`, with any.
    pub keep_allocator: bool,
    /// In the process's CPU time. Zero turns aging off.
    pub stale_after_millis: u64,
    pub disabled: Features,
}

impl Options {
    pub const DEFAULT: Self = Self {
        frames: 8,
        on_error: OnError::Continue,
        guard: GuardMode::Sample,
        guard_rate: 50_000,
        guard_budget: 0,
        ask_guard: false,
        seed: None,
        lean: false,
        merge_pages: false,
        keep_allocator: false,
        stale_after_millis: 60_000,
        disabled: Features(0),
    };

    pub fn may_use(&self, feature: Features) -> bool {
        !self.disabled.contains(feature)
    }

    /// Skips what it does not know, so that `check` and `model` can add settings of their own.
    pub fn parse(text: &str) -> Self {
        let mut options = Self::DEFAULT;
        for (name, value) in text.split(',').filter_map(|setting| setting.split_once('=')) {
            match (name, value, value.parse::<u64>()) {
                ("frames", _, Ok(frames)) => options.frames = (frames as usize).clamp(1, MAX_FRAMES),
                ("on-error", "halt", _) => options.on_error = OnError::Halt,
                ("on-error", "pause", _) => options.on_error = OnError::Pause,
                ("guard", "off", _) => options.guard = GuardMode::Off,
                ("guard", "all", _) => options.guard = GuardMode::All,
                ("guard-rate", _, Ok(rate)) => options.guard_rate = rate.max(1),
                ("guard-budget", _, Ok(bytes)) => options.guard_budget = bytes,
                ("ask-guard", _, Ok(ask)) => options.ask_guard = ask != 0,
                ("seed", _, Ok(seed)) => options.seed = Some(seed),
                ("lean", _, Ok(lean)) => options.lean = lean != 0,
                ("merge-pages", _, Ok(merge)) => options.merge_pages = merge != 0,
                ("keep-allocator", _, Ok(keep)) => options.keep_allocator = keep != 0,
                ("stale-after-ms", _, Ok(millis)) => options.stale_after_millis = millis,
                ("disabled", _, Ok(bits)) => options.disabled = Features(bits as u32),
                _ => {}
            }
        }
        options
    }
}

impl fmt::Display for Options {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let on_error = match self.on_error {
            OnError::Continue => "continue",
            OnError::Halt => "halt",
            OnError::Pause => "pause",
        };
        let guard = match self.guard {
            GuardMode::Off => "off",
            GuardMode::Sample => "sample",
            GuardMode::All => "all",
        };
        write!(out, "frames={},on-error={on_error},guard={guard}", self.frames)?;
        write!(out, ",guard-rate={},guard-budget={}", self.guard_rate, self.guard_budget)?;
        write!(out, ",ask-guard={},lean={}", u8::from(self.ask_guard), u8::from(self.lean))?;
        write!(out, ",merge-pages={},keep-allocator={}", u8::from(self.merge_pages), u8::from(self.keep_allocator))?;
        write!(out, ",stale-after-ms={},disabled={}", self.stale_after_millis, self.disabled.0)?;
        self.seed.map_or(Ok(()), |seed| write!(out, ",seed={seed}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_setting_survives_the_environment() {
        let options = Options {
            frames: 20,
            on_error: OnError::Pause,
            guard: GuardMode::All,
            guard_rate: 7,
            guard_budget: 1 << 33,
            ask_guard: true,
            seed: Some(0),
            lean: true,
            merge_pages: true,
            keep_allocator: true,
            stale_after_millis: 5,
            disabled: Features::WATCHPOINTS,
        };
        assert_eq!(Options::parse(&format!("{options},unknown=1")), options);
        assert_eq!(Options::parse(&Options::DEFAULT.to_string()), Options::DEFAULT);
    }
}
