//! The library that `heapwarden check` preloads: the runtime, with the program running under the translator.
//!
//! Code here runs in one of two ways. The translator's callbacks run as the *host*. The runtime's hooks and the string
//! functions run as uninstrumented *guest* code: they must not allocate or take the translator's lock.
#![no_std]

extern crate alloc;

mod access;
mod action;
mod arena;
mod blame;
mod blocks;
mod checker;
mod counters;
mod descriptors;
mod emit;
mod entries;
mod event;
mod excuses;
mod exits;
mod fill;
mod frames;
mod host_call;
mod inject;
mod instrument;
mod intent;
mod layout;
mod marks;
mod memcheck;
mod memory;
mod modules;
mod moves;
mod notes;
mod operand;
mod origins;
mod overlap;
mod own_code;
mod plan;
mod pools;
mod progress;
mod record;
mod report;
mod requests;
mod runtimes;
mod sequel;
mod settings;
mod shadow;
mod skipped;
mod stacks;
mod stale;
mod start;
mod strings;
mod stubs;
mod syscalls;
mod taint;
mod tool;
mod transfer;
mod vacate;
mod words;
mod workshop;

pub use start::start;

// The C library's functions and the runtime's hooks have no argument to find these by.

// SAFETY: `start` maps its memory before it hands the checker to anyone.
static CHECKER: checker::Checker = unsafe { checker::Checker::new() };
static STAND_INS: strings::StandIns = strings::StandIns::new();
static RECORDER: record::Recorder = record::Recorder::new();

#[cfg_attr(heapwarden_preload, global_allocator)]
#[cfg_attr(not(heapwarden_preload), expect(dead_code))]
// SAFETY: the only one, and `start` maps its memory before anything allocates.
static ALLOCATOR: arena::Arena = unsafe { arena::Arena::new() };

/// The runtime's own constructor has no priority, and so comes later.
#[cfg(heapwarden_preload)]
#[used]
#[unsafe(link_section = ".init_array.00000")]
static CONSTRUCTOR: extern "C" fn() = start;
