//! One module for each subcommand: its flags, as `Args`, and `execute`.

pub mod env;
pub mod leaks;
pub mod run;
