//! Finds the free chunks of glibc's heaps by reading their headers from outside.
//!
//! The process runs meanwhile, so a walk may meet a header that is half changed, and then ends. Chunks in the thread
//! caches and the fast bins look as if they were in use.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use crate::maps::ARENA;
use crate::pages::{self, Pages};

/// What has not been read by then counts as in use.
const PATIENCE: Duration = Duration::from_secs(2);
const WINDOW: usize = 64 << 10;
/// `sizeof(struct malloc_state)`, from 2.27 on.
const ARENA_STATE: u64 = 0x898;
const SMALLEST_CHUNK: u64 = 32;
const PREVIOUS_IN_USE: u64 = 1;

struct Reader {
    memory: File,
    window: Vec<u8>,
    filled: Range<u64>,
}

impl Reader {
    fn word(&mut self, address: u64) -> Option<u64> {
        if address < self.filled.start || address + 8 > self.filled.end {
            self.filled = address
                ..address + self.memory.read_at(&mut self.window, address).ok().filter(|&read| read >= 8)? as u64;
        }
        self.window[(address - self.filled.start) as usize..].first_chunk().copied().map(u64::from_ne_bytes)
    }

    /// From its first chunk to its end. A heap for further threads starts with a description of itself.
    fn chunks(&mut self, heap: Range<u64>) -> Option<Range<u64>> {
        let (arena, size) = (self.word(heap.start)?, self.word(heap.start + 16)?);
        if !heap.start.is_multiple_of(ARENA) || size > heap.end - heap.start || size == 0 {
            return Some(heap);
        }
        // The description grew by the page size in 2.35.
        let description = if self.word(heap.start + 32)? == pages::size() { 48 } else { 32 };
        let first = if heap.contains(&arena) { arena + ARENA_STATE } else { heap.start + description };
        Some(first.next_multiple_of(16)..heap.start + size)
    }
}

/// The resident bytes of the free chunks.
pub fn free_bytes(memory: &Path, pages: &Pages, heaps: impl Iterator<Item = Range<u64>>) -> u64 {
    let Ok(memory) = File::open(memory) else { return 0 };
    let (mut reader, deadline) = (Reader { memory, window: vec![0; WINDOW], filled: 0..0 }, Instant::now() + PATIENCE);
    let resident = |chunk: Range<u64>| match chunk.end - chunk.start {
        size if size < 4 * pages::size() => size,
        _ => pages.resident(chunk).unwrap_or(0),
    };
    // Heaps that are full touch one another.
    let apart = heaps.flat_map(|range| {
        let step = if range.start.is_multiple_of(ARENA) { ARENA } else { range.end - range.start };
        range.clone().step_by(step as usize).map(move |start| start..range.end.min(start + step))
    });
    let mut free = 0;
    for heap in apart {
        let Some(Range { start: mut chunk, end }) = reader.chunks(heap) else { continue };
        let (mut previous, mut count) = (chunk..chunk, 0u32);
        while let Some(header) = reader
            .word(chunk + 8)
            .filter(|header| (SMALLEST_CHUNK..=end.saturating_sub(chunk)).contains(&(header & !7)))
        {
            free += if header & PREVIOUS_IN_USE == 0 { resident(previous) } else { 0 };
            previous = chunk..chunk + (header & !7);
            (chunk, count) = (previous.end, count.wrapping_add(1));
            // The last chunk is what has not been handed out yet.
            free += if chunk == end { resident(previous.clone()) } else { 0 };
            if count.is_multiple_of(4096) && Instant::now() > deadline {
                return free;
            }
        }
    }
    free
}
