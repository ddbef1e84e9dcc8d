//! Starts the program as the shell would have, and stands in for it towards whoever started us.

mod detach;
mod group_signals;
mod inherited;
mod library;
mod program;
mod signals;
mod supervisor;

pub use detach::{Side, detach};
pub use inherited::release_descriptors;
pub use library::{LIBRARY_PREFIX, Library, preload_list, private_directory};
pub use program::{Status, find_program, spawn};
pub use signals::become_interruptible;
pub use supervisor::Supervisor;
