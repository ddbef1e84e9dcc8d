//! What is still growing. It is a measurement and not a verdict, since a cache may be meant to grow.

use serde::{Deserialize, Serialize};

use crate::{Change, Extra, Frame, Holder, LeakShare, RootStep, Stacks, is_default};

/// One cause of growth. Its rates are per second of wall time.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Growth {
    #[serde(default, skip_serializing_if = "is_default")]
    pub pid: Option<u32>,
    /// The processes in which it grows, when there are several.
    #[serde(default, skip_serializing_if = "is_default")]
    pub pids: Vec<u32>,
    pub what: Resource,
    #[serde(rename = "use", default)]
    pub usage: Usage,
    /// Of large blocks and mappings, only the resident pages count.
    #[serde(default)]
    pub bytes: u64,
    /// Blocks, mappings, threads or descriptors.
    #[serde(default)]
    pub count: u64,
    #[serde(default)]
    pub bytes_per_second: f64,
    #[serde(default)]
    pub count_per_second: f64,
    /// For how long, at least, it has been growing.
    #[serde(default)]
    pub seconds: f64,
    /// For how long, at least, its idle part has not been touched.
    #[serde(default, skip_serializing_if = "is_default")]
    pub idle_seconds: Option<f64>,
    /// Most of it is an interpreter's small objects, which are estimated from samples.
    #[serde(default, skip_serializing_if = "is_default")]
    pub sampled: bool,
    /// What mappings most likely hold: "the JavaScript heap".
    #[serde(default, skip_serializing_if = "is_default")]
    pub holds: Option<String>,
    /// What keeps it reachable, from the root towards it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub root_path: Vec<RootStep>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub fingerprint: Option<String>,
    /// How it compares with a baseline.
    #[serde(default, skip_serializing_if = "is_default")]
    pub change: Option<Change>,
    /// When it has grown since the baseline: what it amounted to there.
    #[serde(default, skip_serializing_if = "is_default")]
    pub was: Option<LeakShare>,
    /// In a merged report: how many reports had it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub reports: Option<u64>,
    /// The stack from the frame that its sites share outwards, without the wrappers below that.
    #[serde(default, skip_serializing_if = "is_default")]
    pub cause: Vec<Frame>,
    /// `allocated` is the stack of the site that grows fastest, leaving out any whose line would mislead.
    #[serde(default)]
    pub stacks: Stacks,
    /// The largest of its sites, when it has several.
    #[serde(default, skip_serializing_if = "is_default")]
    pub sites: Vec<Holder>,
    #[serde(flatten)]
    pub extra: Extra,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Resource {
    #[default]
    Heap,
    /// From `mmap`, `mremap` or `brk`.
    Mapping,
    /// Threads that were neither joined nor detached.
    Thread,
    Descriptor,
    #[serde(untagged)]
    Other(String),
}

impl Resource {
    /// The name in the JSON.
    pub fn name(&self) -> &str {
        match self {
            Self::Heap => "heap",
            Self::Mapping => "mapping",
            Self::Thread => "thread",
            Self::Descriptor => "descriptor",
            Self::Other(name) => name,
        }
    }

    /// Whether it is their number that runs out, rather than memory.
    pub fn is_counted(&self) -> bool {
        matches!(self, Self::Thread | Self::Descriptor)
    }
}

/// What the program does with most of the memory.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Usage {
    /// Nothing points to it.
    Lost,
    Idle,
    InUse,
    #[default]
    Unknown,
    #[serde(untagged)]
    Other(String),
}

impl Usage {
    /// The name in the JSON.
    pub fn name(&self) -> &str {
        match self {
            Self::Lost => "lost",
            Self::Idle => "idle",
            Self::InUse => "in-use",
            Self::Unknown => "unknown",
            Self::Other(name) => name,
        }
    }
}

impl Growth {
    pub fn cause_stack(&self) -> &[Frame] {
        if self.cause.is_empty() { &self.stacks.allocated } else { &self.cause }
    }

    /// The frame that it is named after.
    pub fn culprit(&self) -> Option<&Frame> {
        Frame::first_of_user(self.cause_stack()).map(|index| &self.cause_stack()[index])
    }

    /// Its bytes, or for threads and descriptors their number.
    pub fn amount(&self) -> u64 {
        if self.what.is_counted() { self.count } else { self.bytes }
    }

    /// Whether blocks with this stack are part of it.
    pub fn includes(&self, allocated: &[Frame]) -> bool {
        let culprit = self.culprit();
        allocated.iter().any(|frame| frame.is_same_place(culprit))
            || self.sites.iter().any(|site| site.allocated == allocated)
    }
}
