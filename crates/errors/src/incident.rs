//! An error, as the detector that found it knows it.

use heapwarden_arch::Registers;
use heapwarden_heap::Block;
use heapwarden_protocol::{Access, Detector, ErrorKind, Place, Stack};

/// An error in one of the heap's blocks, or at an address that is in none.
#[derive(Clone, Copy)]
pub struct Incident<'a> {
    pub kind: ErrorKind,
    pub detector: Detector,
    pub address: usize,
    pub at: Option<Registers>,
    pub noticed: Option<Registers>,
    pub access: Option<Access>,
    pub block: Option<Block<'a>>,
    /// In place of the block's own stack.
    pub allocated: Option<Stack<'a>>,
    /// What the heap was given when the block was freed, if the caller knows.
    pub freed_by: Option<usize>,
    pub place: Option<Place>,
    pub fatal_signal: i32,
    pub detail: &'a [u8],
}

impl Incident<'_> {
    pub fn new(kind: ErrorKind, detector: Detector, address: usize, at: Option<Registers>) -> Self {
        Self {
            kind,
            detector,
            address,
            at,
            noticed: None,
            access: None,
            block: None,
            allocated: None,
            freed_by: None,
            place: None,
            fatal_signal: 0,
            detail: b"",
        }
    }
}

/// The kind of error that an access at `address` is, given the block whose slot it is in.
pub fn kind_of_access(block: &Block, address: usize) -> ErrorKind {
    if !block.tag.is_live() {
        ErrorKind::UseAfterFree
    } else if address < block.start {
        ErrorKind::Underflow
    } else {
        ErrorKind::Overflow
    }
}
