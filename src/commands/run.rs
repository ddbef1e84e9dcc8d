//! `heapwarden run`

use std::path::Path;

use heapwarden_monitor::{Result, Status};

use crate::flags::{HeapFlags, LaunchFlags};
use crate::launch::RUN_LIBRARY;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    common: LaunchFlags,
    #[command(flatten, next_help_heading = "Guards and aging")]
    heap: HeapFlags,
}

pub fn execute(args: Args) -> Result<Status> {
    let mut settings = args.common.settings("run")?;
    let report = args.common.json.as_deref().filter(|path| !path.starts_with("/dev") || path.starts_with("/dev/shm"));
    let beside_report = report.and_then(|path| if path.is_dir() { Some(path) } else { path.parent() });
    args.heap.apply(&mut settings, Path::new(".").join(beside_report.unwrap_or("".as_ref())))?;
    heapwarden_monitor::run(args.common.launch(RUN_LIBRARY), settings)
}
