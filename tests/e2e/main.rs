//! Runs the `heapwarden` executable on small programs with marked lines, and on real ones.

mod aging;
mod attach;
mod built_in;
mod cases;
#[cfg(feature = "check")]
mod check;
mod collected;
mod command_line;
mod env;
mod findings;
mod gaps;
mod growth;
mod guards;
mod harness;
mod invisibility;
mod job_control;
mod leaks;
#[cfg(feature = "check")]
mod model;
mod not_watched;
mod pools;
mod promises;
mod python;
mod real_programs;
mod reports;
mod resilience;
mod runtime;
mod service_stop;
mod stress;
mod systems;
mod unseen;
#[cfg(feature = "check")]
mod valgrind;
