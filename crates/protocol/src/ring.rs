//! A queue of word records with one writer and one reader.

// Through the crate's root, so that `tests/interleavings.rs` can put loom's atomics and a small ring in their place.
use crate::RING_WORDS as WORDS;
use crate::atomic::{AtomicU32, AtomicU64, Ordering::*};

/// The longest record.
pub const MAX_MESSAGE_WORDS: usize = 640;

/// The ring's positions or a record's length make no sense. What was queued has been skipped.
#[derive(Debug, PartialEq, Eq)]
pub struct Corrupt;

#[repr(C)]
pub struct Ring {
    pub(crate) written: AtomicU32,
    /// A futex. A writer that finds the ring full waits here, so the reader wakes it after draining.
    pub read: AtomicU32,
    pub(crate) words: [AtomicU64; WORDS as usize],
}

impl Ring {
    pub(crate) fn word(&self, position: u32) -> &AtomicU64 {
        &self.words[(position % WORDS) as usize]
    }

    /// Appends a record whole, or returns false when there is no room.
    pub fn push(&self, record: &[u64]) -> bool {
        let start = self.written.load(Relaxed);
        let queued = start.wrapping_sub(self.read.load(Acquire));
        if record.len() > MAX_MESSAGE_WORDS || queued as usize + record.len() >= WORDS as usize {
            return false;
        }
        let mut position = start;
        for &word in [record.len() as u64].iter().chain(record) {
            self.word(position).store(word, Relaxed);
            position = position.wrapping_add(1);
        }
        self.written.store(position, Release);
        true
    }

    /// Copies the oldest record out, so that the writer cannot change it while it is decoded.
    pub fn pop<'a>(&self, buffer: &'a mut [u64; MAX_MESSAGE_WORDS]) -> Result<Option<&'a [u64]>, Corrupt> {
        let (start, end) = (self.read.load(Relaxed), self.written.load(Acquire));
        let queued = end.wrapping_sub(start);
        if queued == 0 {
            return Ok(None);
        }
        let length = self.word(start).load(Relaxed);
        if queued > WORDS || length >= u64::from(queued) || length > MAX_MESSAGE_WORDS as u64 {
            self.read.store(end, Release);
            return Err(Corrupt);
        }
        let record = &mut buffer[..length as usize];
        for (offset, word) in (1..).zip(record.iter_mut()) {
            *word = self.word(start.wrapping_add(offset)).load(Relaxed);
        }
        self.read.store(start.wrapping_add(1 + length as u32), Release);
        Ok(Some(record))
    }

    pub(crate) fn reset(&self) {
        self.written.store(0, Relaxed);
        self.read.store(0, Relaxed);
    }
}
