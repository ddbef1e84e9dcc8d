//! Decides what is growing, from sizes sampled on a wall clock. It reads no clock, file or process itself.
//!
//! A [`History`] keeps samples in bounded memory, and [`trend`] judges one series. A [`Tracker`] has these for every
//! account of one process. Asked, it cuts the accounts into `strands` that grow or do not, folds those into `causes`,
//! and describes each in an `answer`.
#![forbid(unsafe_code)]

mod accounts;
mod answer;
mod causes;
mod companions;
mod floor;
mod history;
mod judge;
mod lines;
mod residence;
mod strands;
mod tracker;

pub use accounts::{AccountId, Holding, Reach, UseTest};
pub use history::{History, Span};
pub use judge::{Threshold, Trend, trend};
pub use tracker::{Asking, Tracker};
