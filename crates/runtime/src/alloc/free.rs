//! Frees a block, or refuses to.

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use heapwarden_arch::Call;
use heapwarden_errors::{self as errors, Incident};
use heapwarden_heap::{Block, Local, SpanKind, State};
use heapwarden_protocol::{Detector, ErrorKind, Family};
use heapwarden_threads::{Held, Path, Thread};

use super::origin::site_of;
use super::{checked, emergency};
use crate::heap_events::HeapEvents;
use crate::parts::{AGING, ERRORS, GUARDING, HEAP};
use crate::rivals::RIVALS;
use crate::{hooks, thread, upkeep};

/// A mismatched free is refused, which leaks its block. Past this many bytes, blocks are freed after the report, so
/// that a harmless mismatch on a busy path cannot exhaust a service's memory.
const MOST_REFUSED_BYTES: usize = 16 << 20;

static REFUSED_BYTES: AtomicUsize = AtomicUsize::new(0);

#[inline(always)]
pub fn free(address: usize, family: State, call: &Call) {
    if address != 0 && !try_fast_path(false, address, family, call) {
        free_slowly(address, call, family);
    }
}

#[inline(always)]
fn try_fast_path(lean: bool, address: usize, family: State, call: &Call) -> bool {
    let Some(thread) = Held::enter(Path::of_heap(lean)) else { return false };
    // SAFETY: the path says whether the heap is lean, and the program is giving the block up.
    unsafe {
        let Some(block) = Local::ordinary_block(&HEAP, lean, address, family) else {
            thread.leave();
            return false;
        };
        match thread.local.free_small(lean, &block, call.return_address) {
            true => drain_and_leave(thread, call),
            false => thread.leave(),
        }
    }
    true
}

#[inline(never)]
extern "C" fn drain_and_leave(thread: Held, call: &Call) {
    thread.local.drain(&HEAP, &HeapEvents::during(call));
    upkeep::poll();
    thread.leave();
}

#[inline(never)]
pub(super) extern "C" fn free_slowly(address: usize, call: &Call, family: State) {
    if !checked::try_free(address, call, family) && !try_fast_path(true, address, family, call) {
        free_in_general(address, call, family);
    }
}

#[inline(never)]
fn free_in_general(address: usize, call: &Call, family: State) {
    if emergency::size_of(address).is_some() {
        return;
    }
    if let Some(their_free) = RIVALS.foreign(address, &RIVALS.free) {
        // SAFETY: the address is not ours, so it is the other allocator's or the program's own mistake.
        return unsafe { core::mem::transmute::<usize, extern "C" fn(usize)>(their_free)(address) };
    }
    let done = thread::with(|thread| {
        if let Some(block) = admit(thread, address, family, call) {
            release(thread, &block, false, call);
            upkeep::after_change(block.size);
        }
    });
    if done.is_none() {
        // A signal handler has interrupted the allocator. The block is lost, through no fault of the program's.
        live_block(address).inspect(excuse);
    }
}

/// For a live block that the program has tried to free, and that we keep.
fn excuse(block: &Block) {
    // SAFETY: the block is live, and the program has handed it to this call.
    unsafe { HEAP.set_state(block, State::Excused) }
}

#[inline]
fn inspect(block: &Block, call: &Call) {
    // SAFETY: the block is live, and the program has handed it to this call.
    unsafe { GUARDING.inspect(block, &HeapEvents::during(call)) }
}

/// Whether the address is in memory that we hand out.
#[inline]
pub fn is_ours(address: usize) -> bool {
    HEAP.extent().contains(&address) || emergency::size_of(address).is_some()
}

fn live_block(address: usize) -> Option<Block<'static>> {
    HEAP.block_at(address).filter(|block| block.start == address && block.tag.is_live())
}

/// Exactly the size asked for, so that a program that uses all of it leaves the canary alone.
#[inline]
pub fn usable_size(address: usize) -> usize {
    // Redis asks at every allocation and free.
    // SAFETY: the heap says whether it is lean.
    unsafe { Local::small_block(&HEAP, HEAP.is_lean(), address, State::Malloc) }
        .map_or_else(|| any_size(address), |block| block.size)
}

