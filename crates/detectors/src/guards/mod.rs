//! Chooses the blocks that go between guard pages: a sample, the first ones of rare sites, and those of a site that
//! has done damage or that the user named.

mod budget;
mod escalation;
mod last_use;
mod perf;
mod watchpoint;

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use heapwarden_errors::Errors;
use heapwarden_heap::{Block, Heap, MAX_SITES, Observer, Side, SpanKind, Tag};
use heapwarden_host::{Host, startup};
use heapwarden_link::Link;
use heapwarden_policy::random::{Random, mix};
use heapwarden_protocol::{Features, Frame, Gap, GuardMode, Options};
use heapwarden_stacks::{FIRST_SITES, Modules, Sites, Walker};
use heapwarden_sys::area::Window;
use heapwarden_sys::cell::{Flag, StartValue, U8, U16, U32, Usize};
use heapwarden_sys::lock::Lock;
use heapwarden_sys::process;
use heapwarden_sys::table::Table;
use heapwarden_threads::{Thread, Threads};

use crate::Layers;
use budget::memory_limit;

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

const LEAST_RECOUNT_GAP: usize = 64;

const NOT_ASKED: u8 = 0;
const REQUESTED: u8 = 1;
const NOT_REQUESTED: u8 = 2;

pub struct Guarding {
    options: &'static StartValue<Options>,
    host: &'static Host,
    heap: &'static Heap,
    modules: &'static Modules,
    walker: &'static Walker,
    sites: &'static Sites,
    link: &'static Link,
    threads: &'static Threads,
    errors: &'static Errors,
    by_site: Table<SiteGuard>,
    every_block: Flag,
    budget: Usize,
    most_blocks: Usize,
    /// Guarded allocations until the process's mappings are counted again.
    until_recount: Usize,
    mappings_are_scarce: Flag,
    credit: AtomicU32,
    /// A site is rare while it has had fewer guards than this.
    rare_below: U32,
    pub watches: Lock<watchpoint::Watches>,
    has_watched: Flag,
    lacks_watchpoints: Flag,
    /// The process inherited a seccomp filter, whose rules we cannot know.
    started_filtered: Flag,
}

/// A block that the program has asked for.
pub struct Wanted {
    pub size: usize,
    pub alignment: usize,
    pub tag: Tag,
}

/// Counts may be a little off when threads race; nothing depends on them being exact.
struct SiteGuard {
    guarded: U32,
    live: AtomicU32,
    escalated_for: U32,
    watchpoints_used: U16,
    escalations: U8,
    requested: U8,
    underflows: Flag,
    /// How far past the end its overflow began.
    overflow_offset: U8,
    wants_use_sampled: Flag,
}

impl SiteGuard {
    fn forget(&self) {
        [&self.guarded, &self.escalated_for].iter().for_each(|count| count.set(0));
        [&self.escalations, &self.requested, &self.overflow_offset].iter().for_each(|state| state.set(0));
        [&self.underflows, &self.wants_use_sampled].iter().for_each(|flag| flag.set(false));
        self.watchpoints_used.set(0);
    }
}

impl Guarding {
    pub const fn new(layers: &Layers) -> Self {
        Self {
            options: layers.options,
            host: layers.host,
            heap: layers.heap,
            modules: layers.modules,
            walker: layers.walker,
            sites: layers.sites,
            link: layers.link,
            threads: layers.threads,
            errors: layers.errors,
            // SAFETY: a site's record is made of integers.
            by_site: unsafe { Table::new() },
            every_block: Flag::new(false),
            budget: Usize::new(0),
            most_blocks: Usize::new(0),
            until_recount: Usize::new(LEAST_RECOUNT_GAP),
            mappings_are_scarce: Flag::new(false),
            credit: AtomicU32::new(RARE_CREDIT),
            rare_below: U32::new(1),
            watches: Lock::new(watchpoint::Watches::NONE),
            has_watched: Flag::new(false),
            lacks_watchpoints: Flag::new(false),
            started_filtered: Flag::new(false),
        }
    }

