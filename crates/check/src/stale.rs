//! Exact staleness, as in Sleigh.
//!
//! Four times in each `--stale-after`, a sweep marks every live block's shadow as watched. The first access after that
//! fails its check, which clears the mark and records who made it. A block that stays marked grows older. Its age and
//! that site are kept in the shadow of its red zone.

use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use heapwarden_policy::staleness::Evidence;
use heapwarden_policy::suspicion;
use heapwarden_protocol::{Amount, Message, Pattern, StaleGroup};
use heapwarden_runtime::checker::{self, BlockView};
use heapwarden_sys::{memory, time};
use heapwarden_translator::{TOOL_WORDS, set_tool_word, tool_word};

use crate::blame::Blame;
use crate::notes::{Note, containing};
use crate::shadow::{NO_ACCESS, Shadow, ShadowMap, WATCHED};

const SWEEPS_TO_STALE: u8 = 4;
/// Allocations and system calls between looks at the clock.
const TICKS: u64 = 2048;
const TICK_WORD: usize = TOOL_WORDS - 1;
const MAX_SITES: usize = 1 << 20;

struct Tally {
    blocks: AtomicU64,
    bytes: AtomicU64,
}

impl Tally {
    fn add(&self, bytes: u64) {
        self.blocks.fetch_add(1, Relaxed);
        self.bytes.fetch_add(bytes, Relaxed);
    }

    fn get(&self) -> Amount {
        Amount { blocks: self.blocks.load(Relaxed), bytes: self.bytes.load(Relaxed) }
    }
}

/// The blocks of one allocation site. All zero at first.
struct Group {
    live: Tally,
    idle: Tally,
    freed_late: Tally,
    freed_in_time: AtomicU64,
    /// One more than the ages of the youngest and of the oldest stale block.
    youngest: AtomicU64,
    oldest: AtomicU64,
    last_use: AtomicU64,
}

const TABLE_BYTES: usize = MAX_SITES * size_of::<Group>();

pub struct Staleness {
    /// CPU milliseconds; zero when nothing is watched.
    period: AtomicU64,
    next_sweep: AtomicU64,
    sweeps: AtomicU64,
    /// The address of a [`Group`] for each site.
    groups: AtomicU64,
    sites_used: AtomicU64,
}

impl Staleness {
    pub const fn new() -> Self {
        let (period, sweeps, groups, sites_used) =
            (AtomicU64::new(0), AtomicU64::new(0), AtomicU64::new(0), AtomicU64::new(0));
        Self { period, next_sweep: AtomicU64::new(u64::MAX), sweeps, groups, sites_used }
    }

    /// # Safety
    /// `table` is zeroed memory that nothing else uses, for good.
    pub unsafe fn start(&self, table: Range<u64>, stale_after_millis: u64) {
        assert!(table.end - table.start >= TABLE_BYTES as u64);
        self.groups.store(table.start, Relaxed);
        self.period.store(stale_after_millis.div_ceil(SWEEPS_TO_STALE.into()), Relaxed);
        self.restart_clock();
    }

    fn restart_clock(&self) {
        let period = self.period.load(Relaxed);
        self.next_sweep.store(if period == 0 { u64::MAX } else { period }, Relaxed);
    }

    /// A child's clock starts again, and so do its figures.
    pub fn forked(&self) {
        if let table @ 1.. = self.groups.load(Relaxed) as usize {
            // SAFETY: empties our own table, for which zero is valid.
            let _ = unsafe { memory::advise(table..table + TABLE_BYTES, libc::MADV_DONTNEED) };
            self.restart_clock();
        }
    }

