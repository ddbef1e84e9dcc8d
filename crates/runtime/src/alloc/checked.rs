//! The fast paths under a checker.

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use heapwarden_arch::stack::without_traces_in;
use heapwarden_arch::{self as arch, Call};
use heapwarden_errors as errors;
use heapwarden_heap::{Block, Local, SpanKind, State, Tag, class};
use heapwarden_threads::{Held, Path, Thread};

use super::origin::NO_CLASS;
use super::{allocate_plain_slowly, copy, creeps, zero};
use crate::heap_events::HeapEvents;
use crate::hooks::{self, Hooks};
use crate::parts::{HEAP, THREADS};

/// As deep as the frames of an ordinary allocation and its hook reach.
const TRACE_BYTES: usize = 256;

#[inline(never)]
pub extern "C" fn allocate(size: usize, call: &Call, family: State, zeroed: bool) -> usize {
    without_traces_in::<TRACE_BYTES>(allocate_leaving_traces(size, call, family, zeroed))
}

#[inline(never)]
extern "C" fn allocate_leaving_traces(size: usize, call: &Call, family: State, zeroed: bool) -> usize {
    let start = enter().and_then(|(thread, hooks)| {
        let start = take(&thread, hooks, size, call, family, zeroed);
        thread.leave();
        start
    });
    start.unwrap_or_else(|| allocate_plain_slowly(size, call, family, zeroed))
}

#[inline(always)]
fn take(thread: &Thread, hooks: &Hooks, size: usize, call: &Call, family: State, zeroed: bool) -> Option<usize> {
    let context = thread.contexts.find(call, HEAP.class_for(size))?;
    let site = context.site.get();
    // SAFETY: the context is for this size's class, and a checked heap is never lean.
    let (slot, upcoming) = unsafe { thread.local.take_checked(context.group.get(), size, Tag::new(site, family)) }?;
    // Slots come from a long quarantine, and so from outside the caches.
    for offset in [0, size / 2, slot.len() - 1] {
        for line in [upcoming + offset, (upcoming + offset).wrapping_add(hooks.shadow_offset)] {
            arch::prefetch(line);
        }
    }
    (hooks.allocated)(slot.start, size, slot.end, zeroed, site);
    Some(if zeroed { zero(slot.start, size) } else { slot.start })
}

/// None if the general path is needed.
#[inline(always)]
pub fn try_resize(address: usize, size: usize, call: &Call) -> Option<usize> {
    let (thread, hooks) = enter()?;
    let start = known_block(&thread, address, call, State::Malloc).and_then(|(block, site)| {
        let start = take(&thread, hooks, size, call, State::Malloc, false)?;
        copy(address, start, block.size.min(size));
        (hooks.moved)(address, start, block.size.min(size));
        release(&thread, hooks, &block, site, call);
        Some(start)
    });
    thread.leave();
    start
}

/// A checked block moves at every resize, to catch uses of the old pointer, unless the copying would take too long.
/// One that stays is large before and after, so shrinking it cannot fail.
pub fn is_too_costly_to_move(block: &Block, size: usize) -> bool {
    const GROWS_IN_PLACE_FROM: usize = 1 << 20;
    const SHRINKS_IN_PLACE_FROM: usize = 16 << 20;
    /// Moving at every small step takes quadratic time.
    const CREEPING_BUDGET: usize = 256 << 20;
    static CREPT: AtomicUsize = AtomicUsize::new(0);

    let copied = block.size.min(size);
    block.span.is(SpanKind::Large)
        && HEAP.class_for(size) == class::LARGE
        && (copied >= if size < block.size { SHRINKS_IN_PLACE_FROM } else { GROWS_IN_PLACE_FROM }
            || creeps(block, size) && CREPT.fetch_add(copied, Relaxed) >= CREEPING_BUDGET)
}

/// False if the general path is needed.
#[inline(always)]
pub fn try_free(address: usize, call: &Call, family: State) -> bool {
    let Some((thread, hooks)) = enter() else { return false };
    let done =
        known_block(&thread, address, call, family).map(|(block, site)| release(&thread, hooks, &block, site, call));
    thread.leave();
    done.is_some()
}

/// A small block that may be freed, and the site of the call.
#[inline(always)]
fn known_block(thread: &Thread, address: usize, call: &Call, family: State) -> Option<(Block<'static>, u32)> {
    // SAFETY: a checked heap is never lean.
    let block = unsafe { Local::small_block(&HEAP, false, address, family) }?;
    Some((block, thread.contexts.find(call, NO_CLASS)?.site.get()))
}

#[inline(always)]
fn release(thread: &Thread, hooks: &Hooks, block: &Block, site: u32, call: &Call) {
    (hooks.freed)(block.start, block.size, site);
    // SAFETY: the block is live, and the program has handed it to this call.
    if unsafe { thread.local.free_checked(block, errors::freed_by_site(site)) } {
        drain(thread, hooks, call);
    }
}

#[inline(always)]
fn enter() -> Option<(Held, &'static Hooks)> {
    let hooks = hooks::installed()?;
    Some((Held::enter(Path::Checked)?, hooks))
}

#[inline(never)]
fn drain(thread: &Thread, hooks: &Hooks, call: &Call) {
    share_quarantine(thread, hooks);
    thread.local.drain(&HEAP, &HeapEvents::during(call));
}

pub fn share_quarantine(thread: &Thread, hooks: &Hooks) {
    thread.local.limit_quarantine(hooks.quarantine / THREADS.in_use().clamp(1, 16));
}
