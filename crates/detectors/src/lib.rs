//! The detectors. They stand side by side: none imports another, and `heapwarden_runtime` wires them together.
#![cfg_attr(not(test), no_std)]

pub mod aging;
pub mod growth;
pub mod guards;
pub mod pools;
pub mod scan;

use heapwarden_errors::Errors;
use heapwarden_heap::Heap;
use heapwarden_host::Host;
use heapwarden_link::Link;
use heapwarden_protocol::Options;
use heapwarden_stacks::{Modules, Sites, Walker};
use heapwarden_sys::cell::StartValue;
use heapwarden_threads::{SignalStacks, Threads, World};

/// The parts under the detectors. Each detector keeps those that it needs.
#[derive(Clone, Copy)]
pub struct Layers {
    pub options: &'static StartValue<Options>,
    pub host: &'static Host,
    pub heap: &'static Heap,
    pub modules: &'static Modules,
    pub walker: &'static Walker,
    pub sites: &'static Sites,
    pub link: &'static Link,
    pub threads: &'static Threads,
    pub signal_stacks: &'static SignalStacks,
    pub world: &'static World,
    pub errors: &'static Errors,
}

/// A live block that the program's own allocator has announced.
#[derive(Clone, Copy)]
pub struct AnnouncedBlock {
    pub start: usize,
    pub size: usize,
    pub site: u32,
    /// False for a parent process's block, and for one whose free was refused.
    pub may_leak: bool,
}

/// One who wants to know, in wall time, whether some sites' blocks are in use.
pub trait UseTest {
    /// A watched span has been touched, though no block came or went.
    fn touched(&mut self, site: u32, bytes: u64);
    fn idle(&mut self, site: u32, bytes: u64, millis: u64);
    /// Whether to watch one more of the site's spans.
    fn wants_another(&mut self, site: u32) -> bool;
}
