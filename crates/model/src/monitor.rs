//! What the two designs have in common.

use crate::event::{Access, Block};
use crate::statistics::Statistic;

/// A monitor's objections to one access, each with the first address to blame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Verdict {
    pub unallocated: Option<u64>,
    pub uninitialized: Option<u64>,
}

pub trait Monitor: Send {
    fn access(&mut self, access: &Access) -> Verdict;
    fn allocate(&mut self, block: &Block, zeroed: bool);
    fn resize(&mut self, old: &Block, new: &Block);
    /// The library copies the contents of one live block into another that is new.
    fn copy(&mut self, from: &Block, to: &Block);
    /// `size` is what the allocation library knows, if `address` is a block. Returns whether the free is legal.
    fn free(&mut self, address: u64, size: Option<u64>) -> bool;
    fn system_call(&mut self);
    /// A copy that knows the same about the heap, with empty hardware, the clock at zero and no statistics.
    fn restarted(&self) -> Box<dyn Monitor>;
    fn statistics(&self) -> Vec<Statistic>;
}