    pub fn start(&self, window: &mut Window) {
        self.by_site.place(window, FIRST_SITES, MAX_SITES);
        assert!(self.by_site.grow(1).is_some(), "no memory for sites");
        self.started_filtered.set(process::is_filtered());
        let options = self.options;
        self.every_block.set(options.guard == GuardMode::All);
        let thorough = self.every_block.get() || options.ask_guard;
        self.heap.guards.start(
            self.options.may_use(Features::GUARD_REGIONS),
            if thorough { FULL_QUARANTINE } else { SAMPLED_QUARANTINE },
        );
        self.budget.set(match options.guard_budget as usize {
            0 if thorough => memory_limit() / 2,
            0 if options.guard_rate < 500 => ((4 << 30) / options.guard_rate as usize).min(memory_limit() / 2),
            0 => SAMPLING_BUDGET,
            bytes => bytes,
        });
    }

    /// A variant shares its parent's record. Without memory for one of its own, a site shares that of the unknown one.
    #[inline]
    fn site(&self, id: u32) -> &SiteGuard {
        let id = self.sites.plain(id);
        self.by_site.get_or_grow(id as usize).or_else(|| self.by_site.get(0)).expect("`start` made the first")
    }

    /// Before the number serves another site.
    pub fn forget_site(&self, id: u32) {
        self.by_site.get(id as usize).inspect(|site| site.forget());
    }

    /// For a new state, and in a forked child.
    pub fn reseed(&self, thread: &Thread) {
        thread
            .seed(mix(self.options.seed.unwrap_or_else(|| Random(startup::entropy()).word()), thread.number() as u64));
        self.restart_countdown(thread);
    }

    /// Draws how many allocations to let by before the next one is guarded.
    fn restart_countdown(&self, thread: &Thread) {
        thread.countdown.set(match self.options.guard {
            _ if !self.link.is_open() => i64::MAX,
            GuardMode::Off => i64::MAX,
            _ if self.every_block.get() => 0,
            _ => thread.draw(|random| random.gap(self.options.guard_rate)).min(i64::MAX as u64) as i64,
        });
    }

    /// A search of the loader's list must not meet a guard in a record that it has just freed.
    fn may_guard(&self, site: u32) -> bool {
        !self.host.reads_freed_records()
            || !self.sites.frames(site).first().is_some_and(|&frame| self.modules.is_in_loader(Frame(frame)))
    }

    /// Whether each of the site's allocations must come through [`Self::consider`], and so its stack not be cached.
    #[inline]
    pub fn wants_every_block(&self, id: u32) -> bool {
        let site = self.site(id);
        site.escalated_for.get() > 0
            || site.wants_use_sampled.get()
            || (self.options.ask_guard && self.is_requested(id, site))
    }

    fn is_requested(&self, id: u32, site: &SiteGuard) -> bool {
        if site.requested.get() == NOT_ASKED && self.options.ask_guard {
            site.requested.set(if self.link.ask_guard(self.sites.frames(id)) { REQUESTED } else { NOT_REQUESTED });
        }
        site.requested.get() == REQUESTED
    }

    /// Called when the thread's countdown has ended or the call's stack was `walked`. Returns the block if it is guarded.
    #[inline]
    pub fn consider(&self, thread: &Thread, wanted: &Wanted, walked: bool, observer: &impl Observer) -> Option<usize> {
        let site = self.site(wanted.tag.site());
        let is_rare = walked
            && self.credit.load(Relaxed) > 0
            && site.guarded.get() < self.rare_below.get()
            && !self.is_libcs_own(wanted.tag.site());
        let targeted = site.escalated_for.get() > 0 || self.is_requested(wanted.tag.site(), site);
        ((thread.countdown.get() < 0 || is_rare || targeted) && self.may_guard(wanted.tag.site()))
            .then(|| self.guard(thread, wanted, targeted, observer))?
    }

    /// Locales and the like would use up the credit of every process as it starts.
    fn is_libcs_own(&self, site: u32) -> bool {
        self.sites.frames(site).iter().take(2).all(|&frame| self.modules.is_in_glibc(Frame(frame)))
    }

