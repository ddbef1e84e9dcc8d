//! Allocates the block that takes the place of one of Python's pooled objects.

use heapwarden_arch::Call;
use heapwarden_heap::{Block, State, Tag};
use heapwarden_stacks::{Frames, Memory};
use heapwarden_threads::Thread;

use super::origin;
use crate::heap_events::HeapEvents;
use crate::parts::{GROWTH, HEAP, OPTIONS, SITES, WALKER};
use crate::{hooks, upkeep};

/// The rest of a sample's stack is the script's.
const NATIVE_FRAMES: usize = 3;

/// The block is never a leak: the scan cannot see into the pools, and so cannot tell.
pub fn allocate_sample(thread: &Thread, size: usize, call: &Call) -> Option<usize> {
    upkeep::poll();
    let (class, site) = (HEAP.class_for(size), site_of_sample(thread, call));
    let group = GROWTH.samples_group(class)?;
    // SAFETY: the group is of the class of this size, and a lean heap takes no samples.
    let take = || unsafe { thread.local.take(false, group, size, Tag::new(site, State::Excused)) };
    let start = take().or_else(|| thread.local.refill(&HEAP, group, &HeapEvents::during(call)).and_then(|_| take()))?;
    let slot_end = start + heapwarden_heap::class::slot_size(class);
    hooks::installed().inspect(|hooks| (hooks.allocated)(start, size, slot_end, true, site));
    Some(start)
}

/// Puts a sample down to the line that is running.
pub fn reassign_sample(block: &Block) {
    let lines = WALKER.python.weave(&[], 0, OPTIONS.frames);
    if let site @ 1.. = if lines.as_stack().is_empty() { 0 } else { SITES.intern(lines.as_stack()) } {
        // SAFETY: the block is live, and only the holder of its interpreter's lock frees it.
        unsafe { HEAP.resize_small(block, block.size, Tag::new(site, State::Excused)) };
    }
}

fn site_of_sample(thread: &Thread, call: &Call) -> u32 {
    // SAFETY: the call is under way, in the thread that holds this state.
    let (mut native, mut memory) = (Frames::NONE, unsafe { Memory::of_thread(&thread.stack(), call.address()) });
    WALKER.walk_to(NATIVE_FRAMES.min(OPTIONS.frames.div_ceil(2)), &mut native, call.caller(), &mut memory);
    let native = native.as_stack().split(|&frame| WALKER.python.is_evaluator(frame)).next().unwrap_or_default();
    origin::sweep_sites_if_due();
    let id = SITES.intern(WALKER.python.weave(native, native.len(), OPTIONS.frames - native.len()).as_stack());
    if SITES.get(id).is_deepened() && GROWTH.spend_deep_walk() { origin::variant(id, call, &mut memory) } else { id }
}
