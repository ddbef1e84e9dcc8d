//! Errors in a watched process: what one is, and how the monitor hears of it.
#![cfg_attr(not(test), no_std)]

mod incident;
mod muted;
mod reporting;
mod seen;

pub use incident::{Incident, kind_of_access};
pub use reporting::{Errors, Occurrence, freed_by_site};
