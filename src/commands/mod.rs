//! One module for each subcommand: its flags, as `Args`, and `execute`.

pub mod attach;
#[cfg(feature = "check")]
pub mod check;
pub mod diff;
pub mod doctor;
pub mod env;
pub mod leaks;
pub mod manual;
#[cfg(feature = "check")]
pub mod model;
pub mod report;
pub mod run;
