//! Exact staleness, as in Sleigh.
//!
//! Four times in each `--stale-after`, a sweep marks every live block's shadow as watched. The first access after that
//! fails its check, which clears the mark and records who made it. A block that stays marked grows older. Its age and
//! that site are kept in the shadow of its red zone.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use heapwarden_protocol::{Amount, Message, Pattern, StaleGroup};
use heapwarden_runtime::checker::{self, BlockView};
use heapwarden_translator::{TOOL_WORDS, set_tool_word, sys, tool_word};

use crate::blocks::{self, Note};
use crate::report::Blame;
use crate::shadow::{NO_ACCESS, Shadow, WATCHED};

const SWEEPS_TO_STALE: u8 = 4;
/// Allocations and system calls between looks at the clock.
const TICKS: u64 = 2048;
const TICK_WORD: usize = TOOL_WORDS - 1;
/// Less idle memory than this from one site is not worth a finding.
const SMALLEST_GROUP: u64 = 64 << 10;
const MAX_SITES: usize = 1 << 20;

/// CPU milliseconds; zero when nothing is watched.
static PERIOD: AtomicU64 = AtomicU64::new(0);
static NEXT_SWEEP: AtomicU64 = AtomicU64::new(u64::MAX);
static SWEEPS: AtomicU64 = AtomicU64::new(0);
static GROUPS: AtomicU64 = AtomicU64::new(0);
static SITES_USED: AtomicU64 = AtomicU64::new(0);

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

pub const TABLE_BYTES: u64 = (MAX_SITES * size_of::<Group>()) as u64;

/// `table` is zeroed memory of [`TABLE_BYTES`].
pub fn start(table: u64) {
    let period = checker::options().stale_after_millis.div_ceil(SWEEPS_TO_STALE.into());
    GROUPS.store(table, Relaxed);
    PERIOD.store(period, Relaxed);
    NEXT_SWEEP.store(if period == 0 { u64::MAX } else { period }, Relaxed);
}

/// A child's clock starts again, and so do its figures.
pub fn forked() {
    // SAFETY: MADV_DONTNEED empties our own table.
    unsafe { sys::syscall(28, [GROUPS.load(Relaxed), TABLE_BYTES, 4]) };
    start(GROUPS.load(Relaxed));
}

fn group(site: u32) -> Option<&'static Group> {
    let site = Some(site as usize).filter(|&site| site < MAX_SITES)?;
    SITES_USED.fetch_max(site as u64 + 1, Relaxed);
    // SAFETY: inside the table, for which zero is valid.
    unsafe { (GROUPS.load(Relaxed) as *const Group).add(site).as_ref() }
}

fn cpu_millis() -> u64 {
    let mut time = [0u64; 2];
    // SAFETY: clock_gettime(CLOCK_PROCESS_CPUTIME_ID) writes a timespec.
    unsafe { sys::syscall(228, [2, time.as_mut_ptr() as u64]) };
    time[0] * 1000 + time[1] / 1_000_000
}

#[inline(always)]
pub fn tick() {
    let ticks = tool_word(TICK_WORD) + 1;
    set_tool_word(TICK_WORD, ticks);
    if ticks.is_multiple_of(TICKS) {
        sweep_if_due();
    }
}

/// None for a block that is empty, or whose shadow would take too much memory.
fn shadow_of(block: &BlockView) -> Option<Shadow> {
    Shadow::of(block.start as u64, block.size as u64).filter(|_| (1..=256 << 20).contains(&block.size))
}

/// How many whole periods the block has been idle for.
fn age(block: &BlockView) -> Option<u32> {
    (shadow_of(block)?.get(0) & (WATCHED | NO_ACCESS) == WATCHED).then(|| Note::Age.get(block))
}

#[cold]
fn sweep_if_due() {
    let due = NEXT_SWEEP.load(Relaxed);
    if due == u64::MAX || cpu_millis() < due || NEXT_SWEEP.compare_exchange(due, u64::MAX, Relaxed, Relaxed).is_err() {
        return;
    }
    SWEEPS.fetch_add(1, Relaxed);
    checker::for_each_live_block(|block| match age(&block) {
        _ if block.inherited => {}
        Some(age) => Note::Age.set(&block, (age + 1).min(127)),
        None => {
            Note::Age.set(&block, 0);
            shadow_of(&block).into_iter().for_each(|shadow| shadow.set_watched(true));
        }
    });
    NEXT_SWEEP.store(cpu_millis() + PERIOD.load(Relaxed), Relaxed);
}

/// The program touches the block that holds `address`.
pub fn used(address: u64, blame: &Blame) {
    let Some(block) = (SWEEPS.load(Relaxed) != 0).then(|| blocks::containing(address)).flatten() else { return };
    shadow_of(&block).into_iter().for_each(|shadow| shadow.set_watched(false));
    Note::LastUse.set(&block, checker::site_of(&blame.origin()));
}

#[inline(always)]
pub fn freed(start: u64) {
    if SWEEPS.load(Relaxed) != 0 {
        note_free(start);
    }
}

#[cold]
fn note_free(start: u64) {
    let Some((block, group)) = blocks::containing(start).and_then(|block| Some(block).zip(group(block.site))) else {
        return;
    };
    if !count_if_stale(group, &group.freed_late, &block) {
        group.freed_in_time.store(1, Relaxed);
    }
}

fn count_if_stale(group: &Group, tally: &Tally, block: &BlockView) -> bool {
    let Some(age) = age(block).filter(|&age| age >= SWEEPS_TO_STALE.into() && !block.inherited).map(u64::from) else {
        return false;
    };
    tally.add(block.size as u64);
    _ = group.youngest.try_update(Relaxed, Relaxed, |youngest| (youngest == 0 || age < youngest).then_some(age + 1));
    group.oldest.fetch_max(age + 1, Relaxed);
    if let site @ 1.. = Note::LastUse.get(block) {
        group.last_use.store(site.into(), Relaxed);
    }
    true
}

/// Runs once in a process, with its other threads stopped. Unreachable blocks are leaks instead.
pub fn send_groups(is_reachable: &dyn Fn(usize) -> bool) {
    let period = PERIOD.load(Relaxed);
    if period == 0 || SWEEPS.load(Relaxed) <= SWEEPS_TO_STALE.into() {
        return;
    }
    checker::for_each_live_block(|block| {
        if let Some(group) = group(block.site).filter(|_| is_reachable(block.start)) {
            group.live.add(block.size as u64);
            count_if_stale(group, &group.idle, &block);
        }
    });
    for (site, group) in (0..SITES_USED.load(Relaxed) as u32).filter_map(|site| Some(site).zip(group(site))) {
        let (live, idle, freed_late) = (group.live.get(), group.idle.get(), group.freed_late.get());
        let stale = Amount { blocks: idle.blocks + freed_late.blocks, bytes: idle.bytes + freed_late.bytes };
        // One idle buffer is a reserve, not a pattern.
        if stale.bytes < SMALLEST_GROUP || stale.blocks < 2 {
            continue;
        }
        let (youngest, oldest) = (group.youngest.load(Relaxed) - 1, group.oldest.load(Relaxed) - 1);
        let pattern = match () {
            () if freed_late.blocks > idle.blocks || (youngest == oldest && idle.blocks == live.blocks) => {
                Pattern::Bloat
            }
            () if group.freed_in_time.load(Relaxed) != 0 => Pattern::SometimesLeaks,
            () => Pattern::AlwaysLeaks,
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
