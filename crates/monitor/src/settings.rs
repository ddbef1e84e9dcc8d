//! What the user asked of the monitor.

use std::path::PathBuf;
use std::time::Duration;

use heapwarden_protocol::Options;
use heapwarden_report::FailOn;

use crate::{GuardSites, Hook};

pub struct Settings {
    /// "run", "check" or "model".
    pub mode: &'static str,
    pub options: Options,
    pub quiet: bool,
    pub text: Text,
    /// Whether the same finding in two processes is two findings.
    pub processes_apart: bool,
    /// A pattern for [`heapwarden_report::report_path`].
    pub json: Option<PathBuf>,
    pub error_exit_code: Option<u8>,
    pub fail_on: FailOn,
    pub debug_dirs: Vec<PathBuf>,
    pub guard_sites: GuardSites,
    pub periodic: Option<Periodic>,
    /// Added to every report.
    pub notes: Vec<String>,
    /// Called in this order.
    pub hooks: Vec<Box<dyn Hook>>,
}

/// How much of the findings goes to standard error.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Text {
    /// A hook writes a log of its own.
    None,
    /// One error for each cause, and the largest leaks.
    Brief,
    All,
}

/// Snapshots saved while the program runs.
pub struct Periodic {
    pub every: Duration,
    pub directory: PathBuf,
    /// The first is kept, as the baseline for a diff, and the newest up to this many in all.
    pub keep: usize,
}
