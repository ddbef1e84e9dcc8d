//! The kinds of finding.

use serde::{Deserialize, Serialize};

/// What went wrong, the gravest first.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    UseAfterFree,
    Overflow,
    Underflow,
    DoubleFree,
    InvalidFree,
    /// A bad access that no heap block explains.
    WildAccess,
    /// A fatal signal that is not a bad access.
    Crash,
    Uninitialized,
    /// A copy between ranges that overlap, by a function that forbids that.
    Overlap,
    /// A size or an alignment that cannot be meant, or that is not the block's.
    BadSize,
    MismatchedFree,
    DoubleClose,
    DescriptorLeak,
    /// Unreachable blocks.
    #[default]
    Leak,
    /// Blocks that only pointers into their middle lead to.
    PossiblyLost,
    /// Reachable but unused blocks.
    Stale,
    /// Blocks that were still in use at the end.
    Reachable,
    /// A kind that a later version added.
    #[serde(untagged)]
    Other(String),
}

impl Kind {
    /// The kinds that this version knows.
    pub const ALL: [Self; 17] = [
        Self::UseAfterFree,
        Self::Overflow,
        Self::Underflow,
        Self::DoubleFree,
        Self::InvalidFree,
        Self::WildAccess,
        Self::Crash,
        Self::Uninitialized,
        Self::Overlap,
        Self::BadSize,
        Self::MismatchedFree,
        Self::DoubleClose,
        Self::DescriptorLeak,
        Self::Leak,
        Self::PossiblyLost,
        Self::Stale,
        Self::Reachable,
    ];

    /// The name in the JSON.
    pub fn name(&self) -> &str {
        match self {
            Self::UseAfterFree => "use-after-free",
            Self::Overflow => "overflow",
            Self::Underflow => "underflow",
            Self::DoubleFree => "double-free",
            Self::InvalidFree => "invalid-free",
            Self::WildAccess => "wild-access",
            Self::Crash => "crash",
            Self::Uninitialized => "uninitialized",
            Self::MismatchedFree => "mismatched-free",
            Self::Overlap => "overlap",
            Self::BadSize => "bad-size",
            Self::DoubleClose => "double-close",
            Self::DescriptorLeak => "descriptor-leak",
            Self::Leak => "leak",
            Self::PossiblyLost => "possibly-lost",
            Self::Reachable => "reachable",
            Self::Stale => "stale",
            Self::Other(name) => name,
        }
    }

    /// Whether `count` and `bytes` measure blocks, not occurrences.
    pub fn is_waste(&self) -> bool {
        matches!(self, Self::Leak | Self::PossiblyLost | Self::Stale | Self::Reachable)
    }

    /// Whether it may well be meant, so that no run fails for it unless a flag says so.
    pub fn is_warning(&self) -> bool {
        matches!(self, Self::Stale | Self::Reachable)
    }
}