#[inline(never)]
fn any_size(address: usize) -> usize {
    live_block(address).map(|block| block.size).or_else(|| emergency::size_of(address)).unwrap_or(0)
}

/// What a block expects to be freed by.
#[inline]
pub fn family_at(address: usize) -> State {
    let tag = live_block(address).map(|block| block.tag);
    let others = [State::New, State::NewArray, State::AnyFamily];
    others.into_iter().find(|&family| tag.is_some_and(|tag| tag.is(family))).unwrap_or(State::Malloc)
}

fn family_of(is: impl Fn(State) -> bool) -> Option<Family> {
    let families = [(State::Malloc, Family::Malloc), (State::New, Family::New), (State::NewArray, Family::NewArray)];
    families.into_iter().find(|&(state, _)| is(state)).map(|(_, family)| family)
}

fn mismatch(block: &Block, family: State) -> Option<ErrorKind> {
    let (allocated_by, freed_by) = (family_of(|state| block.tag.is(state))?, family_of(|state| state == family)?);
    (allocated_by != freed_by && !RIVALS.families_mixed.get())
        .then_some(ErrorKind::MismatchedFree { allocated_by, freed_by })
}

/// The block that the program may free or resize at this address, with its canary checked.
#[inline]
pub(super) fn admit(thread: &Thread, address: usize, family: State, call: &Call) -> Option<Block<'static>> {
    let Some(block) = live_block(address) else {
        refuse(thread, address, family, call);
        return None;
    };
    super::page_settings::undo(&block);
    if !block.tag.is(family)
        && let Some(kind) = mismatch(&block, family)
    {
        ERRORS.report(&Incident {
            block: Some(block),
            ..Incident::new(kind, Detector::RefusedFree, address, Some(call.caller()))
        });
        if REFUSED_BYTES.fetch_add(block.room, Relaxed) < MOST_REFUSED_BYTES {
            inspect(&block, call);
            excuse(&block);
            return None;
        }
    }
    AGING.before_free(&block);
    inspect(&block, call);
    Some(block)
}

/// Reports a free of something that is not a live block.
#[cold]
fn refuse(thread: &Thread, address: usize, family: State, call: &Call) {
    let was_used = |block: &Block| block.tag.0 != 0;
    let block = HEAP.block_at(address).filter(was_used).or_else(|| HEAP.released_block(address));
    let kind = match block {
        Some(block) if block.start == address => ErrorKind::DoubleFree,
        // `new[]` keeps the count of objects with destructors before the first one.
        Some(block) if block.tag.is(State::NewArray) && [8, 16].contains(&address.wrapping_sub(block.start)) => {
            mismatch(&block, family).unwrap_or(ErrorKind::InvalidFree)
        }
        _ => ErrorKind::InvalidFree,
    };
    if !hooks::installed().is_some_and(|hooks| (hooks.refused_free)(address, site_of(thread, call))) {
        ERRORS.report(&Incident { block, ..Incident::new(kind, Detector::RefusedFree, address, Some(call.caller())) });
    }
    match block {
        Some(block) if block.tag.is_live() => {
            inspect(&block, call);
            if kind != ErrorKind::InvalidFree || !hooks::installed().is_some_and(|hooks| hooks.loses_misfreed) {
                excuse(&block);
            }
        }
        // A guarded block remembers the whole stack that freed it.
        Some(block) => GUARDING.escalate_for_stacks(HEAP.site_of(&block)),
        None => {}
    }
}

/// Frees an admitted block. `moved` says that its pages have been moved away.
#[inline]
pub(super) fn release(thread: &Thread, block: &Block, moved: bool, call: &Call) {
    let events = HeapEvents::during(call);
    if block.span.is(SpanKind::Guarded) {
        // SAFETY: the block is live, and the program has handed it to this call.
        return unsafe { GUARDING.free(block, site_of(thread, call), &events) };
    }
    let mut freed_by = call.return_address;
    if let Some(hooks) = hooks::installed() {
        let site = site_of(thread, call);
        (hooks.freed)(block.start, block.size, site);
        freed_by = errors::freed_by_site(site);
        checked::share_quarantine(thread, hooks);
    }
    // SAFETY: the block is live, and the program has handed it to this call.
    unsafe { thread.local.free(&HEAP, block, freed_by, moved, &events) };
}
