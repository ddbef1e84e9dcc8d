//! Gives back the shadow behind a program that fills a large block from its start, as most do.
//!
//! A mark that another thread makes in a piece just as it goes is lost, which can only lose a report.

use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::*};

use heapwarden_translator::exclusive;
use heapwarden_translator::guest::PAGE;

use crate::host_call::HostCall;
use crate::shadow::large::{PATTERN_BYTES, map_zeroes};
use crate::shadow::{Shadow, ShadowMap};

const PIECE: u64 = PATTERN_BYTES as u64;

struct Followed {
    /// Zero in an unused entry.
    start: AtomicU64,
    /// The bytes that may still hold marks. `end` is zero until the entry is complete.
    next: AtomicU64,
    end: AtomicU64,
}

impl Followed {
    fn next_piece(&self, map: &ShadowMap) -> Option<Shadow> {
        let (end, next) = (self.end.load(Acquire), self.next.load(Relaxed));
        let piece = map.of(next, PIECE).filter(|_| next + PIECE <= end)?;
        (piece.get(PATTERN_BYTES - 1) == 0).then_some(piece)
    }

    /// A piece that still holds marks, such as padding, is passed over.
    fn advance(&self, map: &ShadowMap) {
        while let Some(piece) = self.next_piece(map) {
            if piece.summary() == 0 {
                map_zeroes(piece);
            }
            self.next.fetch_add(PIECE, Relaxed);
        }
    }
}

pub struct Progress([Followed; 32]);

impl Progress {
    pub const fn new() -> Self {
        Self([const { Followed { start: AtomicU64::new(0), next: AtomicU64::new(0), end: AtomicU64::new(0) } }; 32])
    }

    /// Does nothing once too many blocks are followed.
    pub fn follow(&self, map: &ShadowMap, start: u64, size: u64) {
        let Some(shadow) = map.of(start, size) else { return };
        if let Some(entry) =
            self.0.iter().find(|entry| entry.start.compare_exchange(0, start, Acquire, Relaxed).is_ok())
        {
            entry.next.store(start + (shadow.range().start as u64).wrapping_neg() % PAGE, Relaxed);
            entry.end.store(start + size, Release);
        }
    }

    /// For guest code, before the block's shadow is used for anything else.
    pub fn stop_following(&self, block: Range<u64>) {
        for entry in self.0.iter().filter(|entry| block.contains(&entry.start.load(Relaxed))) {
            entry.end.store(0, SeqCst);
            HostCall::WaitForHost.make();
            entry.start.store(0, Release);
        }
    }

    /// For the host only.
    pub fn catch_up(&self, map: &ShadowMap) {
        for entry in self.0.iter().filter(|entry| entry.next_piece(map).is_some()) {
            exclusive(|_| entry.advance(map));
        }
    }
}
