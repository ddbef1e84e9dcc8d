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

mod actions;
pub mod asm;
mod blocks;
mod cache;
mod dispatch;
mod engine;
pub mod guest;
mod install;
mod interruptible;
mod liveness;
mod marks;
mod native;
mod process;
mod regions;
mod signal_frame;
mod signals;
mod spawn;
mod switch;
mod syscalls;
mod tables;
mod thread;
mod tool;
mod words;

pub use blocks::Context;
pub use cache::{CACHE_BYTES, Emitter, Exit};
pub use engine::{Engine, leave};
pub use guest::SystemCall;
pub use iced_x86;
pub use install::install;
pub use native::resume_translation;
pub use process::{cache_range, exclusive, is_obsolete};
pub use switch::enter;
pub use tables::TABLE_BYTES;
pub use thread::{Registers, Thread, saved_registers};
pub use tool::{Instrumenter, Next, Step, Tool};
pub use words::{TOOL_WORDS, clear_spills, set_tool_word, tool_word, tool_word_operand};
