//! The kernel, as seen from inside a watched process.
//!
//! Nothing here allocates, changes `errno`, is a cancellation point or keeps a descriptor past its caller's scope,
//! and all of it may be used in a signal handler and before libc is initialised.
#![cfg_attr(not(test), no_std)]

pub mod area;
pub mod cell;
pub mod cgroup;
pub mod code;
pub mod file;
pub mod fork_mark;
pub mod interleaving;
pub mod lock;
pub mod maps;
pub mod memory;
pub mod process;
pub mod residency;
pub mod scratch;
pub mod seccomp;
pub mod signal;
pub mod sparse;
pub mod syscall;
pub mod table;
pub mod tasks;
pub mod text;
pub mod time;
pub mod tls;

pub use heapwarden_arch::PAGE;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Errno(pub i32);

pub type Result<T> = core::result::Result<T, Errno>;
