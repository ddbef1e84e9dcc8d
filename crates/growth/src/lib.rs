//! Decides what is growing, from sizes sampled on a wall clock. It reads no clock, file or process itself.
//!
//! A [`History`] keeps the samples in bounded memory, [`trend`] judges one series, and [`fold`] finds the sites that
//! are one cause.
#![forbid(unsafe_code)]

mod causes;
mod floor;
mod history;
mod judge;

pub use causes::{Cause, Site, fold};
pub use history::{History, Span};
pub use judge::{SHORTEST_WINDOW, Trend, trend};
