//! The program's threads: the state that each has, stopping them all, and signals that must go unnoticed.
#![cfg_attr(not(test), no_std)]

mod actions;
mod held;
mod registry;
mod reserved;
mod resume;
mod signal_stacks;
mod transfer;
mod uncopied;
mod world;

pub use actions::Actions;
pub use held::{Held, Path, Thread};
pub use registry::{Quarantine, ThreadView, Threads};
pub use reserved::{HANDLED, Reserved};
pub use resume::Resumer;
pub use signal_stacks::SignalStacks;
pub use uncopied::Uncopied;
pub use world::{Stopped, World, outcome_of};
