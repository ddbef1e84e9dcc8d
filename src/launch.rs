//! The embedded runtime, and the way from flags to a session.

use heapwarden_monitor::{Launch, Library};

use crate::flags::LaunchFlags;

pub const RUN_LIBRARY: Library =
    Library { name: "run", hash: env!("HEAPWARDEN_RUN_HASH"), bytes: include_bytes!(env!("HEAPWARDEN_RUN_LIBRARY")) };

impl LaunchFlags {
    /// What [`heapwarden_monitor::run`] needs besides [`LaunchFlags::settings`].
    pub fn launch(&self, library: Library) -> Launch {
        Launch {
            command: self.command.clone(),
            library,
            library_dir: self.watch.library_dir.clone(),
            extra_options: Vec::new(),
            extra_environment: Vec::new(),
        }
    }
}
