//! Where an uninitialised value came from.
//!
//! A byte that has never been written is its own origin. One that holds a copy has an entry in a table of fixed size,
//! where a later copy to another address may push it out.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::layout::{ORIGIN_TABLE, WINDOW, WINDOW_BYTES};

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Source {
    Unknown,
    /// The site outlives the block.
    Heap {
        address: u64,
        site: u32,
    },
    /// Beyond a block, through an aligned load from `address` that was partly inside it.
    Outside {
        address: u64,
    },
    /// A local of the function that holds this instruction.
    Local {
        pc: u64,
    },
    /// Marked by the program, or on a stack whose frames we cannot tell apart.
    Memory {
        address: u64,
    },
    /// The table no longer says.
    Forgotten,
}

/// A [`Source`] in one word.
#[derive(Clone, Copy, PartialEq, Eq, Default, Debug)]
pub struct Origin(u64);

const KIND_SHIFT: u32 = 61;

impl From<Source> for Origin {
    #[inline(always)]
    fn from(source: Source) -> Self {
        let (kind, value) = match source {
            Source::Unknown => (0, 0),
            Source::Heap { address, site } => (1, (u64::from(site) * WINDOW_BYTES) | (address % WINDOW_BYTES)),
            Source::Outside { address } => (2, address),
            Source::Local { pc } => (3, pc),
            Source::Memory { address } => (4, address),
            Source::Forgotten => (5, 0),
        };
        Self(kind << KIND_SHIFT | value & !(7 << KIND_SHIFT))
    }
}

impl Origin {
    pub const UNKNOWN: Self = Self(0);

    pub fn source(self) -> Source {
        let value = self.0 & !(7 << KIND_SHIFT);
        match self.0 >> KIND_SHIFT {
            1 => Source::Heap { address: WINDOW + value % WINDOW_BYTES, site: (value / WINDOW_BYTES) as u32 },
            2 => Source::Outside { address: value },
            3 => Source::Local { pc: value },
            4 => Source::Memory { address: value },
            5 => Source::Forgotten,
            _ => Source::Unknown,
        }
    }

    pub fn is_outside(self) -> bool {
        self.0 >> KIND_SHIFT == 2
    }

    /// That of the byte so far on.
    #[inline(always)]
    pub fn plus(self, offset: u64) -> Self {
        if matches!(self.0 >> KIND_SHIFT, 1 | 4) { Self(self.0.wrapping_add(offset)) } else { self }
    }
}

/// Long copies have an entry for each piece of this size, and the rest for each eight bytes.
pub const PIECE: u64 = 512;
const WORD_ENTRIES: u64 = 1 << 18;
const PIECE_ENTRIES: u64 = 1 << 16;
const AGE_SHIFT: u32 = 47;

const _: () = assert!(ORIGIN_TABLE.end - ORIGIN_TABLE.start >= 16 * (WORD_ENTRIES + PIECE_ENTRIES));

pub struct Origins {
    /// Each entry is an address, with the count of long copies above it, and the origin of the byte at that address.
    /// Threads may race for one, and then a report names a wrong origin.
    table: u64,
    long_copies: AtomicU64,
}

impl Origins {
    /// # Safety
    /// [`ORIGIN_TABLE`] is mapped before this is used.
    pub const unsafe fn new() -> Self {
        Self { table: ORIGIN_TABLE.start, long_copies: AtomicU64::new(0) }
    }

    #[inline(always)]
    fn entry(&self, address: u64, size: u64) -> &[AtomicU64; 2] {
        let index =
            if size == PIECE { WORD_ENTRIES + address / PIECE % PIECE_ENTRIES } else { address / 8 % WORD_ENTRIES };
        // SAFETY: inside the table, for which zero is valid.
        unsafe { &*(self.table as *const [AtomicU64; 2]).add(index as usize) }
    }

    #[inline(always)]
    fn put(&self, address: u64, size: u64, origin: Origin) {
        let ([key, value], offset) = (self.entry(address, size), address % size);
        key.store(self.long_copies.load(Relaxed) << AGE_SHIFT | (address - offset), Relaxed);
        value.store(origin.plus(offset.wrapping_neg()).0, Relaxed);
    }

    /// For the aligned word around `address`.
    #[inline(always)]
    pub fn set(&self, address: u64, origin: Origin) {
        self.put(address, 8, origin);
    }

    pub fn start_long_copy(&self) {
        self.long_copies.store(self.long_copies.load(Relaxed) + 1, Relaxed);
    }

    pub fn set_piece(&self, address: u64, origin: Origin) {
        self.put(address, PIECE, origin);
    }

    #[inline(always)]
    pub fn get(&self, address: u64) -> Origin {
        let ([key, value], offset) = (self.entry(address, 8), address % 8);
        match key.load(Relaxed) == self.long_copies.load(Relaxed) << AGE_SHIFT | (address - offset) {
            true => Origin(value.load(Relaxed)).plus(offset),
            false => self.newest(address),
        }
    }

    #[inline(never)]
    fn newest(&self, address: u64) -> Origin {
        let now = self.long_copies.load(Relaxed) << AGE_SHIFT;
        let find = |size: u64| {
            let (entry, offset) = (self.entry(address, size), address % size);
            let key = entry[0].load(Relaxed) ^ (address - offset);
            (key << (64 - AGE_SHIFT) == 0).then(|| (now.wrapping_sub(key), Origin(entry[1].load(Relaxed)).plus(offset)))
        };
        match (find(8), find(PIECE)) {
            (Some(word), Some(piece)) if piece.0 < word.0 => piece.1,
            (Some(only), _) | (None, Some(only)) => only.1,
            (None, None) => Source::Forgotten.into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_latest_copy_names_the_origin_and_a_pushed_out_one_is_forgotten() {
        let table = heapwarden_sys::sparse::reserve(0, 16 << 20, heapwarden_sys::memory::READ_WRITE).unwrap() as u64;
        let origins = Origins { table, long_copies: AtomicU64::new(0) };
        let (heap, local) =
            (|offset| Source::Heap { address: WINDOW + offset, site: 77 }, Source::Local { pc: 0x4321 });
        origins.set(0x7003, heap(100).into());
        assert_eq!(origins.get(0x7005).source(), heap(102));
        origins.start_long_copy();
        origins.set_piece(0x7000, heap(4000).into());
        origins.set(0x7008, local.into());
        assert_eq!([0x7005, 0x7009].map(|address| origins.get(address).source()), [heap(4005), local]);
        origins.set(0x9000, local.into());
        origins.set(0x9000 + 8 * WORD_ENTRIES, local.into());
        assert_eq!(origins.get(0x9000).source(), Source::Forgotten);
    }
}
