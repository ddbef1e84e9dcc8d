//! Gives back the shadow behind a program that fills a large block from its start, as most do.
//!
//! A mark that another thread makes in a piece just as it goes is lost, which can only lose a report.

use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::*};

use heapwarden_translator::{exclusive, sys};

use super::{PATTERN_BYTES, map_zeroes};
use crate::shadow::Shadow;
use crate::tool::Errand;

const PIECE: u64 = PATTERN_BYTES as u64;

struct Followed {
    /// Zero in an unused entry.
    start: AtomicU64,
    /// The bytes that may still hold marks. `end` is zero until the entry is complete.
    next: AtomicU64,
    end: AtomicU64,
}

static BLOCKS: [Followed; 32] =
    [const { Followed { start: AtomicU64::new(0), next: AtomicU64::new(0), end: AtomicU64::new(0) } }; 32];

/// Does nothing once too many blocks are followed.
pub fn follow(start: u64, size: u64) {
    let Some(shadow) = Shadow::of(start, size) else { return };
    if let Some(entry) = BLOCKS.iter().find(|entry| entry.start.compare_exchange(0, start, Acquire, Relaxed).is_ok()) {
        entry.next.store(start + (shadow.range().start as u64).wrapping_neg() % sys::PAGE, Relaxed);
        entry.end.store(start + size, Release);
    }
}

/// For guest code, before the block's shadow is used for anything else.
pub fn stop_following(block: Range<u64>) {
    for entry in BLOCKS.iter().filter(|entry| block.contains(&entry.start.load(Relaxed))) {
        entry.end.store(0, SeqCst);
        Errand::WaitForHost.run();
        entry.start.store(0, Release);
    }
}

impl Followed {
    fn next_piece(&self) -> Option<Shadow> {
        let (end, next) = (self.end.load(Acquire), self.next.load(Relaxed));
        let piece = Shadow::of(next, PIECE).filter(|_| next + PIECE <= end)?;
        (piece.get(PATTERN_BYTES - 1) == 0).then_some(piece)
    }

    /// A piece that still holds marks, such as padding, is passed over.
    fn advance(&self) {
        while let Some(piece) = self.next_piece() {
            if piece.summary() == 0 {
                map_zeroes(piece.range());
            }
            self.next.fetch_add(PIECE, Relaxed);
        }
    }
}

/// For the host only.
pub fn catch_up() {
    for entry in BLOCKS.iter().filter(|entry| entry.next_piece().is_some()) {
        exclusive(|_| entry.advance());
    }
}
