//! Carries every access of a process, in one order for all its threads, to `heapwarden model`.
//!
//! The command makes one System V segment, a [`Trace`], and names it in [`VARIABLE`]. Each process image claims a
//! [`Channel`] there and writes [`Record`]s to it. As with the session's memory, the reader trusts none of it.
#![cfg_attr(not(test), no_std)]
#![forbid(unsafe_code)]

mod channel;
mod record;

pub use channel::{CAPACITY, CHANNELS, Cell, Channel, Owner, Reader, Trace};
pub use record::{Kind, Record};

/// Holds the segment's id, a colon, and the value of [`Trace::token`].
pub const VARIABLE: &str = "HEAPWARDEN_TRACE";
