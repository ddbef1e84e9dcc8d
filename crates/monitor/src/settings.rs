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

/// Snapshots saved while the program runs.
pub struct Periodic {
    pub every: Duration,
    pub directory: PathBuf,
    /// The first is kept, as the baseline for a diff, and the newest up to this many in all.
    pub keep: usize,
}
