//! Adds up lost blocks by site, and in a lean heap works out the sites first.

use heapwarden_heap::{Block, bell_bit, class};
use heapwarden_policy::bell;
use heapwarden_protocol::{Amount, Estimate, Message};
use heapwarden_sys::area::Scratch;

use super::Scanner;
use super::kept::KeptKinds;
use super::mark::{Mark, Marker};

/// Decoding tries every candidate site on every block of a sample of at most this many.
const DECODED_BLOCKS: u64 = 8192;

/// Direct, then indirect.
type Lost = [Amount; 2];

/// What a scan has made of all the blocks.
#[derive(Clone, Copy)]
pub struct Totals {
    pub lost: Amount,
    pub possible: Amount,
    pub reachable: Amount,
}

impl Totals {
    pub const NONE: Self = Self { lost: Amount::NONE, possible: Amount::NONE, reachable: Amount::NONE };
}

fn kind_of(mark: Mark) -> Option<usize> {
    [Mark::Direct, Mark::Indirect].iter().position(|&kind| kind == mark)
}

impl Scanner {
    fn send(&self, site: u32, [direct, indirect]: Lost, dependent: u64, pooled: bool, estimate: Option<Estimate>) {
        if direct.blocks + indirect.blocks > 0 {
            let allocated = self.sites.frames(site);
            self.link.queue(&[allocated], &Message::Leak { allocated, direct, indirect, dependent, pooled, estimate });
        }
    }

    fn lost_blocks(&self, marker: &Marker) -> impl Iterator<Item = (Block<'static>, usize)> {
        let heap = self.heap;
        heap.spans().flat_map(move |span| {
            let marks = marker.marks_in(span).iter().enumerate();
            marks.filter_map(move |(index, &mark)| kind_of(mark).map(|kind| (heap.block(span, index), kind)))
        })
    }

    pub fn send_leaks(&self, marker: &mut Marker) -> Option<()> {
        if marker.unmarked() == 0 {
            return Some(());
        }
        marker.classify();
        // SAFETY: zero is a valid amount.
        let mut by_site = unsafe { self.spare.zeroed::<[(Lost, u64); 2]>(self.sites.count()) }?;
        let mut add = |site: u32, pooled: bool, kind: usize, size, slot| {
            let (lost, dependent) = &mut by_site[site as usize][usize::from(pooled)];
            lost[kind].add_block(size);
            *dependent += if kind == 0 { marker.dependent_bytes(slot) } else { 0 };
        };
        let mut undecoded = [[Amount::NONE; 2]; class::COUNT];
        self.lost_blocks(marker).for_each(|(block, kind)| {
            match (self.heap.site_of(&block), undecoded.get_mut(usize::from(block.span.group()))) {
                (0, Some(lost)) if self.heap.is_lean() => lost[kind].add_block(block.size),
                (site, _) => add(site, false, kind, block.size, marker.slot_of(&block)),
            }
        });
        for (index, block) in marker.pool_blocks.iter().enumerate() {
            kind_of(marker.pool_mark(index))
                .inspect(|&kind| add(block.site, true, kind, block.size, marker.pool_slot(index)));
        }
        for (site, &[in_heap, in_pools]) in (0..).zip(by_site.iter()) {
            self.send(site, in_heap.0, in_heap.1, false, None);
            self.send(site, in_pools.0, in_pools.1, true, None);
        }
        for (class, lost) in undecoded.into_iter().enumerate() {
            (0..2)
                .filter(|&kind| lost[kind].blocks > 0)
                .try_for_each(|kind| self.decode(marker, class, kind, lost[kind]))?;
        }
        Some(())
    }

    /// Sends the wanted sorts of blocks that are not lost. Call it after [`Self::send_leaks`].
    pub fn send_kept(&self, marker: &Marker, wanted: KeptKinds) -> Option<Totals> {
        // SAFETY: zero is a valid amount.
        let mut by_site = unsafe { Scratch::<[[Amount; 2]; 2]>::zeroed(self.sites.count()) }?;
        let in_heap = self.heap.spans().flat_map(|span| self.heap.blocks(span)).filter(|block| block.tag.is_live());
        let in_heap = in_heap.map(|block| (marker.mark_of(&block), self.heap.site_of(&block), false, block.size));
        let in_pools = marker.pool_blocks.iter().enumerate();
        let in_pools = in_pools.map(|(index, block)| (marker.pool_mark(index), block.site, true, block.size));
        let mut totals = Totals::NONE;
        for (mark, site, pooled, size) in in_heap.chain(in_pools) {
            let [possible, reachable] = &mut by_site[site as usize][usize::from(pooled)];
            let (total, of_site) = match mark {
                Mark::Possible => (&mut totals.possible, wanted.possible.then_some(possible)),
                Mark::Reached => (&mut totals.reachable, wanted.reachable.then_some(reachable)),
                Mark::Direct | Mark::Indirect => (&mut totals.lost, None),
                Mark::Outside | Mark::Unmarked | Mark::Doubted => continue,
            };
            [total].into_iter().chain(of_site).for_each(|amount| amount.add_block(size));
        }
        for (site, groups) in (0..).zip(by_site.iter()) {
            for (pooled, &[possible, reachable]) in [false, true].into_iter().zip(groups) {
                if possible.blocks + reachable.blocks > 0 {
                    let allocated = self.sites.frames(site);
                    self.link.queue(&[allocated], &Message::Kept { allocated, possible, reachable, pooled });
                }
            }
        }
        Some(totals)
    }

    /// Names the sites of the lost blocks of one kind in a class's shared pages. What no site explains stays unknown.
    fn decode(&self, marker: &Marker, class: usize, kind: usize, all: Amount) -> Option<()> {
        let mut sample = Scratch::with_capacity(DECODED_BLOCKS as usize)?;
        let spans = self.heap.spans().filter(|span| usize::from(span.group()) == class);
        let blocks =
            spans.flat_map(|span| self.heap.blocks(span)).filter(|block| kind_of(marker.mark_of(block)) == Some(kind));
        blocks
            .step_by(all.blocks.div_ceil(DECODED_BLOCKS) as usize)
            .for_each(|block| _ = sample.push((block.start, block.tag.site() != 0)));

        let share = |blocks: u64| {
            let mut lost = [Amount::NONE; 2];
            lost[kind] =
                Amount { blocks, bytes: (u128::from(all.bytes) * u128::from(blocks) / u128::from(all.blocks)) as u64 };
            lost
        };
        let candidates =
            (1..self.sites.count() as u32).filter(|&site| self.sites.get(site).classes.get() >> (class % 64) & 1 != 0);
        let (tried, mut unexplained) = (candidates.clone().count() as u64, all.blocks);
        for site in candidates {
            let matches = sample.iter().filter(|&&(start, bit)| bell_bit(site, start) == bit).count() as u64;
            // A site with no rival needs no decoding.
            let only = (tried == 1).then_some(bell::Decoded {
                blocks: all.blocks,
                low: all.blocks,
                high: all.blocks,
                confidence_ppm: 1_000_000,
            });
            if let Some(decoded) = only.or_else(|| bell::decode(matches, sample.len() as u64, all.blocks, tried)) {
                let estimate =
                    Estimate { confidence_ppm: decoded.confidence_ppm, low: decoded.low, high: decoded.high };
                let blocks = decoded.blocks.min(unexplained.max(decoded.low));
                self.send(site, share(blocks), 0, false, Some(estimate));
                unexplained = unexplained.saturating_sub(blocks);
            }
        }
        self.send(0, share(unexplained), 0, false, None);
        Some(())
    }
}
