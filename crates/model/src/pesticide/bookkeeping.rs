//! The monitor's software: the book-keeping structure (BKS), a chained hash table of the valid address ranges.
//!
//! A block is entered under every hash-block that it touches, so that any address inside it finds it.

use std::ops::Range;

use crate::cache::units;
use crate::event::Block;
use crate::settings::{Lock, Settings};

/// Blocks of more hash-blocks than this are held once, aside, and only charged as if entered under each.
const MOST_COPIES: u64 = 1 << 12;
const BUCKET_BYTES: u64 = 8;

/// One block, or several of one size at equal distances.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Entry {
    pub start: u64,
    /// The end of the last block's padding.
    pub end: u64,
    size: u64,
    stride: u64,
}

impl Entry {
    fn of(block: &Block) -> Self {
        let stride = block.stride.max(block.size).max(1);
        Self { start: block.address, end: block.address + stride, size: block.size, stride }
    }

    /// If `address` is a byte of one of the blocks, the end of that block.
    #[inline]
    pub fn block_end(&self, address: u64) -> Option<u64> {
        if address < self.start || address >= self.end {
            return None;
        }
        let offset = address - self.start;
        let offset = if offset < self.stride { offset } else { offset % self.stride };
        (offset < self.size).then(|| address - offset + self.size)
    }

    fn has_block_at(&self, address: u64) -> bool {
        (self.start..self.end).contains(&address) && (address - self.start).is_multiple_of(self.stride)
    }

    fn continues_with(&self, next: &Entry) -> bool {
        self.end == next.start && self.size == next.size && self.stride == next.stride
    }
}

#[derive(Clone, Copy)]
struct Link {
    hash_block: u64,
    entry: Entry,
}

/// What an operation on the table cost.
#[derive(Clone, Copy, Default)]
pub struct Work {
    pub chains: u64,
    /// Links passed over before the right place was found.
    pub links: u64,
}

#[derive(Clone)]
pub struct Bookkeeping {
    buckets: Vec<Vec<Link>>,
    huge: Vec<Entry>,
    shift: u32,
    merging: bool,
    move_to_front: bool,
    entries: u64,
    peak_entries: u64,
}

impl Bookkeeping {
    pub fn new(settings: &Settings) -> Self {
        Self {
            buckets: vec![Vec::new(); settings.buckets as usize],
            huge: Vec::new(),
            shift: settings.hash_block.trailing_zeros(),
            merging: settings.merging,
            // Merging needs sorted chains, and only the basic lock lets a reader write.
            move_to_front: settings.move_to_front && !settings.merging && settings.lock == Lock::Basic,
            entries: 0,
            peak_entries: 0,
        }
    }

    fn hash_blocks(&self, address: u64, size: u64) -> Range<u64> {
        units(&(address..address + size.max(1)), self.shift)
    }

    fn chain(&mut self, hash_block: u64) -> &mut Vec<Link> {
        let count = self.buckets.len() as u64;
        let bucket = if count.is_power_of_two() { hash_block & (count - 1) } else { hash_block % count };
        &mut self.buckets[bucket as usize]
    }

    /// The entry with a block that holds `address`, and the links passed over.
    pub fn find(&mut self, address: u64) -> (Option<Entry>, u64) {
        let (hash_block, move_to_front) = (address >> self.shift, self.move_to_front);
        let chain = self.chain(hash_block);
        let holds = |entry: &Entry| entry.block_end(address).is_some();
        let Some(index) = chain.iter().position(|link| link.hash_block == hash_block && holds(&link.entry)) else {
            let links = chain.len() as u64;
            return (self.huge.iter().copied().find(holds), links);
        };
        let entry = chain[index].entry;
        if move_to_front {
            chain[..=index].rotate_right(1);
        }
        (Some(entry), index as u64)
    }

    pub fn insert(&mut self, block: &Block) -> Work {
        let entry = Entry::of(block);
        let hash_blocks = self.hash_blocks(block.address, block.size);
        let mut work = Work { chains: hash_blocks.end - hash_blocks.start, links: 0 };
        self.entries += work.chains;
        if work.chains > MOST_COPIES {
            self.huge.push(entry);
        } else if self.merging {
            hash_blocks.for_each(|hash_block| work.links += self.merge(Link { hash_block, entry }));
        } else {
            hash_blocks.for_each(|hash_block| self.chain(hash_block).insert(0, Link { hash_block, entry }));
        }
        self.peak_entries = self.peak_entries.max(self.entries);
        work
    }

    /// Puts a link into its sorted chain, joined with its neighbours if they continue it.
    fn merge(&mut self, new: Link) -> u64 {
        let chain = self.chain(new.hash_block);
        let index =
            chain.partition_point(|link| (link.hash_block, link.entry.start) < (new.hash_block, new.entry.start));
        chain.insert(index, new);
        let mut joined = 0;
        for right in [index + 1, index] {
            if let Some([left, next]) = chain.get_mut(right.wrapping_sub(1)..=right)
                && left.hash_block == next.hash_block
                && left.entry.continues_with(&next.entry)
            {
                left.entry.end = next.entry.end;
                chain.remove(right);
                joined += 1;
            }
        }
        self.entries -= joined;
        index as u64
    }

    /// Removes the block that starts at `address`, if there is one, splitting merged entries around it.
    pub fn remove(&mut self, address: u64) -> Option<Work> {
        if let Some(index) = self.huge.iter().position(|entry| entry.start == address) {
            let size = self.huge.swap_remove(index).size;
            let hash_blocks = self.hash_blocks(address, size);
            let chains = hash_blocks.end - hash_blocks.start;
            self.entries -= chains;
            return Some(Work { chains, links: 0 });
        }
        let mut work = Work::default();
        let size = self.cut(address >> self.shift, address, &mut work)?;
        for hash_block in self.hash_blocks(address, size).skip(1) {
            self.cut(hash_block, address, &mut work);
        }
        self.peak_entries = self.peak_entries.max(self.entries);
        Some(work)
    }

    /// Takes a block out of one chain and returns its size.
    fn cut(&mut self, hash_block: u64, address: u64, work: &mut Work) -> Option<u64> {
        let chain = self.chain(hash_block);
        let index = chain.iter().position(|link| link.hash_block == hash_block && link.entry.has_block_at(address))?;
        let whole = chain.remove(index).entry;
        let mut pieces = 0;
        for entry in [Entry { start: address + whole.stride, ..whole }, Entry { end: address, ..whole }] {
            if entry.start < entry.end {
                chain.insert(index, Link { hash_block, entry });
                pieces += 1;
            }
        }
        self.entries = self.entries + pieces - 1;
        work.chains += 1;
        work.links += index as u64;
        Some(whole.size)
    }

    /// Buckets, and for each entry a link, a start and a length; a merged one also has an end and a padding.
    pub fn peak_size(&self) -> u64 {
        self.buckets.len() as u64 * BUCKET_BYTES + self.peak_entries * if self.merging { 40 } else { 24 }
    }
}
