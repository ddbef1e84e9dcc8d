//! How stored reports are read.

use std::path::PathBuf;

use clap::Args;
use heapwarden_monitor::{Error, Result};
use heapwarden_stored::Loader;

use super::warn;

#[derive(Args)]
pub struct InputFlags {
    /// Name the frames of stripped programs from the debug files in this directory; may be repeated
    #[arg(long, value_name = "DIR", env = "HEAPWARDEN_DEBUG_DIR", value_delimiter = ':')]
    debug_dir: Vec<PathBuf>,
    /// Fetch missing debug files from these debuginfod servers, separated by spaces
    #[arg(long, value_name = "URL", env = "DEBUGINFOD_URLS", value_delimiter = ' ', hide_env_values = true)]
    debuginfod: Vec<String>,
    /// Go on past a report that cannot be read, and call the result incomplete
    #[arg(long)]
    keep_going: bool,
}

impl InputFlags {
    pub fn loader(&self) -> Result<Loader> {
        Loader::new(&self.debug_dir, &self.debuginfod, self.keep_going, warn).map_err(Error::new)
    }
}
