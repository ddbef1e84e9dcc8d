//! Chooses the blocks that go between guard pages: a sample, the first ones of rare sites, and those of a site that
//! has done damage or that the user named.

pub mod last_use;
mod perf;
pub mod watchpoint;

use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use heapwarden_heap::{Block, Damage, DamageKind, Flag, Side, SpanKind, Tag, U8, U16, U32, Usize};
use heapwarden_policy::random::Random;
use heapwarden_protocol::{Features, Frame, Gap, GuardMode, Note};
use heapwarden_sys::{cgroup, maps, process};

use crate::alloc::Request;
use crate::errors::Witness;
use crate::stacks::modules;
use crate::stacks::sites::{self, Site};
use crate::thread::{self, Thread};
use crate::{HEAP, boot, checker, link};

/// Larger blocks are left to page aging; still larger ones would need too many page tables.
const LARGEST_SAMPLED: usize = 32 << 10;
const LARGEST_GUARDED: usize = 1 << 30;
const SAMPLING_BUDGET: usize = 8 << 20;
/// Samples of long-lived blocks pile up as the heap grows. Unless the user gave a budget, they may take one part in
/// this many of the heap on top of it.
const HEAP_SHARE: usize = 64;
/// How many freed small blocks stay inaccessible.
const SAMPLED_QUARANTINE: usize = 4096;
const FULL_QUARANTINE: usize = 1 << 16;
/// Guards that rare sites may have at once, beyond one for each sample taken.
const RARE_CREDIT: u32 = 32;
/// A site that does damage has this many blocks guarded, and twice as many each time that it is not caught.
const FIRST_ESCALATION: u32 = 64;
const MOST_ESCALATIONS: u8 = 10;

/// Guards stop, and freed ones are given up, when the process has fewer mappings than this left.
const SPARE_MAPPINGS: usize = 4096;
const LEAST_RECOUNT_GAP: usize = 64;

const NOT_ASKED: u8 = 0;
const REQUESTED: u8 = 1;
const NOT_REQUESTED: u8 = 2;

static EVERY_BLOCK: Flag = Flag::new(false);
static BUDGET: Usize = Usize::new(0);
static MOST_BLOCKS: Usize = Usize::new(0);
/// Guarded allocations until the process's mappings are counted again.
static UNTIL_RECOUNT: Usize = Usize::new(LEAST_RECOUNT_GAP);
static MAPPINGS_ARE_SCARCE: Flag = Flag::new(false);
static CREDIT: AtomicU32 = AtomicU32::new(RARE_CREDIT);
/// A site is rare while it has had fewer guards than this.
static RARE_BELOW: U32 = U32::new(1);

/// Counts may be a little off when threads race; nothing depends on them being exact.
pub struct SiteGuard {
    guarded: U32,
    live: AtomicU32,
    escalated_for: U32,
    /// The site of the last sampled use of one of its blocks.
    pub last_use: U32,
    watchpoints_used: U16,
    escalations: U8,
    requested: U8,
    underflows: Flag,
    /// How far past the end its overflow began.
    overflow_offset: U8,
    wants_use_sampled: Flag,
}

impl SiteGuard {
    /// Before the record serves another site.
    pub fn forget(&self) {
        [&self.guarded, &self.escalated_for, &self.last_use].iter().for_each(|count| count.set(0));
        [&self.escalations, &self.requested, &self.overflow_offset].iter().for_each(|state| state.set(0));
        [&self.underflows, &self.wants_use_sampled].iter().for_each(|flag| flag.set(false));
        self.watchpoints_used.set(0);
    }
}

pub fn start() {
    let options = boot::options();
    EVERY_BLOCK.set(options.guard == GuardMode::All);
    let thorough = EVERY_BLOCK.get() || options.ask_guard;
    HEAP.guards
        .start(boot::may_use(Features::GUARD_REGIONS), if thorough { FULL_QUARANTINE } else { SAMPLED_QUARANTINE });
    BUDGET.set(match options.guard_budget as usize {
        0 if thorough => memory_limit() / 2,
        0 if options.guard_rate < 500 => ((4 << 30) / options.guard_rate as usize).min(memory_limit() / 2),
        0 => SAMPLING_BUDGET,
        bytes => bytes,
    });
    // Without guard regions each live block takes two mappings, and the program needs some too.
    MOST_BLOCKS.set(maps::limit() / 4);
}

/// The machine's memory, or the control group's.
fn memory_limit() -> usize {
    let machine = process::system_information().map_or(1 << 30, |system| system.totalram * u64::from(system.mem_unit));
    let address_space = process::limit(libc::RLIMIT_AS).map(|limit| limit.rlim_cur / 4);
    [cgroup::memory_limit(), address_space].into_iter().flatten().fold(machine, u64::min) as usize
}

