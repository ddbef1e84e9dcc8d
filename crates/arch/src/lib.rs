//! Everything that knows the processor: registers, signal contexts, instruction bytes, the page size and all assembly.
//!
//! A port is a folder beside `x86_64` that exports the same names.
#![cfg_attr(not(test), no_std)]

#[cfg(target_arch = "x86_64")]
mod x86_64;

#[cfg(target_arch = "x86_64")]
pub use x86_64::*;
