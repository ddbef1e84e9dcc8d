//! Call stacks: walking them, naming each distinct one as a site, and recognising one again without a walk.
#![cfg_attr(not(test), no_std)]

mod contexts;
mod frames;
mod memory;
mod modules;
mod python;
mod rules;
mod scripts;
mod sites;
mod variants;
mod walk;

pub use contexts::{Context, Contexts, ContextsView, Recorder};
pub use frames::Frames;
pub use memory::Memory;
pub use modules::Modules;
pub use python::Python;
pub use sites::{FIRST_SITES, Site, Sites};
pub use walk::Walker;
