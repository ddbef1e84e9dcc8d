//! The report as a whole: the findings, and what was and was not watched.

use serde::{Deserialize, Serialize};

use crate::{Extra, FORMAT, Finding, GapRecord, Growth, Holder, LeakShare, Memory, is_default};

/// `Report::default()` is an empty report of the current format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub format: u32,
    /// The version of heapwarden that wrote it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub version: Option<String>,
    /// "run", "check" or "model".
    #[serde(default, skip_serializing_if = "is_default")]
    pub mode: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub command: Vec<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub host: Option<String>,
    /// The working directory, against which relative source paths resolve.
    #[serde(default, skip_serializing_if = "is_default")]
    pub directory: Option<String>,
    /// In seconds since 1970.
    #[serde(default, skip_serializing_if = "is_default")]
    pub started: Option<f64>,
    /// When the program ended or the snapshot was taken, in seconds since 1970.
    #[serde(default, skip_serializing_if = "is_default")]
    pub ended: Option<f64>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub exit: Option<Exit>,
    /// Taken while the program was still running.
    #[serde(default, skip_serializing_if = "is_default")]
    pub snapshot: bool,
    /// Saved in case the monitor is killed. Whoever reads it may well be too late to ask the processes.
    #[serde(default, skip_serializing_if = "is_default")]
    pub interim: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub processes: Vec<Process>,
    /// The optional kernel features that were used.
    #[serde(default, skip_serializing_if = "is_default")]
    pub features: Vec<String>,
    /// Written by [`Report::add_gap`] and read by [`Report::gap_list`].
    #[serde(rename = "gaps", default, skip_serializing_if = "is_default")]
    pub recorded_gaps: Vec<GapRecord>,
    /// What we failed to see or record. A report with losses is never called clean.
    #[serde(default, skip_serializing_if = "is_default")]
    pub losses: Vec<Loss>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub notes: Vec<String>,
    pub findings: Vec<Finding>,
    /// The causes that are still growing, the fastest first.
    #[serde(default, skip_serializing_if = "is_default")]
    pub growth: Vec<Growth>,
    /// The account of each process's resident memory.
    #[serde(default, skip_serializing_if = "is_default")]
    pub memory: Vec<Memory>,
    /// The sites that held the most memory, largest first.
    #[serde(default, skip_serializing_if = "is_default")]
    pub holders: Vec<Holder>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub aging: Option<Aging>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub suppressed: Vec<Suppressed>,
    /// How many findings `--baseline` left out because they were known.
    #[serde(default, skip_serializing_if = "is_default")]
    pub known: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub merged: Option<Merged>,
    /// From `heapwarden diff`: the old findings that are gone.
    #[serde(default, skip_serializing_if = "is_default")]
    pub fixed: Vec<Finding>,
    /// Statistics of `heapwarden check`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub check: Option<serde_json::Value>,
    /// Statistics of `heapwarden model`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub model: Option<serde_json::Value>,
    #[serde(flatten)]
    pub extra: Extra,
}

impl Default for Report {
    fn default() -> Self {
        Self {
            format: FORMAT,
            version: None,
            mode: None,
            command: Vec::new(),
            host: None,
            directory: None,
            started: None,
            ended: None,
            exit: None,
            snapshot: false,
            interim: false,
            processes: Vec::new(),
            features: Vec::new(),
            recorded_gaps: Vec::new(),
            losses: Vec::new(),
            notes: Vec::new(),
            findings: Vec::new(),
            growth: Vec::new(),
            memory: Vec::new(),
            holders: Vec::new(),
            aging: None,
            suppressed: Vec::new(),
            known: 0,
            merged: None,
            fixed: Vec::new(),
            check: None,
            model: None,
            extra: Extra::new(),
        }
    }
}

/// How a process ended: with a code, or by a signal.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Exit {
    #[serde(default, skip_serializing_if = "is_default")]
    pub code: Option<i32>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub signal: Option<i32>,
    #[serde(flatten)]
    pub extra: Extra,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Process {
    pub pid: u32,
    #[serde(default, skip_serializing_if = "is_default")]
    pub parent: Option<u32>,
    /// The path of its executable.
    #[serde(default, skip_serializing_if = "is_default")]
    pub program: Option<String>,
    pub watched: bool,
    /// Why it was not watched: "it is statically linked".
    #[serde(default, skip_serializing_if = "is_default")]
    pub reason: Option<String>,
    /// Whether its heap was scanned for unreachable blocks.
    #[serde(default)]
    pub leak_scan: bool,
    /// Why no scan ran although one was due: "it was killed by SIGKILL". Absent when none was due, as after exec.
    #[serde(default, skip_serializing_if = "is_default")]
    pub no_scan_reason: Option<String>,
    /// The gap that either reason stands for.
    #[serde(default, skip_serializing_if = "is_default")]
    pub cause: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub exit: Option<Exit>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub allocations: Option<u64>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub live_bytes: Option<u64>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub live_blocks: Option<u64>,
    /// All that it ever allocated, if that was counted.
    #[serde(default, skip_serializing_if = "is_default")]
    pub allocated: Option<LeakShare>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub peak_bytes: Option<u64>,
    #[serde(flatten)]
    pub extra: Extra,
}

/// Something that we failed to see or record.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Loss {
    /// For example "errors dropped because the message ring was full".
    pub what: String,
    /// The gap that it stands for.
    #[serde(default, skip_serializing_if = "is_default")]
    pub cause: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub count: Option<u64>,
    #[serde(flatten)]
    pub extra: Extra,
}

/// What the search for stale memory did.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Aging {
    #[serde(default, skip_serializing_if = "is_default")]
    pub stale_after_seconds: Option<f64>,
    /// Groups that the statistics suspected.
    #[serde(default, skip_serializing_if = "is_default")]
    pub suspects: Option<u64>,
    /// Suspects that were then seen in use.
    #[serde(default, skip_serializing_if = "is_default")]
    pub cleared: Option<u64>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub watched_bytes: Option<u64>,
    /// Resident memory that compaction gave back.
    #[serde(default, skip_serializing_if = "is_default")]
    pub compacted_bytes: Option<u64>,
    /// The share of the program's CPU time that aging took, from 0 to 1.
    #[serde(default, skip_serializing_if = "is_default")]
    pub cpu_share: Option<f64>,
    #[serde(flatten)]
    pub extra: Extra,
}

/// What one suppression hid.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Suppressed {
    pub name: String,
    pub findings: u64,
    #[serde(default)]
    pub count: u64,
    #[serde(default)]
    pub bytes: u64,
    #[serde(flatten)]
    pub extra: Extra,
}

/// What a merged report stands for. It lists only the processes that were not fully watched.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Merged {
    pub reports: u64,
    /// Processes that were watched.
    #[serde(default)]
    pub watched: u64,
    /// Processes that were scanned for leaks.
    #[serde(default)]
    pub scanned: u64,
    /// Processes that were not watched.
    #[serde(default)]
    pub unwatched: u64,
    /// Processes whose leak scan was due and did not run.
    #[serde(default)]
    pub unscanned: u64,
    #[serde(flatten)]
    pub extra: Extra,
}
