//! Call stacks: walking them, naming each distinct one as a site, and recognising one again without a walk.
#![cfg_attr(not(test), no_std)]

mod contexts;
mod memory;
mod modules;
mod sites;
mod walk;

pub use contexts::{Context, Contexts, ContextsView, Recorder};
pub use memory::Memory;
pub use modules::Modules;
pub use sites::{Site, Sites};
pub use walk::{Frames, Walker};
