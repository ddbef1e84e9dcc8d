//! Notices programs that were started and never announced themselves.

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::Instant;

use heapwarden_protocol::{Gap, Preload, UNKNOWN_PID};
use heapwarden_report::Process;
use heapwarden_symbols::{Obstacle, inspect};

use super::image::Identity;
use crate::launch::find_program;

/// A spawned program can announce itself, and even end, before its parent says that it was spawned.
const REMEMBERED_STARTS: usize = 16_384;

pub struct Exec {
    pub who: Identity,
    /// None for the first process, which any announcement satisfies.
    pub sequence: Option<u64>,
    pub path: PathBuf,
    pub preload: Preload,
    pub since: Instant,
}

impl Exec {
    /// The process, with why it was not watched.
    pub fn verdict(&self) -> Process {
        let path = find_program(self.path.as_os_str()).unwrap_or_else(|_| self.path.clone());
        let gap = match (inspect(&path), self.preload) {
            (_, Preload::Skipped) => Gap::ChildSkipped,
            (Some(obstacle), _) => gap_of(obstacle),
            (None, Preload::EnvironmentCleared) => Gap::EnvironmentCleared,
            (None, Preload::Withheld) => Gap::LibraryUnreadable,
            (None, Preload::Attached) => Gap::NotAttached,
            (None, Preload::Emulated) => Gap::Emulated,
            (None, Preload::Passed) => Gap::NeverAnnounced,
        };
        let program = Some(path.to_string_lossy().into_owned());
        let pid = if self.who.pid < UNKNOWN_PID { self.who.pid } else { 0 };
        Process { pid, program, ..Process::default() }.missed(gap)
    }
}

fn gap_of(obstacle: Obstacle) -> Gap {
    match obstacle {
        Obstacle::Static => Gap::StaticProgram,
        Obstacle::Setuid => Gap::Setuid,
        Obstacle::Setgid => Gap::Setgid,
        Obstacle::FileCapabilities => Gap::FileCapabilities,
        Obstacle::ThirtyTwoBit => Gap::ThirtyTwoBit,
        Obstacle::ForeignMachine => Gap::ForeignMachine,
        Obstacle::UnsupportedLibc => Gap::UnsupportedLibc,
    }
}

/// The latest image that each recent process announced.
#[derive(Default)]
pub struct Starts {
    newer: HashMap<Identity, u64>,
    older: HashMap<Identity, u64>,
}

impl Starts {
    pub fn record(&mut self, who: Identity, sequence: u64) {
        if self.newer.len() >= REMEMBERED_STARTS {
            self.older = std::mem::take(&mut self.newer);
        }
        let latest = self.newer.entry(who).or_default();
        *latest = sequence.max(*latest);
    }

    /// Whether the process announced an image after `sequence`.
    pub fn after(&self, who: Identity, sequence: Option<u64>) -> bool {
        self.newer.get(&who).or(self.older.get(&who)).is_some_and(|&latest| Some(latest) > sequence)
    }
}
