//! Gets the runtime into a process that is running, with ptrace.
//!
//! One thread is stopped at a [safe point](safe_point) and given [calls](errand) that load the library from a file in
//! memory. Then all are stopped for a moment, to [write the detours](redirect) that the library has made ready. After
//! any step, the process is sound if we are killed.

mod allocators;
mod errand;
mod library;
mod loader;
mod module;
mod process;
mod redirect;
mod refusal;
mod safe_point;
mod sandbox;
mod target;
mod tracee;

pub use refusal::Refusal;
pub use target::{Attached, Presence, Target, presence};