/// How many allocations to let by before the next one is guarded.
pub fn next_gap(random: &mut Random) -> i64 {
    match boot::options().guard {
        _ if !link::is_open() => i64::MAX,
        GuardMode::Off => i64::MAX,
        _ if EVERY_BLOCK.get() => 0,
        _ => random.gap(boot::options().guard_rate).min(i64::MAX as u64) as i64,
    }
}

/// Whether each of the site's allocations must come through [`consider`], and so its stack not be cached.
#[inline]
pub fn wants_every_block(id: u32, site: &Site) -> bool {
    site.guard.escalated_for.get() > 0
        || site.guard.wants_use_sampled.get()
        || (boot::options().ask_guard && is_requested(id, site))
}

fn is_requested(id: u32, site: &Site) -> bool {
    if site.guard.requested.get() == NOT_ASKED && boot::options().ask_guard {
        site.guard.requested.set(if link::ask_guard(sites::frames(id)) { REQUESTED } else { NOT_REQUESTED });
    }
    site.guard.requested.get() == REQUESTED
}

/// Called when the thread's countdown has ended or the call's stack was `walked`. Returns the block if it is guarded.
#[inline]
pub fn consider(thread: &mut Thread, request: &Request, tag: Tag, walked: bool, witness: &Witness) -> Option<usize> {
    let site = sites::get(tag.site());
    let is_rare =
        walked && CREDIT.load(Relaxed) > 0 && site.guard.guarded.get() < RARE_BELOW.get() && !is_libcs_own(tag.site());
    let targeted = site.guard.escalated_for.get() > 0 || is_requested(tag.site(), site);
    ((thread.countdown < 0 || is_rare || targeted) && crate::glibc::objects::may_guard(tag.site()))
        .then(|| guard(thread, request, tag, targeted, witness))?
}

/// Locales and the like would use up the credit of every process as it starts.
fn is_libcs_own(site: u32) -> bool {
    sites::frames(site).iter().take(2).all(|&frame| modules::is_in_glibc(Frame(frame)))
}

#[inline(never)]
fn guard(thread: &mut Thread, request: &Request, tag: Tag, targeted: bool, witness: &Witness) -> Option<usize> {
    let (site, due) = (&sites::get(tag.site()).guard, thread.countdown < 0);
    if due {
        thread.countdown = next_gap(&mut thread.random);
    }
    let side = if targeted || EVERY_BLOCK.get() {
        site.escalated_for.set(site.escalated_for.get().saturating_sub(1));
        (request.size <= LARGEST_GUARDED).then_some(())?;
        // When `--guard all` runs out, it says so in its own way.
        if EVERY_BLOCK.get() {
            has_room(100, 0).then_some(())?
        } else {
            claim_room(150, 0)?
        }
        if site.underflows.get() { Side::Start } else { Side::End }
    } else {
        sample(thread, site, request, due)?
    };
    let Some(start) = HEAP.allocate_guarded(request.size, request.alignment, side, tag, witness) else {
        link::note_gap(Gap::GuardsRanOut);
        return None;
    };
    link::note_feature(Features::GUARD_REGIONS, HEAP.guards.uses_regions());
    site.guarded.set(site.guarded.get().saturating_add(1));
    site.live.fetch_add(1, Relaxed);
    if targeted && side == Side::End {
        watchpoint::watch_canary(start, site);
    }
    Some(start)
}

/// Whether a block that is `due` as a sample, or else is a rare site's, gets a guard.
fn sample(thread: &mut Thread, site: &SiteGuard, request: &Request, due: bool) -> Option<Side> {
    let options = boot::options();
    if options.guard == GuardMode::Off || !link::is_open() {
        CREDIT.store(0, Relaxed);
        return None;
    }
    // Each sample earns one guard for a rare site. When nobody claims them, every site is due another.
    if due && CREDIT.fetch_update(Relaxed, Relaxed, |credit| (credit < RARE_CREDIT).then_some(credit + 1)).is_err() {
        RARE_BELOW.set(RARE_BELOW.get() + 1);
        CREDIT.store(RARE_CREDIT / 2, Relaxed);
        thread.contexts.clear();
    }
    (request.size <= LARGEST_SAMPLED.max(SAMPLING_BUDGET / options.guard_rate as usize)).then_some(())?;
    let live = u64::from(site.live.load(Relaxed));
    let within_share = live < (1_000_000 / options.guard_rate).max(16);
    if due {
        // The last of the budget is kept for sites that give their guards back, so that sampling goes on.
        let percent = match live {
            0..2 => 100,
            _ if within_share => 80,
            _ => 65,
        };
        let allowance = if options.guard_budget == 0 { HEAP.footprint().in_spans / HEAP_SHARE } else { 0 };
        claim_room(percent, allowance)?;
    } else {
        (within_share && has_room(50, 0)).then_some(())?;
        CREDIT.fetch_update(Relaxed, Relaxed, |credit| credit.checked_sub(1)).ok()?;
    }
    // Overflows are the commoner bug.
    Some(if thread.random.below(4) == 0 { Side::Start } else { Side::End })
}

