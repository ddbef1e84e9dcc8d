//! Which block uninitialised bytes came from, when they have been copied into another.
//!
//! Recent copies are kept in a ring. The red zone of the destination names the entry of its last one, and is wiped
//! when the block is allocated again.

use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use heapwarden_runtime::checker;

use crate::notes::{Note, containing};
use crate::shadow::ShadowMap;

const MAX_HOPS: usize = 8;

pub struct Origins {
    /// Destination, length, source, and the source's allocation site.
    ring: [[AtomicU64; 4]; 4096],
    next: AtomicUsize,
}

impl Origins {
    pub const fn new() -> Self {
        Self { ring: [const { [const { AtomicU64::new(0) }; 4] }; 4096], next: AtomicUsize::new(0) }
    }

    pub fn copied(&self, map: &ShadowMap, to: u64, from: u64, length: u64) {
        let Some((target, source)) = containing(to).zip(containing(from)) else { return };
        if target.start != source.start {
            // Threads may race for an entry; it is checked before it is believed.
            let index = (self.next.load(Relaxed) + 1) % self.ring.len();
            self.next.store(index, Relaxed);
            self.ring[index]
                .iter()
                .zip([to, length, from, source.site.into()])
                .for_each(|(word, value)| word.store(value, Relaxed));
            Note::LastCopy.set(map, &target, index as u32 + 1);
        }
    }

    /// The earliest place that we know the byte at `address` to have been.
    pub fn trace(&self, map: &ShadowMap, address: u64) -> u64 {
        let source = |&address: &u64| {
            let block = checker::describe(address as usize)?;
            let entry = self.ring.get((Note::LastCopy.get(map, &block) as usize).checked_sub(1)?)?;
            let [to, length, from, site] = entry.each_ref().map(|word| word.load(Relaxed));
            let earlier = from + address.checked_sub(to).filter(|&offset| offset < length)?;
            checker::describe(earlier as usize).filter(|block| u64::from(block.site) == site).map(|_| earlier)
        };
        core::iter::successors(Some(address), source).take(MAX_HOPS).last().unwrap_or(address)
    }
}
