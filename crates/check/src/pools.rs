//! The pools and chunks that the program has declared by client requests.

use alloc::collections::BTreeMap;

#[derive(Clone, Copy)]
pub struct Pool {
    pub red_zone: u64,
    pub zeroed: bool,
}

pub struct Pools {
    pub pools: BTreeMap<u64, Pool>,
    /// Sizes, by pool and address.
    pub chunks: BTreeMap<(u64, u64), u64>,
}

impl Pools {
    pub const fn new() -> Self {
        Self { pools: BTreeMap::new(), chunks: BTreeMap::new() }
    }
}
