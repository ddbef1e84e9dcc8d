//! Allocating and freeing. The fast paths are inlined into the entry points; all else is out of line.

pub mod arguments;
mod checked;
mod emergency;
mod free;
mod origin;
pub(crate) mod page_settings;
mod resize;
mod sample;

pub use free::{family_at, free, is_ours, usable_size};
pub(crate) use origin::{site_of, site_of_resource};
pub use resize::reallocate;
pub(crate) use sample::{allocate_sample, reassign_sample};

use heapwarden_arch::Call;
use heapwarden_arch::stack::without_traces;
use heapwarden_detectors::guards::Wanted;
use heapwarden_heap::{Block, State, Tag, class};
use heapwarden_host::set_errno;
use heapwarden_threads::{Held, Path, Thread};

use crate::heap_events::HeapEvents;
use crate::parts::{GUARDING, HEAP, SITES};
use crate::{hooks, thread, upkeep};
use origin::Origin;

pub const ALIGNMENT: usize = 16;

#[derive(Clone, Copy)]
pub struct BlockSpec {
    pub size: usize,
    /// A power of two, at least [`ALIGNMENT`].
    pub alignment: usize,
    pub family: State,
    pub zeroed: bool,
}

impl BlockSpec {
    pub fn plain(size: usize, family: State) -> Self {
        Self { size, alignment: ALIGNMENT, family, zeroed: false }
    }
}

/// Under a checker, every common call of the allocator goes through one of these.
pub(crate) fn checked_entry_points() -> [usize; 3] {
    [checked::allocate as *const (), free::free_slowly as _, resize::resize_and_clear as _].map(|it| it as usize)
}

/// Whether a sample is due.
#[inline(always)]
fn count_down(thread: &Thread) -> bool {
    let left = thread.countdown.get() - 1;
    thread.countdown.set(left);
    left < 0
}

#[inline(always)]
fn allocate_fast(thread: &Thread, lean: bool, size: usize, family: State, call: &Call) -> Option<usize> {
    if count_down(thread) {
        return None;
    }
    let context = thread.contexts.find(call, class::with_canary(size))?;
    // SAFETY: the context is for this size's class, and callers took `lean` from the path that they entered.
    unsafe { thread.local.take(lean, context.group.get(), size, Tag::new(context.site.get(), family)) }
}

#[inline(always)]
fn try_fast_path(lean: bool, size: usize, family: State, zeroed: bool, call: &Call) -> Option<usize> {
    let thread = Held::enter(Path::of_heap(lean))?;
    let block = allocate_fast(&thread, lean, size, family, call);
    thread.leave();
    block.map(|start| if zeroed { zero(start, size) } else { start })
}

/// Returns zero, with `errno` set, on failure.
#[inline(always)]
pub fn allocate_plain(size: usize, family: State, zeroed: bool, call: &Call) -> usize {
    try_fast_path(false, size, family, zeroed, call).unwrap_or_else(|| match hooks::installed() {
        Some(_) => checked::allocate(size, call, family, zeroed),
        None => allocate_plain_slowly(size, call, family, zeroed),
    })
}

#[inline(never)]
extern "C" fn allocate_plain_slowly(size: usize, call: &Call, family: State, zeroed: bool) -> usize {
    try_fast_path(true, size, family, zeroed, call).unwrap_or_else(|| {
        without_traces(or_no_memory(allocate(BlockSpec { zeroed, ..BlockSpec::plain(size, family) }, call)))
    })
}

#[inline(always)]
fn zero(start: usize, size: usize) -> usize {
    // SAFETY: the block was just allocated with this size.
    unsafe { libc::memset(start as *mut _, 0, size) as usize }
}

pub fn or_no_memory(block: Option<usize>) -> usize {
    block.unwrap_or_else(|| {
        set_errno(libc::ENOMEM);
        0
    })
}

#[inline]
pub fn allocate(spec: BlockSpec, call: &Call) -> Option<usize> {
    thread::with(|thread| allocate_with(thread, spec, call)).unwrap_or_else(|| emergency::allocate(&spec))
}

#[inline(never)]
fn allocate_with(thread: &Thread, spec: BlockSpec, call: &Call) -> Option<usize> {
    arguments::is_possible(spec.size, spec.family, call).then_some(())?;
    let class = match spec.alignment {
        ALIGNMENT => HEAP.class_for(spec.size),
        alignment => HEAP.aligned_class_for(spec.size, alignment),
    };
    let origin = origin::of(thread, call, class);
    let (events, tag) = (HeapEvents::during(call), Tag::new(origin.site, spec.family));
    if let Some(hooks) = hooks::installed() {
        let start = place(thread, &spec, class, origin, tag, &events)?;
        (hooks.allocated)(start, spec.size, start + room(start, class), spec.zeroed, origin.site);
        return Some(start);
    }
    if (count_down(thread) || origin.walked)
        && let Some(start) = GUARDING.consider(
            thread,
            &Wanted { size: spec.size, alignment: spec.alignment, tag },
            origin.walked,
            &events,
        )
    {
        thread.local.count(1);
        return Some(start);
    }
    let start = place(thread, &spec, class, origin, tag, &events)?;
    if origin.context.is_none() {
        GUARDING.consider_last_use(origin.site, start, spec.size);
    }
    Some(start)
}

#[inline(always)]
fn place(
    thread: &Thread,
    spec: &BlockSpec,
    class: usize,
    origin: Origin,
    tag: Tag,
    events: &HeapEvents,
) -> Option<usize> {
    if class == class::LARGE {
        upkeep::poll();
        let start = HEAP.allocate_large(spec.size, spec.alignment, tag, spec.zeroed, events)?;
        thread.local.count(1);
        upkeep::after_change(spec.size);
        return Some(start);
    }
    // SAFETY: both groups are of the class of this size.
    let take = |group| unsafe { thread.local.take(HEAP.is_lean(), group, spec.size, tag) };
    let start = take(origin.group).or_else(|| take(refill(thread, class, origin, events)?))?;
    Some(if spec.zeroed { zero(start, spec.size) } else { start })
}

/// Returns a group of the site's, or a shared one, whose cursor has slots.
fn refill(thread: &Thread, class: usize, origin: Origin, events: &HeapEvents) -> Option<u16> {
    upkeep::poll();
    let is_shared = |group: u16| HEAP.group(group).site.get() != origin.site;
    let group = if is_shared(origin.group) { SITES.home(SITES.get(origin.site), class) } else { origin.group };
    if group != origin.group {
        origin.context.inspect(|context| context.group.set(group));
    }
    let grown = thread.local.refill(&HEAP, group, events)?;
    if grown > 0 && is_shared(group) {
        SITES.charge_growth(origin.site, class, grown);
    }
    Some(group)
}

fn room(start: usize, class: usize) -> usize {
    if class == class::LARGE { HEAP.block_at(start).map_or(0, |block| block.room) } else { class::slot_size(class) }
}

#[inline(always)]
fn copy(from: usize, to: usize, bytes: usize) {
    // SAFETY: callers pass two different blocks of at least that size.
    unsafe { core::ptr::copy_nonoverlapping(from as *const u8, to as *mut u8, bytes) }
}

fn creeps(block: &Block, size: usize) -> bool {
    size.abs_diff(block.size) < block.size / 8
}
