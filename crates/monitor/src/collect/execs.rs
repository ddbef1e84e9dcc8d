//! Notices programs that were started and never announced themselves.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::time::Instant;

use heapwarden_protocol::Preload;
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

/// Why a process was not watched.
pub struct Unwatched {
    pub process: Process,
    /// The cause lies in the program, not in how it was started.
    pub inherent: bool,
}

impl Exec {
    pub fn verdict(&self) -> Unwatched {
        let path = find_program(self.path.as_os_str()).unwrap_or_else(|_| self.path.clone());
        let obstacle = inspect(&path);
        let reason = match (obstacle, self.preload) {
            (Some(obstacle), _) => explain(obstacle),
            (None, Preload::EnvironmentCleared) => "it was started with a cleared environment",
            (None, Preload::Withheld) => "it cannot read the runtime library, after a change of user or root directory",
            (None, Preload::Passed) => {
                "it never announced itself: it ended while loading, or could not reach the shared memory"
            }
        };
        Unwatched { process: unwatched(self.who.pid, &path, reason.into()), inherent: obstacle.is_some() }
    }
}

pub fn unwatched(pid: u32, program: &Path, reason: String) -> Process {
    Process { pid, program: Some(program.to_string_lossy().into_owned()), reason: Some(reason), ..Process::default() }
}

fn explain(obstacle: Obstacle) -> &'static str {
    match obstacle {
        Obstacle::Static => "it is statically linked",
        Obstacle::Setuid => "it is setuid",
        Obstacle::Setgid => "it is setgid",
        Obstacle::FileCapabilities => "it has file capabilities",
        Obstacle::ThirtyTwoBit => "it is a 32-bit program",
        Obstacle::ForeignMachine => "it is not an x86-64 program",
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
