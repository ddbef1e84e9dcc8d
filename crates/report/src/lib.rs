//! The one stored report that every output renders from. `docs/reports.md` describes the format.
//!
//! What is unknown is left out, and fields that this version does not know survive a round trip in `extra`.

mod cause;
mod compare;
mod coverage;
pub mod describe;
mod escape;
mod finding;
mod fingerprint;
mod frame;
mod gap_record;
mod gaps;
mod growth;
mod growth_folding;
pub mod growth_words;
mod kind;
mod load;
mod memory;
mod merge;
pub mod outline;
mod related;
mod report;
mod save;
mod site;
pub mod source;
mod stale;
pub mod text;
pub mod units;

pub use cause::{Effect, Meaning};
pub use coverage::{Coverage, FailOn};
pub use finding::{Access, AccessType, Argument, Block, Change, Detection, Estimate, Finding, LeakShare, Signal};
pub use fingerprint::stable_hash;
pub use frame::{Frame, Stacks};
pub use gap_record::GapRecord;
pub use growth::{Growth, Resource, Usage};
pub use heapwarden_protocol::Gap;
pub use kind::Kind;
pub use load::{LoadError, MAX_REPORT_BYTES, decode_text, read_limited};
pub use memory::{Holder, Layer, Limit, Memory, Part, Parts, Peak, Timeline};
pub use merge::Merger;
pub use related::Grouping;
pub use report::{Aging, Exit, Loss, Merged, Process, Report, Suppressed};
pub use save::{check_writable, host_name, report_path, write_atomically};
pub use stale::{Pattern, RootKind, RootStep, Sample};

/// The newest report format that this version reads, and the one that it writes.
pub const FORMAT: u32 = 1;

/// Fields that this version does not know.
pub type Extra = serde_json::Map<String, serde_json::Value>;

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
