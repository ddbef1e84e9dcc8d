//! A set-associative cache with LRU replacement. It holds no data, only a `T` for each line.

use std::mem::replace;
use std::ops::Range;

#[derive(Clone, Copy)]
struct Tag {
    line: u64,
    last_use: u64,
}

const EMPTY: Tag = Tag { line: u64::MAX, last_use: 0 };

pub struct Cache<T> {
    /// Set after set.
    tags: Vec<Tag>,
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
        Self { tags, payloads, ways: ways as usize, set_mask: lines / ways - 1, uses: 0, newest: 0 }
    }

    #[inline(always)]
    fn set(&self, line: u64) -> Range<usize> {
        let first = (line & self.set_mask) as usize * self.ways;
        first..first + self.ways
    }

    #[inline(always)]
    fn find(&self, line: u64) -> Option<usize> {
        let set = self.set(line);
        // Which of two ways it is cannot be predicted, so the usual L1 does without that branch.
        if let [first, _] = &self.tags[set.clone()] {
            let index = set.start + usize::from(first.line != line);
            return (self.tags[index].line == line).then_some(index);
        }
        Some(set.start + self.tags[set].iter().position(|tag| tag.line == line)?)
    }

    #[inline(always)]
    fn note_use(&mut self, index: usize) {
        self.uses += 1;
        self.tags[index].last_use = self.uses;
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
        let index = self.set(line).min_by_key(|&index| self.tags[index].last_use)?;
        let victim = replace(&mut self.tags[index].line, line);
        self.note_use(index);
        Some((victim, replace(&mut self.payloads[index], payload))).filter(|_| victim != EMPTY.line)
    }

    pub fn remove(&mut self, line: u64) -> Option<T> {
        let index = self.find(line)?;
        self.tags[index] = EMPTY;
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
            for (tag, payload) in self.tags.iter().zip(&mut self.payloads).filter(|it| lines.contains(&it.0.line)) {
                visitor(tag.line, payload);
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
