//! Blocks that a program's own allocator announces through heapwarden.h.

use heapwarden_arch::Registers;
use heapwarden_errors::{Errors, Occurrence};
use heapwarden_policy::random::mix;
use heapwarden_protocol::{self as protocol, Detector, Error, ErrorKind, Place};
use heapwarden_stacks::Sites;
use heapwarden_sys::area::Scratch;
use heapwarden_sys::lock::Lock;
use heapwarden_sys::memory::{self, Hint};
use heapwarden_sys::process;

use crate::{AnnouncedBlock, Layers};

const FIRST_CAPACITY: usize = 1024;

/// All zero is an empty entry.
#[derive(Clone, Copy)]
struct PoolBlock {
    start: usize,
    size: usize,
    pool: usize,
    site: u32,
    /// One more than the site that freed it; zero while it is live.
    freed: u32,
    /// Allocated before the last fork.
    inherited: bool,
    excused: bool,
}

/// An open-addressed table by start address. Freed blocks stay, to explain a second free, until it is rebuilt.
pub struct Table {
    table: Option<Scratch<PoolBlock>>,
    used: usize,
    /// Set once a block could not be recorded, after which an unknown block may be a good one.
    incomplete: bool,
}

pub struct Pools {
    sites: &'static Sites,
    errors: &'static Errors,
    pub table: Lock<Table>,
}

fn entry(table: &mut [PoolBlock], start: usize) -> &mut PoolBlock {
    let mut index = mix(start as u64, 0) as usize % table.len();
    while table[index].start != 0 && table[index].start != start {
        index = (index + 1) % table.len();
    }
    &mut table[index]
}

impl Table {
    fn entries(&mut self) -> impl Iterator<Item = &mut PoolBlock> {
        self.table.iter_mut().flat_map(|table| table.iter_mut()).filter(|block| block.start != 0)
    }

    fn live(&mut self) -> impl Iterator<Item = &mut PoolBlock> {
        self.entries().filter(|block| block.freed == 0)
    }

    fn make_room(&mut self) -> Option<&mut [PoolBlock]> {
        if self.used * 2 >= self.table.as_ref().map_or(0, |table| table.len()) {
            self.used = self.live().count();
            // SAFETY: all zero is an empty entry.
            let mut larger = unsafe { Scratch::zeroed((self.used * 4).max(FIRST_CAPACITY)) }?;
            let _ = memory::hint(larger.range(), Hint::NoHugePages);
            self.live().for_each(|block| *entry(&mut larger, block.start) = *block);
            self.table = Some(larger);
        }
        self.table.as_deref_mut()
    }
}

impl Pools {
    pub const fn new(layers: &Layers) -> Self {
        Self {
            sites: layers.sites,
            errors: layers.errors,
            table: Lock::new(Table { table: None, used: 0, incomplete: false }),
        }
    }

    /// Where the table lies, so that a scan does not take its entries for pointers.
    pub fn range(&self) -> core::ops::Range<usize> {
        self.table.lock().table.as_ref().map_or(0..0, Scratch::range)
    }

    /// `more` visits the blocks that a checker knows of.
    pub fn live_blocks(&self, more: impl Fn(&mut dyn FnMut(AnnouncedBlock))) -> Option<Scratch<AnnouncedBlock>> {
        let mut count = 0;
        more(&mut |_| count += 1);
        let mut table = self.table.lock();
        let mut blocks = Scratch::with_capacity(count + table.live().count())?;
        more(&mut |block| _ = blocks.push(block));
        for &mut PoolBlock { start, size, site, inherited, excused, .. } in table.live() {
            blocks.push(AnnouncedBlock { start, size, site, may_leak: !inherited && !excused });
        }
        Some(blocks)
    }

    pub fn allocated(&self, pool: usize, start: usize, size: usize, site: u32) {
        if start == 0 {
            return;
        }
        let mut pools = self.table.lock();
        let block = PoolBlock { start, size, pool, site, freed: 0, inherited: false, excused: false };
        match pools.make_room().map(|table| core::mem::replace(entry(table, start), block)) {
            Some(replaced) => pools.used += usize::from(replaced.start == 0),
            None => pools.incomplete = true,
        }
    }

    /// Returns false, having reported it, if the block is not a live one of this pool.
    pub fn freed(&self, pool: usize, start: usize, site: u32, caller: Registers) -> bool {
        if start == 0 {
            return true;
        }
        let mut pools = self.table.lock();
        let incomplete = pools.incomplete;
        let known = pools.table.as_deref_mut().map(|table| entry(table, start)).filter(|block| block.start != 0);
        let (kind, block) = match known {
            Some(block) if block.freed != 0 => (ErrorKind::DoubleFree, Some(*block)),
            Some(block) if block.pool == pool => {
                block.freed = site + 1;
                return true;
            }
            _ if incomplete => return true,
            _ => {
                let around = pools.live().find(|block| (block.start..block.start + block.size.max(1)).contains(&start));
                let around = around.map(|block| {
                    block.excused = true;
                    *block
                });
                (ErrorKind::InvalidFree, around)
            }
        };
        drop(pools);
        let (at, allocated) = (self.sites.frames(site), self.sites.frames(block.map_or(0, |block| block.site)));
        let occurrence =
            Occurrence { kind, detector: Detector::RefusedFree, fatal: false, at, allocated, stopped: Some(caller) };
        self.errors.fold(occurrence, |send| {
            send(Error {
                kind,
                detector: Detector::RefusedFree,
                thread: process::thread_id(),
                address: start as u64,
                place: Place::Unknown,
                access: None,
                block: block.map(|block| protocol::Block {
                    start: block.start as u64,
                    size: block.size as u64,
                    pooled: true,
                }),
                fatal_signal: 0,
                at,
                allocated,
                freed: self.sites.frames(block.map_or(0, |block| block.freed.saturating_sub(1))),
                noticed: &[],
                detail: if block.is_some_and(|block| block.pool != pool) {
                    b"the block belongs to another pool"
                } else {
                    b""
                },
            });
        });
        false
    }

    pub fn cleared(&self, pool: usize, site: u32) {
        self.table.lock().live().filter(|block| block.pool == pool).for_each(|block| block.freed = site + 1);
    }

    pub fn after_fork(&self) {
        self.table.lock().live().for_each(|block| block.inherited = true);
    }
}
