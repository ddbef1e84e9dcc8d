//! Looks at the whole heap of a stopped process, for blocks that nothing points to.

mod dead_stack;
mod groups;
mod kept;
mod kernel_held;
mod mark;
mod path;
mod probing;
mod roots;

use heapwarden_arch::Registers;
use heapwarden_heap::Heap;
use heapwarden_host::Host;
use heapwarden_link::Link;
use heapwarden_stacks::{Modules, Sites, Walker};
use heapwarden_sys::area::Window;
use heapwarden_sys::scratch::Spare;
use heapwarden_threads::{SignalStacks, Threads};

use crate::Layers;

pub use groups::Totals;
pub use kept::KeptKinds;
pub use kernel_held::KernelHeld;
pub use mark::Marker;
pub use probing::Probing;
pub use roots::Roots;

/// Enough for the tables of a scan of a few thousand blocks.
const SPARE_BYTES: usize = 96 << 10;

/// Where the scanning thread's own pointers are.
#[derive(Clone, Copy)]
pub enum Caller<'a> {
    /// On its stack from `live_from` up, registers included. `frame` is the innermost one there.
    Stack {
        frame: Registers,
        live_from: usize,
    },
    Signal(&'a libc::ucontext_t),
    /// In its general registers, and on its stack from `live_from` up: it has asked for the scan.
    Request {
        context: &'a libc::ucontext_t,
        live_from: usize,
    },
}

pub struct Scanner {
    host: &'static Host,
    heap: &'static Heap,
    modules: &'static Modules,
    walker: &'static Walker,
    sites: &'static Sites,
    link: &'static Link,
    threads: &'static Threads,
    signal_stacks: &'static SignalStacks,
    spare: Spare,
}

impl Scanner {
    pub const fn new(layers: &Layers) -> Self {
        Self {
            host: layers.host,
            heap: layers.heap,
            modules: layers.modules,
            walker: layers.walker,
            sites: layers.sites,
            link: layers.link,
            threads: layers.threads,
            signal_stacks: layers.signal_stacks,
            spare: Spare::new(),
        }
    }

    pub fn start(&self, window: &mut Window) {
        // SAFETY: the window hands out each range once, and nothing scans before the start.
        unsafe { self.spare.stock(window.take_mapped(SPARE_BYTES)) };
    }
}
