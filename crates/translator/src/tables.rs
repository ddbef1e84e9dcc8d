//! The hashed tables of indirect branches. A slot leads to a chain of entries, each of which checks the target.

use alloc::collections::BTreeSet;
use core::sync::atomic::{AtomicU64, Ordering};

use heapwarden_sys::memory::{self, Hint};
use heapwarden_sys::sparse;

use crate::asm::{GS, Mem, RCX, RSP};
use crate::cache::{Emitter, Reason, Table};

/// The translator needs this much writable memory just below the `gs` base.
pub const TABLE_BYTES: u64 = 2 * HUGE_PAGE;
const HUGE_PAGE: u64 = memory::HUGE_PAGE as u64;
/// With this many entries, a program is large enough to gain from a huge page.
const MANY_ENTRIES: usize = 8192;

/// The tables lie in the last whole huge page of their memory.
fn tables_end(gs_base: u64) -> u64 {
    gs_base & !(HUGE_PAGE - 1)
}

impl Table {
    const ALL: [Self; 4] = [Self::Return, Self::Call, Self::Jump, Self::Carried];

    /// The lowest address bit that picks the slot.
    fn shift(self) -> u8 {
        [0, 4, 1, 0][self as usize]
    }

    /// How many bits do, from 13 to 16.
    fn bits(self) -> u8 {
        [16, 14, 14, 13][self as usize]
    }

    fn length(self) -> usize {
        1 << self.bits()
    }

    fn index(self, hash: u64) -> usize {
        (hash >> self.shift()) as usize % self.length()
    }

    fn start(self, gs_base: u64) -> u64 {
        tables_end(gs_base) - Self::ALL[..=self as usize].iter().map(|table| 8 * table.length() as u64).sum::<u64>()
    }
}

impl Emitter {
    /// Turns the hash in `rcx` into the operand of its slot, leaving the flags alone. `pext` would do that in one
    /// instruction, but takes over 100 cycles before Zen 3.
    pub(crate) fn pick_slot(&mut self, table: Table) -> Mem {
        if table.shift() != 0 {
            self.rotate_right(RCX, table.shift());
        }
        if table.bits() < 16 {
            self.lea(RCX, Mem { index: Some((RCX, 16 - table.bits())), ..Mem::default() });
        }
        self.bytes(&[0x0f, 0xb7, 0xc9]); // movzx ecx, cx
        self.slot_operand(table)
    }

    /// The same for the return address on top of the stack.
    pub(crate) fn pick_return_slot(&mut self) -> Mem {
        self.load_extended(2, RCX, Mem::at(RSP, 0));
        self.slot_operand(Table::Return)
    }

    fn slot_operand(&self, table: Table) -> Mem {
        let displacement = table.start(self.gs_base).wrapping_sub(self.gs_base) as i32;
        Mem { segment: GS, index: Some((RCX, table.bits() - 13)), displacement, ..Mem::default() }
    }
}

pub(crate) struct Tables {
    /// The ends of the chains.
    misses: [u64; 4],
    gs_base: u64,
    pushes: usize,
    /// The slots of the return table whose chains keep the flags.
    careful_chains: BTreeSet<usize>,
}

impl Tables {
    /// [`Self::clear`] readies them.
    ///
    /// # Safety
    /// The [`TABLE_BYTES`] below the `gs` base of `out` must be writable and unused for good.
    pub(crate) unsafe fn new(out: &mut Emitter) -> Self {
        let misses = Table::ALL.map(|table| out.exit_for(Reason::Miss(table), 0, 0, 0).address());
        let used = Table::Carried.start(out.gs_base) as usize..tables_end(out.gs_base) as usize;
        let _ = memory::hint(used, Hint::Populate);
        Self { misses, gs_base: out.gs_base, pushes: 0, careful_chains: BTreeSet::new() }
    }

    fn slots(&self, table: Table) -> &'static [AtomicU64] {
        // SAFETY: `new` was promised this memory.
        unsafe { core::slice::from_raw_parts(table.start(self.gs_base) as *const AtomicU64, table.length()) }
    }

    pub(crate) fn head(&self, table: Table, hash: u64) -> u64 {
        self.slots(table)[table.index(hash)].load(Ordering::Relaxed)
    }

    /// `entry` must lead on to the chain's [`Self::head`].
    pub(crate) fn push(&mut self, table: Table, hash: u64, entry: u64) {
        self.slots(table)[table.index(hash)].store(entry, Ordering::Release);
        self.pushes += 1;
        if self.pushes == MANY_ENTRIES {
            let end = tables_end(self.gs_base) as usize;
            sparse::collapse(end - memory::HUGE_PAGE..end);
        }
    }

    pub(crate) fn clear(&mut self) {
        for (table, miss) in Table::ALL.into_iter().zip(self.misses) {
            self.slots(table).iter().for_each(|slot| slot.store(miss, Ordering::Relaxed));
        }
    }

    /// Whether the chain of a return address keeps the flags. If `needed`, it does from now on.
    pub(crate) fn chain_keeps_flags(&mut self, pc: u64, needed: bool) -> bool {
        let (table, chain) = (Table::Return, Table::Return.index(pc));
        if needed && self.careful_chains.insert(chain) {
            self.slots(table)[chain].store(self.misses[table as usize], Ordering::Release);
        }
        self.careful_chains.contains(&chain)
    }
}
