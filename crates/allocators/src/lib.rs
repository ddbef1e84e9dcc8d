//! The entry points of glibc's allocator, jemalloc, mimalloc and tcmalloc: what each does, and where a file has them.
//!
//! It serves both the runtime, which looks at its own process, and `attach`, which looks at another.
#![cfg_attr(not(test), no_std)]
#![forbid(unsafe_code)]

pub mod elf;
mod inlining;
mod shape;
mod survey;
mod table;

pub use inlining::has_inlined_free;
pub use shape::{Action, Argument, Family, Shape};
pub use survey::{Entry, Kind, Survey, Symbol, is_entry_point, marks_operators, may_carry_allocator};
