//! Which block uninitialised bytes came from, when they have been copied into another.
//!
//! Recent copies are kept in a ring. The red zone of the destination names the entry of its last one, and is wiped
//! when the block is allocated again.

use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use heapwarden_runtime::checker;

use crate::blocks::{self, Note};

const MAX_HOPS: usize = 8;

/// Destination, length, source, and the source's allocation site.
static RING: [[AtomicU64; 4]; 4096] = [const { [const { AtomicU64::new(0) }; 4] }; 4096];
static NEXT: AtomicUsize = AtomicUsize::new(0);

pub fn copied(to: u64, from: u64, length: u64) {
    let Some((target, source)) = blocks::containing(to).zip(blocks::containing(from)) else { return };
    if target.start != source.start {
        // Threads may race for an entry; it is checked before it is believed.
        let index = (NEXT.load(Relaxed) + 1) % RING.len();
        NEXT.store(index, Relaxed);
        RING[index]
            .iter()
            .zip([to, length, from, source.site.into()])
            .for_each(|(word, value)| word.store(value, Relaxed));
        Note::LastCopy.set(&target, index as u32 + 1);
    }
}

/// The earliest place that we know the byte at `address` to have been.
pub fn trace(address: u64) -> u64 {
    let source = |&address: &u64| {
        let block = checker::describe(address as usize)?;
        let entry = RING.get((Note::LastCopy.get(&block) as usize).checked_sub(1)?)?;
        let [to, length, from, site] = entry.each_ref().map(|word| word.load(Relaxed));
        let earlier = from + address.checked_sub(to).filter(|&offset| offset < length)?;
        checker::describe(earlier as usize).filter(|block| u64::from(block.site) == site).map(|_| earlier)
    };
    core::iter::successors(Some(address), source).take(MAX_HOPS).last().unwrap_or(address)
}
