//! Virtual compaction: gives back the empty pages of sparse, settled spans, and on request lays their other pages over
//! one another where the blocks do not collide. Addresses stay as they are.

use heapwarden_heap::{Heap, Span, SpanKind, class};
use heapwarden_link::Link;
use heapwarden_policy::mesh::{GRANULE, Occupancy, Packer};
use heapwarden_protocol::{Features, Frame, Options};
use heapwarden_stacks::{Modules, Sites};
use heapwarden_sys::area::Scratch;
use heapwarden_sys::cell::{Flag, StartValue, U64};
use heapwarden_sys::{PAGE, lock, maps, time};
use heapwarden_threads::{SignalStacks, World};

use super::aliases::Aliases;
use crate::Layers;

/// A span is settled once no block has come or gone for this long.
const SETTLED_MILLIS: u32 = 500;
const CHECK_MICROS: u64 = 250_000;
/// Compaction starts when settled spans waste this much, and an eighth of the heap.
const LEAST_WASTE: usize = 4 << 20;
/// Other threads are stopped for one batch.
const BATCH_PAGES: usize = 1024;
const STOP_PATIENCE_MILLIS: u64 = 20;
/// What it may cost at once; after that, a hundredth of CPU time.
const CREDIT_MICROS: u64 = 1_000_000;
/// No thread can have its stack in a block this small.
const LARGEST_MERGED_SLOT: usize = 2048;

pub struct Compaction {
    options: &'static StartValue<Options>,
    heap: &'static Heap,
    modules: &'static Modules,
    sites: &'static Sites,
    link: &'static Link,
    signal_stacks: &'static SignalStacks,
    world: &'static World,
    aliases: &'static Aliases,
    next_check: U64,
    spent: U64,
    /// Set while the last batch left work, so that compaction goes on below the level at which it starts.
    under_way: Flag,
}

#[derive(Clone, Copy)]
struct Planned {
    host: u32,
    page: usize,
    occupancy: Occupancy,
}

impl Compaction {
    pub const fn new(layers: &Layers, aliases: &'static Aliases) -> Self {
        Self {
            options: layers.options,
            heap: layers.heap,
            modules: layers.modules,
            sites: layers.sites,
            link: layers.link,
            signal_stacks: layers.signal_stacks,
            world: layers.world,
            aliases,
            next_check: U64::new(CHECK_MICROS),
            spent: U64::new(0),
            under_way: Flag::new(false),
        }
    }

    /// At most half full, and changed since it was last compacted.
    fn is_candidate(&self, span: &Span, settled_millis: u32) -> bool {
        span.is(SpanKind::Small)
            && span.freed_at.get() != 0
            && [&span.freed_at, &span.filled_at].iter().all(|time| self.heap.time_since(time.get()) >= settled_millis)
            && span.occupied_slots() * 2 <= span.touched_slots()
            && !self.heap.is_filling(span)
            && !self.heap.is_inherited(span)
            && !span.frozen.get()
    }

    fn is_worthwhile(&self, settled_millis: u32) -> bool {
        let waste = |span: &Span| (span.touched_slots() - span.occupied_slots()) * span.slot_size();
        let wasted: usize = self.heap.spans().filter(|span| self.is_candidate(span, settled_millis)).map(waste).sum();
        wasted >= if self.under_way.get() { 1 } else { LEAST_WASTE.max(self.heap.bytes_in_spans() / 8) }
    }

    fn is_allowed(&self) -> bool {
        !self.heap.is_checked()
            && self.link.is_open()
            && self.options.may_use(Features::PAGE_MERGING)
            && !lock::any_held()
    }

    /// `now` is the CPU time in microseconds.
    pub fn consider(&self, now: u64) {
        if now < self.next_check.get() || !self.is_allowed() {
            return;
        }
        self.next_check.set(now + CHECK_MICROS);
        self.under_way.set(
            self.spent.get() < CREDIT_MICROS + now / 100
                && self.is_worthwhile(SETTLED_MILLIS)
                && self.run_batch(SETTLED_MILLIS),
        );
        let cost = time::cpu_micros().saturating_sub(now);
        self.spent.set(self.spent.get() + cost);
        self.next_check.set(now + if self.under_way.get() { 2 * cost } else { CHECK_MICROS.max(cost * 500) });
    }

