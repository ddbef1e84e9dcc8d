//! The pools and chunks that the program has declared by client requests.

use alloc::collections::{BTreeMap, VecDeque};
use alloc::vec::Vec;
use core::ops::Range;

/// The pool of malloc-like blocks.
pub const NO_POOL: u64 = 0;
/// How many freed chunks are remembered, to explain a later use.
const FREED_KEPT: usize = 1 << 14;
/// Without a red zone, an access this near is still blamed on a chunk.
const NEARBY: u64 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Chunk {
    pub start: u64,
    pub size: u64,
    pub red_zone: u64,
    pub site: u32,
    /// The site that freed it.
    pub freed: Option<u32>,
    /// Allocated before the last fork.
    pub inherited: bool,
}

impl Chunk {
    pub fn range(&self) -> Range<u64> {
        self.start..self.start.saturating_add(self.size)
    }

    /// Zero inside it. Programs run past the end of a chunk more often than back from its start.
    fn distance(&self, address: u64) -> u64 {
        match address.checked_sub(self.start) {
            Some(offset) => (offset + 1).saturating_sub(self.size),
            None => (self.start - address).saturating_mul(2),
        }
    }
}

#[derive(Default)]
pub struct Pool {
    pub red_zone: u64,
    pub zeroed: bool,
    /// Freeing one of its chunks frees the malloc-like blocks inside.
    pub frees_contents: bool,
    pub chunks: BTreeMap<u64, Chunk>,
}

pub struct Pools {
    pub pools: BTreeMap<u64, Pool>,
    /// The newest last.
    freed: VecDeque<Chunk>,
    /// The ranges that the program has described, by handle.
    pub described: BTreeMap<u64, (Range<u64>, Vec<u8>)>,
    /// Where bad accesses are not to be reported.
    excused: Vec<Range<u64>>,
}

impl Pools {
    pub const fn new() -> Self {
        Self { pools: BTreeMap::new(), freed: VecDeque::new(), described: BTreeMap::new(), excused: Vec::new() }
    }

    pub fn live(&self) -> impl Iterator<Item = &Chunk> {
        self.pools.values().flat_map(|pool| pool.chunks.values())
    }

    /// The innermost.
    pub fn live_at(&self, address: u64) -> Option<Chunk> {
        let below = self.pools.values().filter_map(|pool| Some(*pool.chunks.range(..=address).next_back()?.1));
        below.filter(|chunk| chunk.range().contains(&address)).min_by_key(|chunk| chunk.size)
    }

    pub fn remember_freed(&mut self, chunk: Chunk, site: u32) {
        if self.freed.len() == FREED_KEPT {
            self.freed.pop_front();
        }
        self.freed.push_back(Chunk { freed: Some(site), ..chunk });
    }

    pub fn freed_at(&self, start: u64) -> Option<Chunk> {
        self.freed.iter().rev().find(|chunk| chunk.start == start).copied()
    }

    /// The chunk that an access was most likely meant for: a freed one that held the address, or the nearest live one.
    /// A live chunk that holds the address comes last, since it may be the arena of the others.
    pub fn chunk_for(&self, address: u64) -> Option<Chunk> {
        let sides = |pool: &'_ Pool| {
            [pool.chunks.range(..=address).next_back(), pool.chunks.range(address..).next()]
                .map(|entry| entry.map(|(_, chunk)| *chunk))
        };
        let near = self.pools.values().flat_map(sides).flatten();
        let near = near.filter(|chunk| chunk.distance(address) <= 2 * chunk.red_zone.clamp(NEARBY, u32::MAX.into()));
        let live = near.min_by_key(|chunk| chunk.distance(address).wrapping_sub(1));
        let freed = self.freed.iter().rev().find(|chunk| chunk.range().contains(&address)).copied();
        // The memory of a freed chunk may since have become the red zone of another.
        live.filter(|chunk| chunk.red_zone > 0 && chunk.distance(address) == 1).or(freed).or(live)
    }

    pub fn description(&self, address: u64) -> Option<&[u8]> {
        self.described.values().rev().find(|(range, _)| range.contains(&address)).map(|(_, text)| text.as_slice())
    }

    pub fn set_excused(&mut self, range: Range<u64>, excused: bool) {
        let rest = |old: &Range<u64>| [old.start..old.end.min(range.start), old.start.max(range.end)..old.end];
        self.excused = self.excused.iter().flat_map(rest).filter(|part| !part.is_empty()).collect();
        self.excused.extend(excused.then_some(range));
    }

    pub fn is_excused(&self, address: u64) -> bool {
        self.excused.iter().any(|range| range.contains(&address))
    }

    pub fn forked(&mut self) {
        self.pools.values_mut().flat_map(|pool| pool.chunks.values_mut()).for_each(|chunk| chunk.inherited = true);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_access_is_blamed_on_a_chunk_before_the_arena_around_it() {
        let chunk = |start, size| Chunk { start, size, red_zone: 8, site: 1, freed: None, inherited: false };
        let mut pools = Pools::new();
        for (pool, chunk) in [(7, chunk(1000, 500)), (NO_POOL, chunk(1000, 24)), (NO_POOL, chunk(1040, 24))] {
            pools.pools.entry(pool).or_default().chunks.insert(chunk.start, chunk);
        }
        pools.remember_freed(chunk(1080, 24), 2);
        let blamed = |address| pools.chunk_for(address).map(|chunk| (chunk.start, chunk.size));
        assert_eq!([1024, 1039, 1080].map(blamed), [(1000, 24), (1040, 24), (1080, 24)].map(Some));
        assert_eq!([1300, 9000].map(blamed), [Some((1000, 500)), None]);
    }

    #[test]
    fn part_of_an_excused_range_can_be_taken_back() {
        let mut pools = Pools::new();
        pools.set_excused(10..40, true);
        pools.set_excused(20..30, false);
        assert_eq!(
            [9, 10, 20, 29, 30, 40].map(|address| pools.is_excused(address)),
            [false, true, false, false, true, false]
        );
    }
}
