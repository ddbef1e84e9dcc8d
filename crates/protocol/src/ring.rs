//! A queue of word records with one writer and one reader.

use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::*};

const WORDS: u32 = 4096;
/// The longest record.
pub const MAX_MESSAGE_WORDS: usize = 640;

/// The ring's positions or a record's length make no sense. What was queued has been skipped.
#[derive(Debug, PartialEq, Eq)]
pub struct Corrupt;

#[repr(C)]
pub struct Ring {
    written: AtomicU32,
    /// A futex. A writer that finds the ring full waits here, so the reader wakes it after draining.
    pub read: AtomicU32,
    words: [AtomicU64; WORDS as usize],
}

impl Ring {
    fn word(&self, position: u32) -> &AtomicU64 {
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

#[cfg(test)]
mod tests {
    use super::*;

    fn ring() -> Ring {
        let start = u32::MAX - 100;
        Ring { written: start.into(), read: start.into(), words: [const { AtomicU64::new(0) }; WORDS as usize] }
    }

    #[test]
    fn records_come_out_whole_and_in_order_across_the_wrap() {
        let (ring, mut buffer) = (ring(), [0; MAX_MESSAGE_WORDS]);
        for _ in 0..3 {
            let pushed = (0..).take_while(|&number| ring.push(&[number; 37])).count() as u64;
            assert_eq!(pushed, u64::from(WORDS) / 38);
            for number in 0..pushed {
                assert_eq!(ring.pop(&mut buffer), Ok(Some(&[number; 37][..])));
            }
            assert_eq!(ring.pop(&mut buffer), Ok(None));
        }
    }

    #[test]
    fn a_damaged_length_is_skipped_and_the_ring_works_again() {
        let (ring, mut buffer) = (ring(), [0; MAX_MESSAGE_WORDS]);
        assert!(ring.push(&[1, 2]));
        ring.word(ring.read.load(Relaxed)).store(3, Relaxed);
        assert_eq!(ring.pop(&mut buffer), Err(Corrupt));
        assert!(ring.push(&[7]));
        assert_eq!(ring.pop(&mut buffer), Ok(Some(&[7][..])));
    }
}
