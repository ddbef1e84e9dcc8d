//! The library that `heapwarden check` preloads: the runtime, with the program running under the translator.
//!
//! Code here runs in one of two ways. The translator's callbacks run as the *host*. The runtime's hooks and the string
//! functions run as uninstrumented *guest* code: they must not allocate or take the translator's lock.
#![no_std]

extern crate alloc;

mod access;
mod blocks;
mod emit;
mod exits;
mod inject;
mod instrument;
mod large;
mod memory;
mod modules;
mod operand;
mod origins;
mod record;
mod report;
mod requests;
mod settings;
mod shadow;
mod stale;
mod start;
mod strings;
mod syscalls;
mod taint;
mod tool;

pub use start::start;