/// For a block that is due a guard, so that going without one is a gap.
fn claim_room(percent: usize, allowance: usize) -> Option<()> {
    if has_room(percent, allowance) {
        return Some(());
    }
    link::note_gap(Gap::GuardsRanOut);
    None
}

/// Whether guards take less than this percentage of the budget, besides `allowance` bytes. When `--guard all` runs out,
/// it turns to sampling.
fn has_room(percent: usize, allowance: usize) -> bool {
    let blocks = HEAP.guards.live_blocks();
    let spent = match () {
        () if mappings_are_scarce() || !HEAP.guards.uses_regions() && blocks >= MOST_BLOCKS.get() / 150 * percent => {
            Note::GuardMappingsSpent { blocks: blocks as u64 }
        }
        () if HEAP.guards.overhead_bytes().saturating_sub(allowance) / percent >= BUDGET.get() / 100 => {
            Note::GuardBudgetSpent { blocks: blocks as u64 }
        }
        () => return true,
    };
    if EVERY_BLOCK.get() {
        EVERY_BLOCK.set(false);
        // Samples need room of their own.
        BUDGET.set(BUDGET.get() + SAMPLING_BUDGET.min(BUDGET.get() / 4));
        MOST_BLOCKS.set(MOST_BLOCKS.get().saturating_add(MOST_BLOCKS.get() / 8));
        link::note(spent);
    }
    false
}

fn mappings_are_scarce() -> bool {
    if let Some(left) = UNTIL_RECOUNT.get().checked_sub(1) {
        UNTIL_RECOUNT.set(left);
        return MAPPINGS_ARE_SCARCE.get();
    }
    let mut count = 0;
    let _ = maps::for_each(&mut [0; 1024], |_| count += 1);
    let spare = maps::limit().saturating_sub(count);
    // Counting takes longer the more there are.
    UNTIL_RECOUNT.set(if spare < SPARE_MAPPINGS { count } else { (spare / 8).max(LEAST_RECOUNT_GAP) });
    MAPPINGS_ARE_SCARCE.set(spare < SPARE_MAPPINGS);
    if spare < SPARE_MAPPINGS {
        HEAP.empty_guarded_quarantine();
    }
    spare < SPARE_MAPPINGS
}

/// Checks a live block's canaries, unless a guard or a watchpoint has already named the write.
#[inline]
pub fn inspect(block: &Block, witness: &Witness) {
    if !block.span.is(SpanKind::Guarded) || !(watchpoint::collect(block) || HEAP.was_hit(block)) {
        HEAP.inspect(block, || 0, witness);
    }
}

pub fn free(block: &Block, freed_site: u32, witness: &Witness) {
    sites::get(block.tag.site()).guard.live.fetch_sub(1, Relaxed);
    if !HEAP.free_guarded(block, freed_site, witness) {
        link::note_gap(Gap::GuardsRanOut);
    }
}

/// Guards the next blocks of a site whose block was found damaged, to catch the writer in the act.
pub fn escalate(damage: &Damage) {
    let id = HEAP.site_of(&damage.block);
    let site = &sites::get(id).guard;
    site.underflows.set(damage.kind == DamageKind::Underflow);
    if damage.kind == DamageKind::Overflow {
        site.overflow_offset.set((damage.bytes.start - damage.block.range().end) as u8);
    }
    guard_next_blocks(id, MOST_ESCALATIONS);
}

/// Guards the next blocks of a site, once, for the whole stack that frees each.
pub fn escalate_for_stacks(id: u32) {
    guard_next_blocks(id, 1);
}

fn guard_next_blocks(id: u32, most_escalations: u8) {
    let site = &sites::get(id).guard;
    if id != 0
        && checker::hooks().is_none()
        && site.escalated_for.get() == 0
        && site.escalations.get() < most_escalations
    {
        site.escalated_for.set(FIRST_ESCALATION << site.escalations.get());
        site.escalations.set(site.escalations.get() + 1);
        thread::forget_contexts();
    }
}

/// Ends a site's escalation.
pub fn culprit_named(id: u32) {
    let site = &sites::get(id).guard;
    site.escalations.set(MOST_ESCALATIONS);
    site.escalated_for.set(0);
    site.watchpoints_used.set(u16::MAX);
}
