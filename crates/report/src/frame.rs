//! Call stacks.

use serde::{Deserialize, Serialize};

use crate::{Extra, is_default};

/// One function activation. Inlined calls are frames of their own, with the module and offset of their host.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Frame {
    /// The demangled name.
    #[serde(default, skip_serializing_if = "is_default")]
    pub function: Option<String>,
    /// The name in the symbol table, where it differs from `function`. Valgrind's suppressions match this one.
    #[serde(default, skip_serializing_if = "is_default")]
    pub symbol: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub file: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub line: Option<u32>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub column: Option<u32>,
    /// The path of the executable or library.
    #[serde(default, skip_serializing_if = "is_default")]
    pub module: Option<String>,
    /// An address inside the instruction, as the module's ELF file counts it: what `addr2line -e MODULE` takes.
    #[serde(default, skip_serializing_if = "is_default")]
    pub offset: Option<u64>,
    /// The module's GNU build id, in hexadecimal.
    #[serde(default, skip_serializing_if = "is_default")]
    pub build_id: Option<String>,
    /// This function was inlined into the next frame.
    #[serde(default, skip_serializing_if = "is_default")]
    pub inlined: bool,
    #[serde(flatten)]
    pub extra: Extra,
}

/// The stacks of a finding, each innermost first and without heapwarden's own frames.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Stacks {
    /// The faulty access or call itself.
    #[serde(default, skip_serializing_if = "is_default")]
    pub at: Vec<Frame>,
    /// Where earlier damage was noticed, when the faulty access was not seen.
    #[serde(default, skip_serializing_if = "is_default")]
    pub noticed: Vec<Frame>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub allocated: Vec<Frame>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub freed: Vec<Frame>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub last_used: Vec<Frame>,
    #[serde(flatten)]
    pub extra: Extra,
}

impl Stacks {
    /// Every stack that has frames, with its name in the JSON.
    pub fn named(&self) -> impl Iterator<Item = (&'static str, &[Frame])> {
        [
            ("at", &self.at),
            ("noticed", &self.noticed),
            ("freed", &self.freed),
            ("allocated", &self.allocated),
            ("last_used", &self.last_used),
        ]
        .into_iter()
        .filter(|(_, frames)| !frames.is_empty())
        .map(|(name, frames)| (name, frames.as_slice()))
    }

    /// Every stack, for rewriting.
    pub fn all_mut(&mut self) -> [&mut Vec<Frame>; 5] {
        [&mut self.at, &mut self.noticed, &mut self.freed, &mut self.allocated, &mut self.last_used]
    }
}
