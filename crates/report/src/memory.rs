//! Where a process's resident memory is.

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};

use serde::{Deserialize, Serialize};

use crate::{Extra, Frame, is_default};

/// The account of one process, when it was last seen alive.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Memory {
    pub pid: u32,
    #[serde(default, skip_serializing_if = "is_default")]
    pub program: Option<String>,
    /// For how long it had been watched, in wall time.
    #[serde(default)]
    pub seconds: f64,
    pub resident: u64,
    /// By [`Part::name`]. They add up to `resident`.
    #[serde(default)]
    pub parts: BTreeMap<String, u64>,
    /// Present when `resident` is still growing.
    #[serde(default, skip_serializing_if = "is_default")]
    pub bytes_per_second: Option<f64>,
    /// The bytes per second of the parts that are still growing.
    #[serde(default, skip_serializing_if = "is_default")]
    pub growing_parts: BTreeMap<String, f64>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub limit: Option<Limit>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub oom_killed: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub peak: Option<Peak>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub timeline: Option<Timeline>,
    #[serde(flatten)]
    pub extra: Extra,
}

impl Memory {
    pub fn new(pid: u32, parts: &Parts) -> Self {
        let named = Part::ALL.into_iter().map(|part| (part.name().to_owned(), parts[part]));
        Self { pid, resident: parts.total(), parts: named.collect(), ..Self::default() }
    }
}

/// The resident bytes of each [`Part`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Parts([u64; Part::ALL.len()]);

impl Parts {
    pub fn total(&self) -> u64 {
        self.0.iter().fold(0, |total, bytes| total.saturating_add(*bytes))
    }

    /// The parts are not all measured at one instant. What they lack is unknown, and an excess comes off the largest.
    pub fn fitted_to(mut self, resident: u64) -> Self {
        while let Some(excess @ 1..) = self.total().checked_sub(resident) {
            self.0.iter_mut().max().into_iter().for_each(|largest| *largest = largest.saturating_sub(excess));
        }
        self[Part::Unknown] += resident - self.total();
        self
    }
}

impl Index<Part> for Parts {
    type Output = u64;

    fn index(&self, part: Part) -> &u64 {
        &self.0[part as usize]
    }
}

impl IndexMut<Part> for Parts {
    fn index_mut(&mut self, part: Part) -> &mut u64 {
        &mut self.0[part as usize]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Part {
    HeapInUse,
    /// Freed blocks, the quarantine, and the slack around blocks.
    HeapFree,
    /// That of an allocator other than ours, as far as it is not known to be free.
    UnwatchedHeap,
    UnwatchedHeapFree,
    /// Where an interpreter keeps its small objects.
    Pools,
    Mappings,
    Stacks,
    /// Code, globals and mapped files.
    Files,
    Heapwarden,
    Unknown,
}

impl Part {
    pub const ALL: [Self; 10] = [
        Self::HeapInUse,
        Self::HeapFree,
        Self::UnwatchedHeap,
        Self::UnwatchedHeapFree,
        Self::Pools,
        Self::Mappings,
        Self::Stacks,
        Self::Files,
        Self::Heapwarden,
        Self::Unknown,
    ];

    /// The name in the JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::HeapInUse => "heap_in_use",
            Self::HeapFree => "heap_free",
            Self::UnwatchedHeap => "unwatched_heap",
            Self::UnwatchedHeapFree => "unwatched_heap_free",
            Self::Pools => "interpreter_pools",
            Self::Mappings => "mappings",
            Self::Stacks => "stacks",
            Self::Files => "files",
            Self::Heapwarden => "heapwarden",
            Self::Unknown => "unknown",
        }
    }

    pub fn label(self) -> &'static str {
        match self {
            Self::HeapInUse => "heap in use",
            Self::HeapFree => "free in the heap",
            Self::UnwatchedHeap => "heap not watched",
            Self::UnwatchedHeapFree => "free in that heap",
            Self::Pools => "interpreter's pools",
            other => other.name(),
        }
    }
}

/// The control group's limit that is nearest to being reached.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Limit {
    pub bytes: u64,
    /// By all its processes, without the page cache that the kernel can drop.
    #[serde(default)]
    pub used: u64,
    /// At the rate at which its watched processes grow.
    #[serde(default, skip_serializing_if = "is_default")]
    pub seconds_left: Option<f64>,
    #[serde(flatten)]
    pub extra: Extra,
}

/// The sample with the most resident memory.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Peak {
    pub resident: u64,
    /// Since watching began.
    #[serde(default)]
    pub seconds: f64,
    /// The sites that held the most then, largest first.
    #[serde(default, skip_serializing_if = "is_default")]
    pub holders: Vec<Holder>,
    #[serde(flatten)]
    pub extra: Extra,
}

/// Resident memory over time, in layers that add up to it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Timeline {
    /// Since watching began, oldest first.
    pub seconds: Vec<f64>,
    pub layers: Vec<Layer>,
    #[serde(flatten)]
    pub extra: Extra,
}

/// A cause, or the rest of a part.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Layer {
    pub name: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub growing: bool,
    /// One for each of [`Timeline::seconds`].
    pub bytes: Vec<u64>,
    #[serde(flatten)]
    pub extra: Extra,
}

/// The live blocks of one allocation site.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Holder {
    #[serde(default, skip_serializing_if = "is_default")]
    pub pid: Option<u32>,
    #[serde(default)]
    pub count: u64,
    pub bytes: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub allocated: Vec<Frame>,
    #[serde(flatten)]
    pub extra: Extra,
}
