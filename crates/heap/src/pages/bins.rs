//! Free spans, sorted by length.

use heapwarden_sys::PAGE;

use crate::span::List;
use crate::{Heap, Span};

/// Below this many pages each length has a bin; above, each quarter of a doubling.
const EXACT: usize = 128;
const BINS: usize = 256;
/// How many spans of a bin of mixed lengths are tried before a longer bin.
const TRIES: usize = 16;

pub struct Bins {
    lists: [List; BINS],
    occupied: [u64; BINS / 64],
}

fn bin_for(bytes: usize) -> usize {
    match bytes / PAGE {
        pages @ ..EXACT => pages,
        pages => EXACT + (pages.ilog2() - EXACT.ilog2()) as usize * 4 + (pages >> (pages.ilog2() - 2) & 3),
    }
}

impl Bins {
    pub const fn new() -> Self {
        Self { lists: [List(0); BINS], occupied: [0; BINS / 64] }
    }

    pub fn insert(&mut self, heap: &Heap, span: &Span) {
        let bin = bin_for(span.range().len());
        self.lists[bin].push(heap, span);
        self.occupied[bin / 64] |= 1 << (bin % 64);
    }

    pub fn remove(&mut self, heap: &Heap, span: &Span) {
        let bin = bin_for(span.range().len());
        self.lists[bin].remove(heap, span);
        if self.lists[bin].0 == 0 {
            self.occupied[bin / 64] &= !(1 << (bin % 64));
        }
    }

    /// A short span of at least `bytes`.
    pub fn find<'a>(&self, heap: &'a Heap, bytes: usize) -> Option<&'a Span> {
        let bin = bin_for(bytes);
        self.lists[bin].iter(heap).take(TRIES).find(|span| span.range().len() >= bytes).or_else(|| {
            let longer = (bin / 64..BINS / 64).find_map(|word| {
                let bins = self.occupied[word] & if word == bin / 64 { !1 << (bin % 64) } else { !0 };
                (bins != 0).then(|| word * 64 + bins.trailing_zeros() as usize)
            });
            self.lists[longer?].first(heap)
        })
    }

    pub fn longest_first<'a>(&self, heap: &'a Heap) -> impl Iterator<Item = &'a Span> {
        self.lists.iter().rev().flat_map(|list| list.iter(heap))
    }
}
