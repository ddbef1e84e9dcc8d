//! What the model is told about a program.

use std::ops::Range;

/// Names the call stack of an allocation or a free. The model only hands it back.
pub type Site = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum AccessKind {
    Read,
    Write,
}

/// A load, a store, or a range that a string instruction or the kernel touches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    pub kind: AccessKind,
    pub address: u64,
    pub size: u64,
    pub pc: u64,
    /// Instructions executed since the previous access, this one included.
    pub instructions: u32,
}

impl Access {
    pub(crate) fn bytes(&self) -> Range<u64> {
        self.address..self.address.saturating_add(self.size)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Block {
    pub address: u64,
    pub size: u64,
    /// The size with the allocator's padding: the distance to a neighbour of the same size.
    pub stride: u64,
    pub site: Site,
}

impl Block {
    pub(crate) fn bytes(&self) -> Range<u64> {
        self.address..self.address + self.size
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Access(Access),
    /// A call, as the store of its return address.
    Call {
        store: Access,
        return_address: u64,
    },
    /// A return, as the load of its return address.
    Return(Access),
    /// The stack pointer is here, so calls whose return addresses lie below it are over.
    StackPointer(u64),
    Allocate {
        block: Block,
        zeroed: bool,
    },
    /// A `realloc` in place.
    Resize(Block),
    /// A `realloc` that moves is an `Allocate`, this, and a `Free`.
    Move {
        from: u64,
        to: u64,
    },
    /// Any call of `free`, right or wrong.
    Free {
        address: u64,
        site: Site,
    },
    SystemCall,
    /// The events that follow come from this thread.
    Thread(u32),
    ThreadExit,
}

pub(crate) fn intersect(a: &Range<u64>, b: &Range<u64>) -> Range<u64> {
    a.start.max(b.start)..a.end.min(b.end)
}
