//! What the allocation library knows: which block is, or last was, at an address. It explains verdicts; it makes none.

use std::collections::BTreeSet;
use std::ops::RangeBounds;

use crate::address_map::AddressMap;
use crate::event::{Block, Site};

/// An access further than this from every block is not blamed on one.
const NEAR: u64 = 4096;

#[derive(Clone, Copy)]
pub struct Record {
    pub block: Block,
    pub freed: Option<Site>,
}

/// A freed block stays until its memory is reused, so the size is bounded by the heap's, not by the run's length.
#[derive(Clone, Default)]
pub struct Ledger {
    slots: AddressMap<u64, Slot>,
    /// The same addresses in order, which reusing a slot or freeing has no need of.
    addresses: BTreeSet<u64>,
}

#[derive(Clone, Copy)]
struct Slot {
    record: Record,
    /// No other slot starts within this many bytes.
    room: u64,
}

impl Ledger {
    /// Records a block. If a live one is in its way, removes and returns that instead.
    pub fn allocate(&mut self, block: Block) -> Result<(), Block> {
        let (record, room) = (Record { block, freed: None }, block.size.max(1));
        if let Some(slot) = self.slots.get_mut(&block.address)
            && slot.record.freed.is_some()
            && slot.room >= room
        {
            slot.record = record;
            return Ok(());
        }
        while let Some(&address) = self.addresses.range(..block.address + room).next_back()
            && let Some(slot) = self.slots.get_mut(&address)
        {
            let old = slot.record;
            if address + old.block.size.max(1) <= block.address {
                slot.room = slot.room.min(block.address - address);
                break;
            }
            self.slots.remove(&address);
            self.addresses.remove(&address);
            if old.freed.is_none() {
                return Err(old.block);
            }
        }
        self.slots.insert(block.address, Slot { record, room });
        self.addresses.insert(block.address);
        Ok(())
    }

    /// Marks the live block at `address` as freed and returns it.
    pub fn free(&mut self, address: u64, site: Site) -> Option<Block> {
        let record = &mut self.slots.get_mut(&address).filter(|slot| slot.record.freed.is_none())?.record;
        record.freed = Some(site);
        Some(record.block)
    }

    pub fn holding(&self, address: u64) -> Option<Record> {
        let record =
            self.slots.get(&address).map(|slot| &slot.record).or_else(|| self.starting(..address).next_back())?;
        (address - record.block.address < record.block.size.max(1)).then_some(*record)
    }

    fn starting(&self, within: impl RangeBounds<u64>) -> impl DoubleEndedIterator<Item = &Record> {
        self.addresses.range(within).map(|address| &self.slots[address].record)
    }

    /// The block that holds `address`, or else the closest one, a live one before a freed one.
    pub fn nearest(&self, address: u64) -> Option<Record> {
        let before = self.starting(..=address).next_back();
        if before.is_some_and(|record| record.block.bytes().contains(&address)) {
            return before.copied();
        }
        let before = before.map(|record| (address - record.block.bytes().end, record));
        let after = self.starting(address.saturating_add(1)..).next();
        let after = after.map(|record| (record.block.address - address - 1, record));
        let near = before.into_iter().chain(after).filter(|(distance, _)| *distance < NEAR);
        near.min_by_key(|(distance, record)| (record.freed.is_some(), *distance)).map(|(_, record)| *record)
    }
}
