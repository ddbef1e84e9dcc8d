//! Runs a program from a copy of its own x86-64 code, into which a [`Tool`] weaves instrumentation.
//!
//! The *guest* is the program; the *host* is this crate and the tool's callbacks, which run on a stack of their own.
//! The guest keeps its registers, its stack and its original return addresses. We take only the `gs` base and a few
//! thread-local words.
//!
//! Rules for host code: it must not call the C library, because only the general registers and `xmm0`-`xmm15` are
//! saved around it, and it allocates only inside [`exclusive`], which is the one lock that `fork` holds.

#![no_std]

extern crate alloc;

pub mod asm;
mod blocks;
mod branches;
mod cache;
mod dispatch;
mod engine;
mod imports;
mod liveness;
mod marks;
mod regions;
mod relocate;
mod rseq;
mod signal_frame;
mod signals;
mod spawn;
mod switch;
pub mod sys;
mod syscalls;
mod tables;
mod thread;
mod tool;
mod trace;

pub use cache::{CACHE_BYTES, Emitter, Exit};
pub use engine::{Engine, cache_range, exclusive, install};
pub use iced_x86;
pub use rseq::set_rseq_offset;
pub use switch::{enter, leave};
pub use tables::TABLE_BYTES;
pub use thread::{Registers, TOOL_WORDS, Thread, set_tool_word, tool_word, tool_word_operand};
pub use tool::{Context, Instrumenter, Next, Step, SystemCall, Tool};
