//! A set-associative cache with LRU replacement. It holds no data, only a `T` for each line.

use std::ops::Range;

const EMPTY: u64 = u64::MAX;

pub struct Cache<T> {
    /// Line numbers and their payloads, set after set, the most recently used first.
    lines: Vec<(u64, T)>,
    ways: usize,
    set_mask: u64,
}

impl<T: Copy + Default> Cache<T> {
    /// `lines / ways` must be a power of two.
    pub fn new(lines: u64, ways: u64) -> Self {
        Self { lines: vec![(EMPTY, T::default()); lines as usize], ways: ways as usize, set_mask: lines / ways - 1 }
    }

    #[inline]
    fn set(&mut self, line: u64) -> &mut [(u64, T)] {
        let first = (line & self.set_mask) as usize * self.ways;
        &mut self.lines[first..first + self.ways]
    }

    /// Makes `line` the most recently used of its set, if it is there.
    #[inline]
    pub fn touch(&mut self, line: u64) -> bool {
        let set = self.set(line);
        let Some(way) = set.iter().position(|entry| entry.0 == line) else { return false };
        for way in (0..way).rev() {
            set.swap(way, way + 1);
        }
        true
    }

    /// The payload of the line that was just touched or inserted.
    #[inline]
    pub fn newest(&mut self, line: u64) -> &mut T {
        &mut self.set(line)[0].1
    }

    /// Looks without counting as a use.
    pub fn peek(&mut self, line: u64) -> Option<&mut T> {
        self.set(line).iter_mut().find(|entry| entry.0 == line).map(|entry| &mut entry.1)
    }

    /// Adds an absent line and returns the one that it displaced.
    pub fn insert(&mut self, line: u64, payload: T) -> Option<(u64, T)> {
        let set = self.set(line);
        let victim = set[set.len() - 1];
        set.copy_within(..set.len() - 1, 1);
        set[0] = (line, payload);
        (victim.0 != EMPTY).then_some(victim)
    }

    pub fn remove(&mut self, line: u64) -> Option<T> {
        let set = self.set(line);
        let way = set.iter().position(|entry| entry.0 == line)?;
        let payload = set[way].1;
        set.copy_within(way + 1.., way);
        set[set.len() - 1].0 = EMPTY;
        Some(payload)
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
            for (line, payload) in self.lines.iter_mut().filter(|entry| lines.contains(&entry.0)) {
                visitor(*line, payload);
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
