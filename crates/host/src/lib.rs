//! Everything that knows the C library: its loader, its threads, its reserved signals and what differs between its
//! versions.
//!
//! A port to another is a folder beside `glibc` that exports the same names.
#![cfg_attr(not(test), no_std)]

mod elf;
#[cfg(target_env = "gnu")]
mod glibc;

pub use elf::{Found, Object};
#[cfg(target_env = "gnu")]
pub use glibc::*;
