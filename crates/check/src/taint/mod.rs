//! Following uninitialised bits through registers, without any cost to code that meets none.
//!
//! Ordinary translations assume that every register is initialised. When a load finds uninitialised bytes, the thread
//! moves to a second, *wary* translation. There each instruction tests one word to see whether any of its registers is
//! tainted, and if so the host applies its [`Rule`] to the thread's [`State`], with the real values at hand. The thread
//! goes back as soon as no live register is tainted.
//!
//! Masks err on the side of too few bits: whatever we cannot follow becomes initialised.

mod calls;
mod choice;
mod compare;
mod demand;
mod integer;
mod lanes;
mod liveness;
mod operands;
mod partial;
mod places;
mod rule;
mod shuffles;
mod state;
mod x87;

pub use choice::chosen_by;
pub use compare::tested_by;
pub use demand::{demanded_bits, immediate, low_register, whole_register};
pub use liveness::live_after;
pub use operands::{Loaded, Operands};
pub use partial::low_bits;
pub use places::{FLAGS, Places, Usage, is_write, place_of};
pub use rule::Rule;
pub use state::{Bytes, State, any, first_set, word_of};