    /// The child's clock starts again.
    pub fn after_fork(&self) {
        self.next_check.set(CHECK_MICROS);
        self.spent.set(0);
        self.under_way.set(false);
    }

    /// For `malloc_trim`. Returns whether anything was done.
    pub fn run_to_the_end(&self) -> bool {
        let worthwhile = self.is_allowed() && self.is_worthwhile(0);
        // Other threads may make new work without end.
        let most_batches = if worthwhile { self.heap.bytes_in_spans() / PAGE / BATCH_PAGES + 1 } else { 0 };
        (0..most_batches).all(|_| self.run_batch(0));
        worthwhile
    }

    /// Returns whether there is more to do.
    fn run_batch(&self, settled_millis: u32) -> bool {
        if !self.options.merge_pages {
            let mut pages = 0;
            return self.heap.spans().filter(|span| self.is_candidate(span, settled_millis)).any(|span| {
                pages += span.range().len() / PAGE;
                self.heap.give_back_empty_pages(span);
                pages >= BATCH_PAGES
            });
        }
        let mut more = false;
        self.signal_stacks.on_work_stack(&mut || {
            let room = room_for_aliases();
            let stopped = self.world.stop(STOP_PATIENCE_MILLIS);
            more =
                stopped.outcome.is_ok() && self.compact(settled_millis, room).is_some_and(|pages| pages >= BATCH_PAGES);
        });
        more
    }

    /// glibc writes to its own blocks in a forked child before our handler can give the child pages of its own.
    fn may_merge(&self, span: &Span) -> bool {
        let caller = self.sites.frames(self.heap.group(span.group()).site.get()).first().map(|&frame| Frame(frame));
        usize::from(span.group()) > class::LARGE
            && span.slot_size() <= LARGEST_MERGED_SLOT
            && caller.is_some_and(|frame| !self.modules.is_in_glibc(frame))
    }

    /// Other threads are stopped. Returns how many pages it looked at.
    fn compact(&self, settled_millis: u32, room: usize) -> Option<usize> {
        let (mut plan, mut packer, mut pages) =
            (Scratch::with_capacity(room.min(2 * BATCH_PAGES))?, Packer::default(), 0);
        for span in self.heap.spans().filter(|span| self.is_candidate(span, settled_millis)) {
            if pages >= BATCH_PAGES {
                break;
            }
            self.heap.give_back_empty_pages(span);
            for page in span.range().step_by(PAGE).filter(|_| self.may_merge(span)) {
                let occupancy = occupancy(span, page);
                if (1..=(PAGE / GRANULE / 2) as u32).contains(&occupancy.count()) {
                    plan.push(Planned { host: packer.place(&occupancy), page, occupancy });
                }
            }
            pages += span.range().len() / PAGE;
        }
        plan.sort_unstable_by_key(|planned| planned.host);
        for tenants in plan.chunk_by(|a, b| a.host == b.host).filter(|tenants| tenants.len() > 1) {
            let merged = self.aliases.merge(tenants.iter().map(|tenant| (tenant.page, tenant.occupancy)));
            self.link.note_feature(Features::PAGE_MERGING, merged.is_some());
            merged?;
        }
        Some(pages)
    }
}

/// How many more pages may be merged, each of which can take two mappings. None if a device or the kernel may be
/// writing to the heap's physical pages behind the threads' backs.
fn room_for_aliases() -> usize {
    let (mut count, mut pinned) = (0, false);
    let listed = maps::for_each(&mut [0; 16 << 10], |mapping| {
        count += 1;
        let name = mapping.name;
        pinned |= name.ends_with(b"[io_uring]") || name.starts_with(b"/[aio]");
        pinned |= name.starts_with(b"/dev/") && !name.starts_with(b"/dev/zero") && !name.starts_with(b"/dev/shm/");
    });
    if listed.is_err() || pinned { 0 } else { (maps::limit() / 2).saturating_sub(count) / 2 }
}

fn occupancy(span: &Span, page: usize) -> Occupancy {
    let (offset, size, mut occupancy) = (page - span.range().start, span.slot_size(), Occupancy::default());
    for slot in (offset / size..(offset + PAGE).div_ceil(size)).filter(|&slot| span.is_occupied(slot)) {
        let within = |address: usize| (address.clamp(offset, offset + PAGE) - offset) / GRANULE;
        occupancy.add(within(slot * size)..within((slot + 1) * size));
    }
    occupancy
}
