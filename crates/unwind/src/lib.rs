//! Walks an x86-64 stack by `.eh_frame`, without allocating and on very little stack of its own.
//!
//! Only the stack pointer, the frame pointer and the return address are followed, which is all that compiled code
//! needs. A frame that needs more ends the walk. Memory reads are passed in.
#![cfg_attr(not(test), no_std)]
#![forbid(unsafe_code)]

mod eh_frame;
mod program;
mod reader;
mod rule;

pub use eh_frame::Image;
pub use heapwarden_arch::Registers;
pub use rule::{Rule, Stack, Use};
