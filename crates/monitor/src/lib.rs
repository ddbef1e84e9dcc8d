//! The helper in another address space: it starts the program, reads what the runtime says, and reports.
//!
//! [`collect`] turns the shared memory into a report and trusts none of it. [`launch`] starts the program and stands
//! in for it towards the shell. [`run`] and [`service`] drive the two; [`query`] asks a running monitor.

mod admission;
pub mod attach;
mod collect;
mod console;
mod error;
mod guard_sites;
mod hook;
pub mod hooks;
mod launch;
mod procfs;
pub mod query;
mod report_file;
mod run;
pub mod service;
mod settings;
mod shared;
mod snapshots;
mod watcher;

pub use collect::Ended;
pub use console::tell;
pub use error::{Error, Result};
pub use guard_sites::GuardSites;
pub use hook::Hook;
pub use launch::{Library, Status, find_program, preload_list};
pub use run::{Launch, run};
pub use settings::{Periodic, Settings, Text};
