//! Virtual compaction: gives back the empty pages of sparse, settled spans, and on request lays their other pages over
//! one another where the blocks do not collide. Addresses stay as they are.

mod aliases;

pub use aliases::{MERGED, copy_aside, drop_copy, make_private, place, saved_bytes, thaw, unmap_aliases};

use heapwarden_heap::{Span, SpanKind, U64, class};
use heapwarden_policy::mesh::{GRANULE, Occupancy, Packer};
use heapwarden_protocol::{Features, Frame};
use heapwarden_sys::area::Scratch;
use heapwarden_sys::{PAGE, lock, maps, time};

use crate::signals::{stack, world};
use crate::stacks::{modules, sites};
use crate::{HEAP, boot, checker, link};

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

static NEXT_CHECK: U64 = U64::new(CHECK_MICROS);
static SPENT: U64 = U64::new(0);
/// Set while the last batch left work, so that compaction goes on below the level at which it starts.
static UNDER_WAY: heapwarden_heap::Flag = heapwarden_heap::Flag::new(false);

#[derive(Clone, Copy)]
struct Planned {
    host: u32,
    page: usize,
    occupancy: Occupancy,
}

/// At most half full, and changed since it was last compacted.
fn is_candidate(span: &Span, settled_millis: u32) -> bool {
    span.is(SpanKind::Small)
        && span.freed_at.get() != 0
        && [&span.freed_at, &span.filled_at].iter().all(|time| HEAP.time_since(time.get()) >= settled_millis)
        && span.occupied_slots() * 2 <= span.touched_slots()
        && !HEAP.is_filling(span)
        && !HEAP.is_inherited(span)
        && !span.frozen.get()
}

fn is_worthwhile(settled_millis: u32) -> bool {
    let waste = |span: &Span| (span.touched_slots() - span.occupied_slots()) * span.slot_size();
    let wasted: usize = HEAP.spans().filter(|span| is_candidate(span, settled_millis)).map(waste).sum();
    wasted >= if UNDER_WAY.get() { 1 } else { LEAST_WASTE.max(HEAP.footprint().in_spans / 8) }
}

fn is_allowed() -> bool {
    checker::hooks().is_none() && link::is_open() && boot::may_use(Features::PAGE_MERGING) && !lock::any_held()
}

/// `now` is the CPU time in microseconds.
pub fn consider(now: u64) {
    if now < NEXT_CHECK.get() || !is_allowed() {
        return;
    }
    NEXT_CHECK.set(now + CHECK_MICROS);
    UNDER_WAY
        .set(SPENT.get() < CREDIT_MICROS + now / 100 && is_worthwhile(SETTLED_MILLIS) && run_batch(SETTLED_MILLIS));
    let cost = time::cpu_micros().saturating_sub(now);
    SPENT.set(SPENT.get() + cost);
    NEXT_CHECK.set(now + if UNDER_WAY.get() { 2 * cost } else { CHECK_MICROS.max(cost * 500) });
}

/// The child's clock starts again.
pub fn after_fork() {
    NEXT_CHECK.set(CHECK_MICROS);
    SPENT.set(0);
    UNDER_WAY.set(false);
}

/// For `malloc_trim`. Returns whether anything was done.
pub fn run_to_the_end() -> bool {
    let worthwhile = is_allowed() && is_worthwhile(0);
    // Other threads may make new work without end.
    let most_batches = if worthwhile { HEAP.footprint().in_spans / PAGE / BATCH_PAGES + 1 } else { 0 };
    (0..most_batches).all(|_| run_batch(0));
    worthwhile
}

/// Returns whether there is more to do.
fn run_batch(settled_millis: u32) -> bool {
    if !boot::options().merge_pages {
        let mut pages = 0;
        return HEAP.spans().filter(|span| is_candidate(span, settled_millis)).any(|span| {
            pages += span.range().len() / PAGE;
            HEAP.give_back_empty_pages(span);
            pages >= BATCH_PAGES
        });
    }
    let mut more = false;
    stack::on_work_stack(&mut || {
        let room = room_for_aliases();
        let stopped = world::stop(STOP_PATIENCE_MILLIS);
        more = stopped.0.is_ok() && compact(settled_millis, room).is_some_and(|pages| pages >= BATCH_PAGES);
    });
    more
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

/// glibc writes to its own blocks in a forked child before our handler can give the child pages of its own.
fn may_merge(span: &Span) -> bool {
    let caller = sites::frames(HEAP.group(span.group()).site.get()).first().map(|&frame| Frame(frame));
    usize::from(span.group()) > class::LARGE
        && span.slot_size() <= LARGEST_MERGED_SLOT
        && caller.is_some_and(|frame| !modules::is_in_glibc(frame))
}

fn occupancy(span: &Span, page: usize) -> Occupancy {
    let (offset, size, mut occupancy) = (page - span.range().start, span.slot_size(), Occupancy::default());
    for slot in (offset / size..(offset + PAGE).div_ceil(size)).filter(|&slot| span.is_occupied(slot)) {
        let within = |address: usize| (address.clamp(offset, offset + PAGE) - offset) / GRANULE;
        occupancy.add(within(slot * size)..within((slot + 1) * size));
    }
    occupancy
}

/// Other threads are stopped. Returns how many pages it looked at.
fn compact(settled_millis: u32, room: usize) -> Option<usize> {
    let (mut plan, mut packer, mut pages) = (Scratch::with_capacity(room.min(2 * BATCH_PAGES))?, Packer::default(), 0);
    for span in HEAP.spans().filter(|span| is_candidate(span, settled_millis)) {
        if pages >= BATCH_PAGES {
            break;
        }
        HEAP.give_back_empty_pages(span);
        for page in span.range().step_by(PAGE).filter(|_| may_merge(span)) {
            let occupancy = occupancy(span, page);
            if (1..=(PAGE / GRANULE / 2) as u32).contains(&occupancy.count()) {
                plan.push(Planned { host: packer.place(&occupancy), page, occupancy });
            }
        }
        pages += span.range().len() / PAGE;
    }
    plan.sort_unstable_by_key(|planned| planned.host);
    for tenants in plan.chunk_by(|a, b| a.host == b.host).filter(|tenants| tenants.len() > 1) {
        let merged = aliases::merge(tenants.iter().map(|tenant| (tenant.page, tenant.occupancy)));
        link::note_feature(Features::PAGE_MERGING, merged.is_some());
        merged?;
    }
    Some(pages)
}
