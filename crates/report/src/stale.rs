//! What only `stale` findings carry.

use serde::{Deserialize, Serialize};

use crate::{Extra, Frame, is_default};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Pattern {
    /// The group grows and never frees.
    AlwaysLeaks,
    /// Most of the group is freed, but some blocks far outlive the rest.
    SometimesLeaks,
    /// Blocks sit unused for long and are freed late.
    Bloat,
    #[serde(untagged)]
    Other(String),
}

impl Pattern {
    /// The name in the JSON.
    pub fn name(&self) -> &str {
        match self {
            Self::AlwaysLeaks => "always-leaks",
            Self::SometimesLeaks => "sometimes-leaks",
            Self::Bloat => "bloat",
            Self::Other(name) => name,
        }
    }
}

/// A group's size at one moment.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Sample {
    /// The program's CPU time, which is the clock of all aging.
    pub seconds: f64,
    pub bytes: u64,
    /// The part of `bytes` known to be idle.
    #[serde(default)]
    pub idle_bytes: u64,
    #[serde(flatten)]
    pub extra: Extra,
}

/// One link of the chain that keeps stale blocks reachable.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RootStep {
    pub kind: RootKind,
    /// The name of the global.
    #[serde(default, skip_serializing_if = "is_default")]
    pub name: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub module: Option<String>,
    /// The thread whose stack, registers or thread-local storage it is.
    #[serde(default, skip_serializing_if = "is_default")]
    pub thread: Option<u32>,
    /// Where the pointer to the next step lies, from the start of the global (of the module, if unnamed) or block.
    #[serde(default, skip_serializing_if = "is_default")]
    pub offset: Option<u64>,
    /// The size of the block.
    #[serde(default, skip_serializing_if = "is_default")]
    pub size: Option<u64>,
    /// How many blocks of one site this step stands for, as in a linked list.
    #[serde(default, skip_serializing_if = "is_default")]
    pub count: Option<u64>,
    /// Where the block was allocated.
    #[serde(default, skip_serializing_if = "is_default")]
    pub allocated: Vec<Frame>,
    #[serde(flatten)]
    pub extra: Extra,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum RootKind {
    Global,
    /// A thread's stack, registers or thread-local storage.
    Stack,
    /// Memory that the program mapped itself.
    Mapping,
    #[default]
    Block,
    #[serde(untagged)]
    Other(String),
}
