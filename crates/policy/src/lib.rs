//! The runtime's decisions, as pure functions of numbers that are passed in.
#![cfg_attr(not(test), no_std)]
#![forbid(unsafe_code)]

pub mod bell;
pub mod budget;
pub mod mesh;
pub mod pace;
pub mod random;
pub mod sampling;
pub mod staleness;
pub mod suspicion;
pub mod tide;
