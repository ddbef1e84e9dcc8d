//! What the allocation library knows: which block is, or last was, at an address. It explains verdicts; it makes none.

use std::collections::BTreeMap;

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
    records: BTreeMap<u64, Record>,
}

impl Ledger {
    /// Records a block. If a live one is in its way, removes and returns that instead.
    pub fn allocate(&mut self, block: Block) -> Result<(), Block> {
        let record = Record { block, freed: None };
        if let Some(old) = self.records.get_mut(&block.address)
            && old.freed.is_some()
            && old.block.size >= block.size
        {
            *old = record;
            return Ok(());
        }
        while let Some((&address, &old)) = self.records.range(..block.address + block.size.max(1)).next_back()
            && address + old.block.size.max(1) > block.address
        {
            self.records.remove(&address);
            if old.freed.is_none() {
                return Err(old.block);
            }
        }
        self.records.insert(block.address, record);
        Ok(())
    }

    /// Marks the live block at `address` as freed and returns it.
    pub fn free(&mut self, address: u64, site: Site) -> Option<Block> {
        let record = self.records.get_mut(&address).filter(|record| record.freed.is_none())?;
        record.freed = Some(site);
        Some(record.block)
    }

    pub fn holding(&self, address: u64) -> Option<Record> {
        let (_, record) = self.records.range(..=address).next_back()?;
        (address - record.block.address < record.block.size.max(1)).then_some(*record)
    }

    /// The block that holds `address`, or else the closest one, a live one before a freed one.
    pub fn nearest(&self, address: u64) -> Option<Record> {
        let before = self.records.range(..=address).next_back().map(|(_, record)| record);
        if before.is_some_and(|record| record.block.bytes().contains(&address)) {
            return before.copied();
        }
        let before = before.map(|record| (address - record.block.bytes().end, record));
        let after = self.records.range(address.saturating_add(1)..).next();
        let after = after.map(|(start, record)| (start - address - 1, record));
        let near = before.into_iter().chain(after).filter(|(distance, _)| *distance < NEAR);
        near.min_by_key(|(distance, record)| (record.freed.is_some(), *distance)).map(|(_, record)| *record)
    }
}
