//! The requests with which a program's own allocator announces its pools and chunks.

use alloc::vec::Vec;
use core::ops::Range;

use heapwarden_protocol::ErrorKind;
use heapwarden_runtime::checker;
use heapwarden_translator::exclusive;

use super::numbers::*;
use crate::blame::Blame;
use crate::checker::Checker;
use crate::marks::Mark;
use crate::notes::containing;
use crate::pools::{Chunk, NO_POOL, Pool, Pools};
use crate::report::chunk_error;

/// A request that names what does not exist.
enum Refusal {
    NoPool(u64),
    NoChunk(u64),
}

/// One request, with the pools locked.
struct Change<'a> {
    checker: &'a Checker,
    pools: &'a mut Pools,
    site: u32,
}

impl Checker {
    pub(super) fn serve_pool_request(&self, request: [u64; 6], blame: &Blame) -> Option<u64> {
        if request[0] == MEMPOOL_EXISTS {
            return Some(
                exclusive(|_| request[1] != NO_POOL && self.pools.lock().pools.contains_key(&request[1])).into(),
            );
        }
        let site = checker::site_of(&blame.origin());
        let outcome = exclusive(|_| Change { checker: self, pools: &mut self.pools.lock(), site }.apply(request));
        let (address, chunk, detail) = match outcome.err()? {
            Refusal::NoPool(address) => (address, None, "no pool has been created at this address"),
            Refusal::NoChunk(address) => {
                let chunk = exclusive(|_| {
                    let pools = self.pools.lock();
                    pools
                        .freed_at(address)
                        .or(pools.chunk_for(address).filter(|chunk| chunk.range().contains(&address)))
                });
                (address, chunk, "the program's own allocator has announced no such chunk")
            }
        };
        match chunk.filter(|chunk| chunk.start == address && chunk.freed.is_some()) {
            Some(_) => chunk_error(ErrorKind::DoubleFree, address, chunk, blame, b"").report(),
            None => chunk_error(ErrorKind::InvalidFree, address, chunk, blame, detail.as_bytes()).report(),
        }
        None
    }
}

impl Change<'_> {
    fn apply(&mut self, [number, a, b, c, d, _]: [u64; 6]) -> Result<(), Refusal> {
        const AUTO_FREE: u64 = 1;
        self.pools.pools.entry(NO_POOL).or_default();
        match number {
            MALLOCLIKE_BLOCK | FREELIKE_BLOCK | RESIZEINPLACE_BLOCK if a == 0 => {}
            MALLOCLIKE_BLOCK => self.allocate(NO_POOL, a, b, c, d != 0)?,
            // To Memcheck, malloc's own blocks are malloc-like too.
            FREELIKE_BLOCK | RESIZEINPLACE_BLOCK if self.is_from_malloc(a) => {}
            FREELIKE_BLOCK => self.free(NO_POOL, a)?,
            RESIZEINPLACE_BLOCK => {
                let chunk = self.pool(NO_POOL)?.chunks.get_mut(&a).filter(|chunk| chunk.size == b && c != 0);
                chunk.ok_or(Refusal::NoChunk(a))?.size = c;
                let mark = if c > b { Mark::Undefined } else { Mark::NoAccess };
                self.checker.mark(a.wrapping_add(b.min(c)), b.abs_diff(c), mark);
                self.checker.mark(a.wrapping_add(c), d, Mark::NoAccess);
            }
            CREATE_MEMPOOL => {
                let pool = Pool { red_zone: b, zeroed: c != 0, frees_contents: d & AUTO_FREE != 0, ..Pool::default() };
                self.pools.pools.insert(a, pool);
            }
            DESTROY_MEMPOOL => {
                self.free_all(a, 0..u64::MAX)?;
                self.pools.pools.remove(&a);
            }
            MEMPOOL_ALLOC => {
                let &mut Pool { red_zone, zeroed, .. } = self.pool(a)?;
                self.allocate(a, b, c, red_zone, zeroed)?;
            }
            MEMPOOL_FREE => self.free(a, b)?,
            MEMPOOL_TRIM => self.trim(a, b..b.saturating_add(c))?,
            MOVE_MEMPOOL => {
                let pool = self.pools.pools.remove(&a).ok_or(Refusal::NoPool(a))?;
                self.pools.pools.insert(b, pool);
            }
            MEMPOOL_CHANGE => {
                let chunks = &mut self.pool(a)?.chunks;
                let chunk = chunks.remove(&b).ok_or(Refusal::NoChunk(b))?;
                chunks.insert(c, Chunk { start: c, size: d, ..chunk });
            }
            _ => {}
        }
        Ok(())
    }

    fn pool(&mut self, pool: u64) -> Result<&mut Pool, Refusal> {
        self.pools.pools.get_mut(&pool).ok_or(Refusal::NoPool(pool))
    }

    fn is_from_malloc(&self, start: u64) -> bool {
        let is_chunk = self.pools.pools[&NO_POOL].chunks.contains_key(&start) || self.pools.freed_at(start).is_some();
        !is_chunk && containing(start).is_some_and(|block| block.start as u64 == start)
    }

    fn allocate(&mut self, pool: u64, start: u64, size: u64, red_zone: u64, zeroed: bool) -> Result<(), Refusal> {
        let chunk = Chunk { start, size, red_zone, site: self.site, freed: None, inherited: false };
        self.pool(pool)?.chunks.insert(start, chunk);
        self.checker.mark(start.wrapping_sub(red_zone), red_zone, Mark::NoAccess);
        self.checker.mark(start, size, if zeroed { Mark::Defined } else { Mark::Undefined });
        self.checker.mark(start.wrapping_add(size), red_zone, Mark::NoAccess);
        Ok(())
    }

    fn free(&mut self, pool: u64, start: u64) -> Result<(), Refusal> {
        let pool = self.pool(pool)?;
        let chunk = pool.chunks.remove(&start).ok_or(Refusal::NoChunk(start))?;
        let frees_contents = pool.frees_contents;
        self.checker.mark(start, chunk.size, Mark::Freed);
        self.pools.remember_freed(chunk, self.site);
        if frees_contents { self.free_all(NO_POOL, chunk.range()) } else { Ok(()) }
    }

    fn starts(&mut self, pool: u64, within: Range<u64>) -> Result<Vec<u64>, Refusal> {
        Ok(self.pool(pool)?.chunks.range(within).map(|(&start, _)| start).collect())
    }

    fn free_all(&mut self, pool: u64, within: Range<u64>) -> Result<(), Refusal> {
        self.starts(pool, within)?.into_iter().try_for_each(|start| self.free(pool, start))
    }

    /// Frees the chunks outside `kept`, and cuts those that reach out of it.
    fn trim(&mut self, pool: u64, kept: Range<u64>) -> Result<(), Refusal> {
        for start in self.starts(pool, 0..u64::MAX)? {
            let chunks = &mut self.pool(pool)?.chunks;
            let chunk = chunks[&start];
            let (old, new) = (chunk.range(), start.max(kept.start)..chunk.range().end.min(kept.end));
            if new.is_empty() && !kept.contains(&start) {
                self.free(pool, start)?;
            } else if new != old {
                chunks.remove(&start);
                chunks.insert(new.start, Chunk { start: new.start, size: new.end - new.start, ..chunk });
                self.checker.mark(old.start, new.start - old.start, Mark::Freed);
                self.checker.mark(new.end, old.end - new.end, Mark::Freed);
            }
        }
        Ok(())
    }
}
