//! A set-associative cache with LRU replacement. It holds no data, only a `T` for each line.

use std::hint::select_unpredictable;
use std::mem::replace;
use std::ops::Range;

pub const MOST_WAYS: u64 = 64;
const EMPTY: u64 = u64::MAX;

pub struct Cache<T> {
    /// The line in each way, set after set.
    tags: Vec<u64>,
    last_uses: Vec<u64>,
    payloads: Vec<T>,
    ways: usize,
    set_mask: u64,
    uses: u64,
    newest: usize,
}

impl<T: Copy + Default> Cache<T> {
    /// `lines / ways` must be a power of two.
    pub fn new(lines: u64, ways: u64) -> Self {
        let (tags, payloads) = (vec![EMPTY; lines as usize], vec![T::default(); lines as usize]);
        let last_uses = vec![0; lines as usize];
        Self { tags, last_uses, payloads, ways: ways as usize, set_mask: lines / ways - 1, uses: 0, newest: 0 }
    }

    #[inline(always)]
    fn set(&self, line: u64) -> Range<usize> {
        let first = (line & self.set_mask) as usize * self.ways;
        first..first + self.ways
    }

    #[inline(always)]
    fn find(&self, line: u64) -> Option<usize> {
        let set = self.set(line);
        // Which way it is cannot be predicted, so the search does without branches.
        let search = |tags: &[u64]| {
            tags.iter().enumerate().fold(0, |found, (way, &tag)| select_unpredictable(tag == line, way, found))
        };
        let index = set.start + unrolled(&self.tags[set], search);
        (self.tags[index] == line).then_some(index)
    }

    #[inline(always)]
    fn note_use(&mut self, index: usize) {
        self.uses += 1;
        self.last_uses[index] = self.uses;
        self.newest = index;
    }

    /// Makes `line` the most recently used, if it is there.
    #[inline(always)]
    pub fn touch(&mut self, line: u64) -> bool {
        self.find(line).map(|index| self.note_use(index)).is_some()
    }

    /// The payload of the line that was just touched or inserted.
    #[inline]
    pub fn newest(&mut self) -> &mut T {
        &mut self.payloads[self.newest]
    }

    /// Looks without counting as a use.
    pub fn peek(&mut self, line: u64) -> Option<&mut T> {
        self.find(line).map(|index| &mut self.payloads[index])
    }

    /// Adds an absent line and returns the one that it displaced.
    pub fn insert(&mut self, line: u64, payload: T) -> Option<(u64, T)> {
        let set = self.set(line);
        let oldest = |uses: &[u64]| {
            let ranks = uses.iter().zip(0..).map(|(last_use, way)| last_use * MOST_WAYS + way);
            (ranks.fold(u64::MAX, u64::min) % MOST_WAYS) as usize
        };
        let index = set.start + unrolled(&self.last_uses[set], oldest);
        let victim = replace(&mut self.tags[index], line);
        self.note_use(index);
        Some((victim, replace(&mut self.payloads[index], payload))).filter(|_| victim != EMPTY)
    }

    pub fn remove(&mut self, line: u64) -> Option<T> {
        let index = self.find(line)?;
        (self.tags[index], self.last_uses[index]) = (EMPTY, 0);
        Some(self.payloads[index])
    }

    /// Touches `line`, bringing it in if need be. Returns whether it was there.
    #[inline]
    pub fn access(&mut self, line: u64) -> bool {
        let hit = self.touch(line);
        if !hit {
            self.insert(line, T::default());
        }
        hit
    }

    /// Visits the cached lines among `lines`, in time bounded by the cache's size.
    pub fn visit(&mut self, lines: Range<u64>, mut visitor: impl FnMut(u64, &mut T)) {
        if lines.end - lines.start > self.set_mask {
            for (&tag, payload) in self.tags.iter().zip(&mut self.payloads).filter(|it| lines.contains(it.0)) {
                visitor(tag, payload);
            }
        } else {
            for line in lines {
                if let Some(payload) = self.peek(line) {
                    visitor(line, payload);
                }
            }
        }
    }
}

/// Has the compiler unroll `search` for the papers' associativities.
#[inline(always)]
fn unrolled(set: &[u64], search: impl Fn(&[u64]) -> usize) -> usize {
    match set.len() {
        2 => search(&set[..2]),
        8 => search(&set[..8]),
        _ => search(set),
    }
}

/// The units of `1 << shift` bytes that a non-empty range touches.
#[inline]
pub fn units(bytes: &Range<u64>, shift: u32) -> Range<u64> {
    bytes.start >> shift..((bytes.end - 1) >> shift) + 1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_recently_used_line_of_the_set_is_displaced() {
        let mut cache = Cache::new(4, 2);
        assert_eq!((cache.insert(0, 'a'), cache.insert(2, 'b'), cache.insert(1, 'c')), (None, None, None));
        assert!(cache.touch(0));
        assert_eq!(cache.insert(4, 'd'), Some((2, 'b')));
        assert_eq!(cache.remove(4), Some('d'));
        assert_eq!(cache.insert(6, 'e'), None);
        assert_eq!(cache.peek(0), Some(&mut 'a'));
    }
}
