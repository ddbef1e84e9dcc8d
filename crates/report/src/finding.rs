//! One bug or leak.

use serde::{Deserialize, Serialize};

use crate::{Extra, Kind, Pattern, RootStep, Sample, Stacks, is_default};

/// One bug or leak, with its repeats folded in.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Finding {
    pub kind: Kind,
    /// The same across rebuilds, moved lines and address randomisation.
    #[serde(default, skip_serializing_if = "is_default")]
    pub fingerprint: Option<String>,
    /// The first process in which it was seen.
    #[serde(default, skip_serializing_if = "is_default")]
    pub pid: Option<u32>,
    /// The processes in which it was seen, when there are several.
    #[serde(default, skip_serializing_if = "is_default")]
    pub pids: Vec<u32>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub thread: Option<u32>,
    /// Blocks for `leak` and `stale`, otherwise occurrences.
    #[serde(default = "once")]
    pub count: u64,
    /// The total size of the blocks, for `leak` and `stale`.
    #[serde(default)]
    pub bytes: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub detected_by: Option<Detection>,
    /// The address that was accessed or freed.
    #[serde(default, skip_serializing_if = "is_default")]
    pub address: Option<u64>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub access: Option<Access>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub block: Option<Block>,
    /// The signal that this ended the process with.
    #[serde(default, skip_serializing_if = "is_default")]
    pub signal: Option<Signal>,
    /// What the address is, when no block explains it: "null pointer", "on a thread's stack".
    #[serde(default, skip_serializing_if = "is_default")]
    pub diagnosis: Option<String>,
    /// What an uninitialised value decided: "branch", "address" or "system call".
    #[serde(default, skip_serializing_if = "is_default")]
    pub used_for: Option<String>,
    /// The system call that was given the bad buffer or value.
    #[serde(default, skip_serializing_if = "is_default")]
    pub syscall: Option<String>,
    /// The value that a call should not have been given.
    #[serde(default, skip_serializing_if = "is_default")]
    pub argument: Option<Argument>,
    /// Under `check`: its place among the errors, by when each first happened.
    #[serde(default, skip_serializing_if = "is_default")]
    pub order: Option<u64>,
    /// Other errors of the same instruction or the same block.
    #[serde(default, skip_serializing_if = "is_default")]
    pub related: Vec<Finding>,
    /// The bytes of indirect leaks, from any site, that hang from the direct blocks.
    #[serde(default, skip_serializing_if = "is_default")]
    pub dependent_bytes: u64,
    /// Leaked blocks that no other leaked block points to.
    #[serde(default, skip_serializing_if = "is_default")]
    pub direct: Option<LeakShare>,
    /// Leaked blocks that only other leaked blocks point to.
    #[serde(default, skip_serializing_if = "is_default")]
    pub indirect: Option<LeakShare>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub pattern: Option<Pattern>,
    /// For how long, at least, the stale blocks have gone unused.
    #[serde(default, skip_serializing_if = "is_default")]
    pub idle_seconds: Option<f64>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub growth_bytes_per_second: Option<f64>,
    /// All live blocks of the stale group, those in use included.
    #[serde(default, skip_serializing_if = "is_default")]
    pub live: Option<LeakShare>,
    /// Why we believe it, a sentence each.
    #[serde(default, skip_serializing_if = "is_default")]
    pub evidence: Vec<String>,
    /// The group's size over time, oldest first.
    #[serde(default, skip_serializing_if = "is_default")]
    pub history: Vec<Sample>,
    /// What keeps the stale blocks reachable, from the root towards them.
    #[serde(default, skip_serializing_if = "is_default")]
    pub root_path: Vec<RootStep>,
    /// Present when `count` and `bytes` are statistical estimates.
    #[serde(default, skip_serializing_if = "is_default")]
    pub estimate: Option<Estimate>,
    /// The fault that `--inject` planted in this block.
    #[serde(default, skip_serializing_if = "is_default")]
    pub injected: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub notes: Vec<String>,
    /// How it compares with a baseline.
    #[serde(default, skip_serializing_if = "is_default")]
    pub change: Option<Change>,
    /// When it has grown: what its site amounted to in the baseline.
    #[serde(default, skip_serializing_if = "is_default")]
    pub was: Option<LeakShare>,
    /// In a merged report: how many reports had it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub reports: Option<u64>,
    /// In a merged report: the first few hosts that had it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub hosts: Vec<String>,
    #[serde(default)]
    pub stacks: Stacks,
    #[serde(flatten)]
    pub extra: Extra,
}

fn once() -> u64 {
    1
}

impl Finding {
    /// A finding that occurred once, with nothing else known.
    pub fn new(kind: Kind) -> Self {
        Self { kind, count: 1, ..Self::default() }
    }

    /// Whether a client request of the program's asked for the check or the scan that found it.
    pub fn was_requested(&self) -> bool {
        self.detected_by == Some(Detection::Request)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Change {
    New,
    Grown,
    #[serde(untagged)]
    Other(String),
}

/// The mechanism that saw it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Detection {
    Canary,
    Poison,
    GuardPage,
    Watchpoint,
    RefusedFree,
    Signal,
    Translator,
    Model,
    Scan,
    Aging,
    /// A check or a scan that the program asked for.
    Request,
    #[serde(untagged)]
    Other(String),
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Argument {
    /// "size", "alignment", "source" or "descriptor".
    pub name: String,
    pub value: i64,
    #[serde(flatten)]
    pub extra: Extra,
}

/// The faulty access.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Access {
    #[serde(rename = "type", default, skip_serializing_if = "is_default")]
    pub kind: Option<AccessType>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub size: Option<u64>,
    /// From the start of the block; negative before it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub offset: Option<i64>,
    #[serde(flatten)]
    pub extra: Extra,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum AccessType {
    Read,
    Write,
    Execute,
    Free,
    #[serde(untagged)]
    Other(String),
}

/// The block concerned.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Block {
    /// The size that the program asked for.
    #[serde(default, skip_serializing_if = "is_default")]
    pub size: Option<u64>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub address: Option<u64>,
    /// The family that allocated it: "malloc", "new" or "new[]".
    #[serde(default, skip_serializing_if = "is_default")]
    pub allocated_with: Option<String>,
    /// The family that released it: "free", "realloc", "delete" or "delete[]".
    #[serde(default, skip_serializing_if = "is_default")]
    pub released_with: Option<String>,
    /// It belongs to a pool that the program announced.
    #[serde(default, skip_serializing_if = "is_default")]
    pub pool: bool,
    #[serde(flatten)]
    pub extra: Extra,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Signal {
    pub number: i32,
    /// For example "SIGSEGV".
    #[serde(default, skip_serializing_if = "is_default")]
    pub name: Option<String>,
    #[serde(flatten)]
    pub extra: Extra,
}

/// A number of blocks and their total size.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LeakShare {
    pub count: u64,
    pub bytes: u64,
    #[serde(flatten)]
    pub extra: Extra,
}

impl LeakShare {
    pub fn new(count: u64, bytes: u64) -> Self {
        Self { count, bytes, extra: Extra::new() }
    }
}

/// With probability `confidence` (0 to 1), the true number of blocks is within `low..=high`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Estimate {
    pub confidence: f64,
    pub low: u64,
    pub high: u64,
    #[serde(flatten)]
    pub extra: Extra,
}
