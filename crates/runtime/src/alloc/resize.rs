//! `realloc`.

use heapwarden_arch::Call;
use heapwarden_arch::stack::without_traces;
use heapwarden_heap::{Block, KEEP_UP_TO, Local, SpanKind, State, Tag};
use heapwarden_threads::{Held, Path, Thread};

use super::free::{admit, free, release, usable_size};
use super::{
    BlockSpec, allocate, allocate_fast, allocate_plain, allocate_with, checked, copy, creeps, emergency, or_no_memory,
    origin,
};
use crate::heap_events::HeapEvents;
use crate::parts::{GUARDING, HEAP};
use crate::rivals::RIVALS;
use crate::{hooks, thread, upkeep};

#[inline(always)]
pub fn reallocate(address: usize, size: usize, call: &Call) -> usize {
    if address == 0 { allocate_plain(size, State::Malloc, false, call) } else { resize(address, size, call) }
}

#[inline(never)]
extern "C" fn resize(address: usize, size: usize, call: &Call) -> usize {
    if size == 0 {
        free(address, State::Malloc, call);
        return 0;
    }
    try_fast_path(false, address, size, call).unwrap_or_else(|| resize_and_clear(address, size, call))
}

#[inline(never)]
pub(super) extern "C" fn resize_and_clear(address: usize, size: usize, call: &Call) -> usize {
    without_traces(resize_slowly(address, size, call))
}

#[inline(always)]
fn try_fast_path(lean: bool, address: usize, size: usize, call: &Call) -> Option<usize> {
    let thread = Held::enter(Path::of_heap(lean))?;
    // SAFETY: the path says whether the heap is lean.
    let block = unsafe { Local::ordinary_block(&HEAP, lean, address, State::Malloc) };
    let resized = block.and_then(|block| resize_ordinary(&thread, lean, &block, size, call));
    thread.leave();
    resized
}

#[inline(never)]
fn resize_slowly(address: usize, size: usize, call: &Call) -> usize {
    if let Some(start) = checked::try_resize(address, size, call).or_else(|| try_fast_path(true, address, size, call)) {
        return start;
    }
    if let Some(their_realloc) = RIVALS.foreign(address, &RIVALS.realloc) {
        // SAFETY: the address is not ours, so it is the other allocator's or the program's own mistake.
        return unsafe {
            core::mem::transmute::<usize, extern "C" fn(usize, usize) -> usize>(their_realloc)(address, size)
        };
    }
    let by_thread =
        emergency::size_of(address).is_none().then(|| thread::with(|thread| resize_with(thread, address, size, call)));
    or_no_memory(by_thread.flatten().unwrap_or_else(|| {
        let start = allocate(BlockSpec::plain(size, State::Malloc), call)?;
        copy(address, start, usable_size(address).min(size));
        free(address, State::Malloc, call);
        Some(start)
    }))
}

#[inline(always)]
fn resize_ordinary(thread: &Thread, lean: bool, block: &Block, size: usize, call: &Call) -> Option<usize> {
    if size < block.room {
        let site = thread.contexts.find(call, heapwarden_heap::class::with_canary(size))?.site.get();
        // SAFETY: the block is live, and the program has handed it to this call.
        if unsafe { HEAP.resize_small(block, size, Tag::new(site, State::Malloc)) } {
            return Some(block.start);
        }
    }
    let start = allocate_fast(thread, lean, size, State::Malloc, call)?;
    copy(block.start, start, block.size.min(size));
    // SAFETY: the block is live, and the program has handed it to this call.
    if unsafe { thread.local.free_small(lean, block, call.return_address) } {
        thread.local.drain(&HEAP, &HeapEvents::during(call));
    }
    Some(start)
}

fn resize_with(thread: &Thread, address: usize, size: usize, call: &Call) -> Option<usize> {
    super::arguments::is_possible(size, State::Malloc, call).then_some(())?;
    let spec = BlockSpec::plain(size, State::Malloc);
    let Some(block) = admit(thread, address, State::Malloc, call) else {
        // The program goes on with a new block, and what there is of the old one.
        let start = allocate_with(thread, spec, call)?;
        copy(address, start, usable_size(address).min(size));
        hooks::installed().inspect(|hooks| (hooks.moved)(address, start, usable_size(address).min(size)));
        return Some(start);
    };
    if resize_in_place(thread, &block, size, call) {
        upkeep::after_change(size.abs_diff(block.size));
        return Some(address);
    }
    // Guarded blocks always move, which is quadratic for a large one that grows by small steps.
    let start = if size > KEEP_UP_TO && creeps(&block, size) && block.span.is(SpanKind::Guarded) {
        let tag = Tag::new(origin::of(thread, call, HEAP.class_for(size)).site, State::Malloc);
        HEAP.allocate_large(size, spec.alignment, tag, false, &HeapEvents::during(call))?
    } else {
        allocate_with(thread, spec, call)?
    };
    let bytes = block.size.min(size);
    // SAFETY: the new block has that many bytes, and only this call knows of it.
    let moved = unsafe { HEAP.move_contents(&block, start, bytes) };
    hooks::installed().inspect(|hooks| (hooks.moved)(address, start, bytes));
    release(thread, &block, moved, call);
    upkeep::after_change(block.size);
    Some(start)
}

fn resize_in_place(thread: &Thread, block: &Block, size: usize, call: &Call) -> bool {
    let hooks = hooks::installed();
    let may_stay = hooks.is_none() || checked::is_too_costly_to_move(block, size);
    if !may_stay || block.span.is(SpanKind::Guarded) {
        return false;
    }
    let origin = origin::of(thread, call, HEAP.class_for(size));
    if origin.context.is_none() && GUARDING.wants_every_block(origin.site) {
        return false;
    }
    let tag = Tag::new(origin.site, State::Malloc);
    if let Some(hooks) = hooks.filter(|_| size < block.size) {
        (hooks.shrinking)(block.start, block.size, size);
    }
    // SAFETY: the block is live, and the program has handed it to this call.
    let resized = unsafe {
        match block.span.is(SpanKind::Small) {
            true => HEAP.resize_small(block, size, tag),
            false => HEAP.resize_large(block, size, tag, &HeapEvents::during(call)),
        }
    };
    if let Some(hooks) = hooks.filter(|_| resized) {
        (hooks.resized)(block.start, block.size, size, block.span.range().end, origin.site);
    }
    resized
}