    #[inline(never)]
    fn guard(&self, thread: &Thread, wanted: &Wanted, targeted: bool, observer: &impl Observer) -> Option<usize> {
        let (site, due) = (self.site(wanted.tag.site()), thread.countdown.get() < 0);
        if due {
            self.restart_countdown(thread);
        }
        let side = if targeted || self.every_block.get() {
            site.escalated_for.set(site.escalated_for.get().saturating_sub(1));
            (wanted.size <= LARGEST_GUARDED).then_some(())?;
            // When `--guard all` runs out, it says so in its own way.
            if self.every_block.get() {
                self.has_room(100, 0).then_some(())?
            } else {
                self.claim_room(150, 0)?
            }
            if site.underflows.get() { Side::Start } else { Side::End }
        } else {
            self.sample(thread, site, wanted, due)?
        };
        let Some(start) = self.heap.allocate_guarded(wanted.size, wanted.alignment, side, wanted.tag, observer) else {
            self.link.note_gap(Gap::GuardsRanOut);
            return None;
        };
        self.link.note_feature(Features::GUARD_REGIONS, self.heap.guards.uses_regions());
        site.guarded.set(site.guarded.get().saturating_add(1));
        site.live.fetch_add(1, Relaxed);
        if targeted && side == Side::End {
            self.watch_canary(start, site);
        }
        Some(start)
    }

    /// Whether a block that is `due` as a sample, or else is a rare site's, gets a guard.
    fn sample(&self, thread: &Thread, site: &SiteGuard, wanted: &Wanted, due: bool) -> Option<Side> {
        let options = self.options;
        if options.guard == GuardMode::Off || !self.link.is_open() {
            self.credit.store(0, Relaxed);
            return None;
        }
        // Each sample earns one guard for a rare site. When nobody claims them, every site is due another.
        if due
            && self
                .credit
                .fetch_update(Relaxed, Relaxed, |credit| (credit < RARE_CREDIT).then_some(credit + 1))
                .is_err()
        {
            self.rare_below.set(self.rare_below.get() + 1);
            self.credit.store(RARE_CREDIT / 2, Relaxed);
            thread.contexts.clear();
        }
        (wanted.size <= LARGEST_SAMPLED.max(SAMPLING_BUDGET / options.guard_rate as usize)).then_some(())?;
        let live = u64::from(site.live.load(Relaxed));
        let within_share = live < (1_000_000 / options.guard_rate).max(16);
        if due {
            // The last of the budget is kept for sites that give their guards back, so that sampling goes on.
            let percent = match live {
                0..2 => 100,
                _ if within_share => 80,
                _ => 65,
            };
            let allowance = if options.guard_budget == 0 { self.heap.bytes_in_spans() / HEAP_SHARE } else { 0 };
            self.claim_room(percent, allowance)?;
        } else {
            (within_share && self.has_room(50, 0)).then_some(())?;
            self.credit.fetch_update(Relaxed, Relaxed, |credit| credit.checked_sub(1)).ok()?;
        }
        // Overflows are the commoner bug.
        Some(if thread.draw(|random| random.below(4)) == 0 { Side::Start } else { Side::End })
    }

    /// Checks a live block's canaries, unless a guard or a watchpoint has already named the write.
    ///
    /// # Safety
    /// As for [`Heap::inspect`].
    #[inline]
    pub unsafe fn inspect(&self, block: &Block, observer: &impl Observer) {
        if !block.span.is(SpanKind::Guarded) || !(self.collect_watch(block) || self.heap.was_hit(block)) {
            // SAFETY: passed on to the caller.
            unsafe { self.heap.inspect(block, || 0, observer) };
        }
    }

    /// # Safety
    /// As for [`Heap::free_guarded`].
    pub unsafe fn free(&self, block: &Block, freed_site: u32, observer: &impl Observer) {
        self.site(block.tag.site()).live.fetch_sub(1, Relaxed);
        // SAFETY: passed on to the caller.
        if !unsafe { self.heap.free_guarded(block, freed_site, observer) } {
            self.link.note_gap(Gap::GuardsRanOut);
        }
    }
}
