//! The hashed tables of indirect branches. A slot leads to a chain of entries, each of which checks the target.
//!
//! They start at a quarter of their size, which is plenty for most programs. Translated code reads each table's mask
//! from memory, so growing them only takes emptying them: a thread that still has the old mask finds no entry.

use alloc::collections::BTreeSet;
use core::sync::atomic::{AtomicU64, Ordering};

use heapwarden_sys::{memory, sparse};

use crate::asm::{GS, Mem, RCX};
use crate::cache::{Emitter, Reason, Table};

/// The translator needs this much writable memory just below the `gs` base.
pub const TABLE_BYTES: u64 = 2 * HUGE_PAGE;
const HUGE_PAGE: u64 = memory::HUGE_PAGE as u64;
const GROWTH_BITS: u32 = 2;

/// The tables lie in the last whole huge page of their memory.
fn tables_end(gs_base: u64) -> u64 {
    gs_base & !(HUGE_PAGE - 1)
}

impl Table {
    const ALL: [Self; 4] = [Self::Return, Self::Call, Self::Jump, Self::Carried];

    /// The lowest address bit that picks the slot.
    fn shift(self) -> u32 {
        [1, 3, 1, 0][self as usize]
    }

    fn full_length(self) -> usize {
        1 << [17, 15, 16, 14][self as usize]
    }

    fn first_length(self) -> usize {
        self.full_length() >> GROWTH_BITS
    }

    fn start(self, gs_base: u64) -> u64 {
        tables_end(gs_base)
            - Self::ALL[..=self as usize].iter().map(|table| 8 * table.full_length() as u64).sum::<u64>()
    }
}

impl Emitter {
    /// Turns the hash in `rcx` into the operand of its slot, leaving the flags alone.
    pub(crate) fn pick_slot(&mut self, table: Table) -> Mem {
        let mask = self.masks + 8 * table as u64;
        self.bytes(&[0xc4, 0xe2, 0x72, 0xf5, 0x0d]); // pext ecx, ecx, [rip + mask]
        self.relative(mask);
        let displacement = table.start(self.gs_base).wrapping_sub(self.gs_base) as i32;
        Mem { segment: GS, index: Some((RCX, 3)), displacement, ..Mem::default() }
    }
}

pub(crate) struct Tables {
    /// The ends of the chains.
    misses: [u64; 4],
    masks: [&'static AtomicU64; 4],
    gs_base: u64,
    entries: [usize; 4],
    grown: bool,
    /// The slots of the return table, at its first size, whose chains keep the flags.
    careful_chains: BTreeSet<usize>,
}

impl Tables {
    /// [`Self::clear`] readies them.
    ///
    /// # Safety
    /// The [`TABLE_BYTES`] below the `gs` base of `out` must be writable and unused for good.
    pub(crate) unsafe fn new(out: &mut Emitter) -> Self {
        out.masks = out.zeroed_literals(8 * Table::ALL.len() as u64);
        let misses = Table::ALL.map(|table| out.exit_for(Reason::Miss(table), 0, 0, 0).address());
        let masks = Table::ALL.map(|table| out.literal_at(out.masks + 8 * table as u64));
        Self { misses, masks, gs_base: out.gs_base, entries: [0; 4], grown: false, careful_chains: BTreeSet::new() }
    }

    fn slots(&self, table: Table) -> &'static [AtomicU64] {
        let length = if self.grown { table.full_length() } else { table.first_length() };
        // SAFETY: `new` was promised this memory.
        unsafe { core::slice::from_raw_parts(table.start(self.gs_base) as *const AtomicU64, length) }
    }

    fn slot(&self, table: Table, hash: u64) -> &'static AtomicU64 {
        let slots = self.slots(table);
        &slots[(hash >> table.shift()) as usize % slots.len()]
    }

    pub(crate) fn head(&self, table: Table, hash: u64) -> u64 {
        self.slot(table, hash).load(Ordering::Relaxed)
    }

    /// `entry` must lead on to the chain's [`Self::head`].
    pub(crate) fn push(&mut self, table: Table, hash: u64, entry: u64) {
        self.entries[table as usize] += 1;
        self.slot(table, hash).store(entry, Ordering::Release);
    }

    /// Returns true if they were crowded. They must then be cleared before anything else is done with them.
    pub(crate) fn grow_if_crowded(&mut self) -> bool {
        let crowded = |table: &Table| self.entries[*table as usize] > table.first_length() / 4;
        let grows = !self.grown && Table::ALL.iter().any(crowded);
        if grows {
            self.grown = true;
            let end = tables_end(self.gs_base) as usize;
            sparse::collapse(end - memory::HUGE_PAGE..end);
        }
        grows
    }

    pub(crate) fn clear(&mut self) {
        self.entries = [0; 4];
        for (table, miss) in Table::ALL.into_iter().zip(self.misses) {
            let slots = self.slots(table);
            slots.iter().for_each(|slot| slot.store(miss, Ordering::Relaxed));
            self.masks[table as usize].store((slots.len() as u64 - 1) << table.shift(), Ordering::Release);
        }
    }

    /// Whether the chain of a return address keeps the flags. If `needed`, it does from now on.
    pub(crate) fn chain_keeps_flags(&mut self, pc: u64, needed: bool) -> bool {
        let table = Table::Return;
        let chain = (pc >> table.shift()) as usize % table.first_length();
        if needed && self.careful_chains.insert(chain) {
            for slot in self.slots(table)[chain..].iter().step_by(table.first_length()) {
                slot.store(self.misses[table as usize], Ordering::Release);
            }
        }
        self.careful_chains.contains(&chain)
    }
}