    fn group(&self, site: u32) -> Option<&'static Group> {
        let site = Some(site as usize).filter(|&site| site < MAX_SITES && self.groups.load(Relaxed) != 0)?;
        self.sites_used.fetch_max(site as u64 + 1, Relaxed);
        // SAFETY: inside the table, for which zero is valid.
        unsafe { (self.groups.load(Relaxed) as *const Group).add(site).as_ref() }
    }

    #[inline(always)]
    pub fn tick(&self, map: &ShadowMap) {
        let ticks = tool_word(TICK_WORD) + 1;
        set_tool_word(TICK_WORD, ticks);
        if ticks.is_multiple_of(TICKS) {
            self.sweep_if_due(map);
        }
    }

    #[cold]
    fn sweep_if_due(&self, map: &ShadowMap) {
        let due = self.next_sweep.load(Relaxed);
        if due == u64::MAX
            || cpu_millis() < due
            || self.next_sweep.compare_exchange(due, u64::MAX, Relaxed, Relaxed).is_err()
        {
            return;
        }
        self.sweeps.fetch_add(1, Relaxed);
        checker::for_each_live_block(|block| match age(map, &block) {
            _ if block.inherited => {}
            Some(age) => Note::Age.set(map, &block, (age + 1).min(127)),
            None => {
                Note::Age.set(map, &block, 0);
                shadow_of(map, &block).into_iter().for_each(|shadow| shadow.set_watched(true));
            }
        });
        self.next_sweep.store(cpu_millis() + self.period.load(Relaxed), Relaxed);
    }

    /// The program touches the block that holds `address`.
    pub fn used(&self, map: &ShadowMap, address: u64, blame: &Blame) {
        let Some(block) = (self.sweeps.load(Relaxed) != 0).then(|| containing(address)).flatten() else { return };
        shadow_of(map, &block).into_iter().for_each(|shadow| shadow.set_watched(false));
        Note::LastUse.set(map, &block, checker::site_of(&blame.origin()));
    }

    #[inline(always)]
    pub fn freed(&self, map: &ShadowMap, start: u64) {
        if self.sweeps.load(Relaxed) != 0 {
            self.note_free(map, start);
        }
    }

    #[cold]
    fn note_free(&self, map: &ShadowMap, start: u64) {
        let Some((block, group)) = containing(start).and_then(|block| Some(block).zip(self.group(block.site))) else {
            return;
        };
        if !count_if_stale(map, group, &group.freed_late, &block) {
            group.freed_in_time.store(1, Relaxed);
        }
    }

    /// Runs once in a process, with its other threads stopped. Unreachable blocks are leaks instead.
    pub fn send_groups(&self, map: &ShadowMap, is_reachable: &dyn Fn(usize) -> bool) {
        let period = self.period.load(Relaxed);
        if period == 0 || self.sweeps.load(Relaxed) <= SWEEPS_TO_STALE.into() {
            return;
        }
        checker::for_each_live_block(|block| {
            if let Some(group) = self.group(block.site).filter(|_| is_reachable(block.start)) {
                group.live.add(block.size as u64);
                count_if_stale(map, group, &group.idle, &block);
            }
        });
        for (site, group) in
            (0..self.sites_used.load(Relaxed) as u32).filter_map(|site| Some(site).zip(self.group(site)))
        {
            let (live, idle, freed_late) = (group.live.get(), group.idle.get(), group.freed_late.get());
            let stale = Amount { blocks: idle.blocks + freed_late.blocks, bytes: idle.bytes + freed_late.bytes };
            let [youngest, oldest] = [&group.youngest, &group.oldest].map(|age| age.load(Relaxed).saturating_sub(1));
            let evidence = Evidence {
                live_blocks: live.blocks,
                stale_bytes: idle.bytes,
                freed_late_blocks: freed_late.blocks,
                freed_late_bytes: freed_late.bytes,
                longest_idle: oldest * period,
                is_growing: youngest != oldest || idle.blocks != live.blocks,
                // We keep no lifetimes.
                longest_life: (group.freed_in_time.load(Relaxed) != 0).then_some(oldest * period),
            };
            let pattern = match evidence.verdict() {
                None => continue,
                Some(suspicion::Pattern::AlwaysLeaks) => Pattern::AlwaysLeaks,
                Some(suspicion::Pattern::SometimesLeaks) => Pattern::SometimesLeaks,
                Some(suspicion::Pattern::Bloat) => Pattern::Bloat,
            };
            let group = StaleGroup {
                allocated: checker::site_frames(site),
                pattern,
                stale,
                freed_late,
                live,
                idle_least: youngest * period,
                idle_most: oldest * period,
                growth_bytes_per_second: if oldest > youngest {
                    stale.bytes * 1000 / ((oldest - youngest + 1) * period)
                } else {
                    0
                },
                longest_life: None,
                last_used: checker::site_frames(group.last_use.load(Relaxed) as u32),
                history: &[],
                estimate: None,
                exact: true,
            };
            checker::send(&Message::Stale { group });
        }
    }
}

fn cpu_millis() -> u64 {
    time::cpu_micros() / 1000
}

/// None for a block that is empty, or whose shadow would take too much memory.
fn shadow_of(map: &ShadowMap, block: &BlockView) -> Option<Shadow> {
    map.of(block.start as u64, block.size as u64).filter(|_| (1..=256 << 20).contains(&block.size))
}

/// How many whole periods the block has been idle for.
fn age(map: &ShadowMap, block: &BlockView) -> Option<u32> {
    (shadow_of(map, block)?.get(0) & (WATCHED | NO_ACCESS) == WATCHED).then(|| Note::Age.get(map, block))
}

fn count_if_stale(map: &ShadowMap, group: &Group, tally: &Tally, block: &BlockView) -> bool {
    let Some(age) = age(map, block).filter(|&age| age >= SWEEPS_TO_STALE.into() && !block.inherited).map(u64::from)
    else {
        return false;
    };
    tally.add(block.size as u64);
    _ = group.youngest.try_update(Relaxed, Relaxed, |youngest| (youngest == 0 || age < youngest).then_some(age + 1));
    group.oldest.fetch_max(age + 1, Relaxed);
    if let site @ 1.. = Note::LastUse.get(map, block) {
        group.last_use.store(site.into(), Relaxed);
    }
    true
}
