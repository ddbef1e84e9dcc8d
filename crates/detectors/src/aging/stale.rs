//! Tells the monitor of the groups whose reachable blocks have been proven unused.

use heapwarden_heap::{Block, Span, bell_bit, class};
use heapwarden_policy::bell;
use heapwarden_policy::staleness::Evidence;
use heapwarden_policy::suspicion::Pattern;
use heapwarden_protocol::{self as protocol, AgingStatistics, Amount, Estimate, Message, StaleGroup};
use heapwarden_sys::area::Scratch;

use super::Aging;
use super::rounds::{GroupState, Rounds};

/// All zero is an empty one.
#[derive(Clone, Copy)]
struct Tally {
    live: Amount,
    stale: Amount,
    idle_least: u32,
    idle_most: u32,
    /// A block of the longest idle span.
    example: usize,
    /// In a lean heap, the stale blocks whose bit agrees with the group's site.
    matches: u64,
}

impl Rounds {
    fn stale_time(&self, span: &Span) -> Option<u32> {
        self.watches.idle_time(span).filter(|&idle| {
            idle >= self.report_after.unwrap_or(self.subject.stale_after()) && !self.watches.is_freeing(span)
        })
    }
}

impl Aging {
    pub fn has_stale_groups(&self) -> bool {
        let rounds = self.rounds.lock();
        rounds.watches.count() > 0 && self.subject.heap.spans().any(|span| rounds.stale_time(span).is_some())
    }

    /// `send_path` is called after each group, with one of its blocks.
    pub fn send_stale_groups(&self, is_reached: impl Fn(&Block) -> bool, send_path: impl Fn(&Block)) {
        let any_live = self.has_stale_groups();
        let mut rounds = self.rounds.lock();
        if !any_live && rounds.groups().iter().all(|group| group.freed_late.blocks == 0) {
            return;
        }
        // SAFETY: all zero is an empty tally.
        let Some(mut tallies) = (unsafe { Scratch::<Tally>::zeroed(self.subject.heap.group_count()) }) else { return };
        for (span, id) in self.subject.heap.spans().filter_map(|span| Some((span, self.subject.group_of(span)?))) {
            let (tally, idle, site) =
                (&mut tallies[usize::from(id)], rounds.stale_time(span), self.subject.heap.group(id).site.get());
            for block in self.subject.heap.blocks(span).filter(&is_reached) {
                tally.live.add_block(block.size);
                let Some(idle) = idle else { continue };
                tally.idle_least = if tally.stale.blocks == 0 { idle } else { tally.idle_least.min(idle) };
                if idle > tally.idle_most {
                    (tally.idle_most, tally.example) = (idle, block.start);
                }
                tally.stale.add_block(block.size);
                tally.matches +=
                    u64::from(self.subject.heap.is_lean() && bell_bit(site, block.start) == (block.tag.site() != 0));
            }
        }
        for ((id, group), tally) in (0..).zip(rounds.groups().iter()).zip(tallies.iter()) {
            let evidence = Evidence {
                live_blocks: tally.live.blocks,
                stale_bytes: tally.stale.bytes,
                freed_late_blocks: group.freed_late.blocks,
                freed_late_bytes: group.freed_late.bytes,
                longest_idle: tally.idle_most.max(group.freed_late_idle[1]).into(),
                is_growing: group.record.growth_bytes_per_second() > 0,
                longest_life: group.record.longest_life().map(u64::from),
            };
            if let Some(pattern) = evidence.verdict() {
                self.send_group(id, group, tally, pattern);
                self.subject.heap.block_at(tally.example).inspect(&send_path);
            }
        }
    }

    fn send_group(&self, id: u16, group: &GroupState, tally: &Tally, pattern: Pattern) {
        let (site, late) = (self.subject.heap.group(id).site.get(), group.freed_late);
        let (allocated, last_used) = (
            self.subject.sites.frames(site),
            self.subject.sites.frames(self.subject.sites.get(self.subject.sites.plain(site)).last_use.get()),
        );
        let ranges = [(tally.stale, [tally.idle_least, tally.idle_most]), (late, group.freed_late_idle)];
        let idle = || ranges.iter().filter(|(amount, _)| amount.blocks > 0).flat_map(|(_, idle)| *idle);
        let (idle_least, idle_most) = (idle().min().unwrap_or(0), idle().max().unwrap_or(0));

        let mut history = [[0; 3]; 32];
        let points = group.record.history();
        history
            .iter_mut()
            .zip(points)
            .for_each(|(place, point)| *place = [point.time, point.live_bytes, point.idle_bytes]);
        // The pages are the site's own, but a block that was resized in place has another site's bit.
        let decodable =
            self.subject.heap.is_lean() && usize::from(self.subject.heap.group(id).class.get()) != class::LARGE;
        let decoded =
            decodable.then(|| bell::decode(tally.matches, tally.stale.blocks, tally.stale.blocks, 1)).flatten();

        let group = StaleGroup {
            allocated,
            pattern: match pattern {
                Pattern::AlwaysLeaks => protocol::Pattern::AlwaysLeaks,
                Pattern::SometimesLeaks => protocol::Pattern::SometimesLeaks,
                Pattern::Bloat => protocol::Pattern::Bloat,
            },
            stale: Amount { blocks: tally.stale.blocks + late.blocks, bytes: tally.stale.bytes + late.bytes },
            freed_late: late,
            live: tally.live,
            idle_least: idle_least.into(),
            idle_most: idle_most.into(),
            growth_bytes_per_second: group.record.growth_bytes_per_second(),
            longest_life: group
                .record
                .longest_life()
                .max((late.blocks > 0).then_some(group.freed_late_idle[1]))
                .map(u64::from),
            last_used,
            history: history[..points.len()].as_flattened(),
            estimate: decoded.map(|decoded| Estimate {
                confidence_ppm: decoded.confidence_ppm,
                low: decoded.low + late.blocks,
                high: decoded.high + late.blocks,
            }),
            exact: false,
        };
        self.subject.link.queue(&[allocated, last_used], &Message::Stale { group });
    }

    pub fn send_statistics(&self) {
        let mut rounds = self.rounds.lock();
        let suspects = rounds.groups().iter().filter(|group| group.was_suspect);
        let cleared =
            suspects.clone().filter(|group| group.now.idle_bytes == 0 && (group.seen_in_use || !group.suspect)).count();
        let statistics = AgingStatistics {
            suspected: suspects.count() as u64,
            cleared: cleared as u64,
            cpu_millis: heapwarden_sys::time::cpu_micros().max(rounds.observed_at) / 1000,
            cost_micros: rounds.cost,
            groups: (self.subject.heap.group_count() - class::LARGE - 1) as u64,
            watched_bytes: rounds.watches.watched_bytes() as u64,
            compacted_bytes: self.aliases.saved_bytes() as u64,
            metadata_bytes: self.subject.heap.footprint().metadata as u64,
        };
        self.subject.link.queue(&[], &Message::Aging { statistics });
    }
}
