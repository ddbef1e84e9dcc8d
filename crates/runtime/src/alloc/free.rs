//! Frees a block, or refuses to.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use heapwarden_heap::{Block, Local, SpanKind, State};
use heapwarden_protocol::{Detector, ErrorKind, Family};

use super::{checked, emergency};
use crate::errors::{self, Incident, Witness};
use crate::stacks::Call;
use crate::thread::{self, Thread};
use crate::{HEAP, aging, checker, guard, interpose};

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
    let Some(thread) = thread::enter(lean) else { return false };
    let Some(block) = Local::ordinary_block(&HEAP, lean, address, family) else {
        thread::leave(thread, lean);
        return false;
    };
    match thread.local.free_small(lean, &block, call.return_address) {
        true => drain_and_leave(thread, call),
        false => thread::leave(thread, lean),
    }
    true
}

#[inline(never)]
extern "C" fn drain_and_leave(thread: &mut Thread, call: &Call) {
    thread.local.drain(&HEAP, &Witness::during(call));
    aging::poll();
    thread::leave(thread, HEAP.is_lean());
}

#[inline(never)]
extern "C" fn free_slowly(address: usize, call: &Call, family: State) {
    if !checked::try_free(address, call, family) && !try_fast_path(true, address, family, call) {
        free_in_general(address, call, family);
    }
}

#[inline(never)]
fn free_in_general(address: usize, call: &Call, family: State) {
    if emergency::size_of(address).is_some() {
        return;
    }
    if let Some(their_free) = interpose::foreign(address, &interpose::malloc::NEXT_FREE) {
        // SAFETY: the address is not ours, so it is the other allocator's or the program's own mistake.
        return unsafe { core::mem::transmute::<usize, extern "C" fn(usize)>(their_free)(address) };
    }
    let done = thread::with(|thread| {
        if let Some(block) = thread.admit(address, family, call) {
            thread.release(&block, false, call);
        }
    });
    if done.is_none() {
        // A signal handler has interrupted the allocator. The block is lost, through no fault of the program's.
        live_block(address).inspect(|block| HEAP.set_state(block, State::Excused));
    }
}

fn live_block(address: usize) -> Option<Block<'static>> {
    HEAP.block_at(address).filter(|block| block.start == address && block.tag.is_live())
}

/// Exactly the size asked for, so that a program that uses all of it leaves the canary alone.
#[inline]
pub fn usable_size(address: usize) -> usize {
    // Redis asks at every allocation and free.
    Local::small_block(&HEAP, HEAP.is_lean(), address, State::Malloc)
        .map_or_else(|| any_size(address), |block| block.size)
}

#[inline(never)]
fn any_size(address: usize) -> usize {
    live_block(address).map(|block| block.size).or_else(|| emergency::size_of(address)).unwrap_or(0)
}

fn family_of(is: impl Fn(State) -> bool) -> Option<Family> {
    let families = [(State::Malloc, Family::Malloc), (State::New, Family::New), (State::NewArray, Family::NewArray)];
    families.into_iter().find(|&(state, _)| is(state)).map(|(_, family)| family)
}

fn mismatch(block: &Block, family: State) -> Option<ErrorKind> {
    let (allocated_by, freed_by) = (family_of(|state| block.tag.is(state))?, family_of(|state| state == family)?);
    (allocated_by != freed_by && interpose::operators::families_are_known())
        .then_some(ErrorKind::MismatchedFree { allocated_by, freed_by })
}

impl Thread {
    /// The block that the program may free or resize at this address, with its canary checked.
    #[inline]
    pub(super) fn admit(&mut self, address: usize, family: State, call: &Call) -> Option<Block<'static>> {
        let Some(block) = live_block(address) else {
            self.refuse(address, family, call);
            return None;
        };
        if !block.tag.is(family)
            && let Some(kind) = mismatch(&block, family)
        {
            errors::report(&Incident {
                block: Some(block),
                ..Incident::new(kind, Detector::RefusedFree, address, Some(call.caller()))
            });
            if REFUSED_BYTES.fetch_add(block.room, Relaxed) < MOST_REFUSED_BYTES {
                guard::inspect(&block, &Witness::during(call));
                HEAP.set_state(&block, State::Excused);
                return None;
            }
        }
        aging::before_free(&block);
        guard::inspect(&block, &Witness::during(call));
        Some(block)
    }

    /// Reports a free of something that is not a live block.
    #[cold]
    fn refuse(&mut self, address: usize, family: State, call: &Call) {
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
        if !checker::hooks().is_some_and(|hooks| (hooks.refused_free)(address, self.site_of(call))) {
            errors::report(&Incident {
                block,
                ..Incident::new(kind, Detector::RefusedFree, address, Some(call.caller()))
            });
        }
        match block {
            Some(block) if block.tag.is_live() => {
                guard::inspect(&block, &Witness::during(call));
                HEAP.set_state(&block, State::Excused);
            }
            // A guarded block remembers the whole stack that freed it.
            Some(block) => guard::escalate_for_stacks(HEAP.site_of(&block)),
            None => {}
        }
    }

    /// Frees an admitted block. `moved` says that its pages have been moved away.
    #[inline]
    pub(super) fn release(&mut self, block: &Block, moved: bool, call: &Call) {
        let witness = Witness::during(call);
        if block.span.is(SpanKind::Guarded) {
            return guard::free(block, self.site_of(call), &witness);
        }
        let mut freed_by = call.return_address;
        if let Some(hooks) = checker::hooks() {
            let site = self.site_of(call);
            (hooks.freed)(block.start, block.size, site);
            freed_by = errors::freed_by_site(site);
            checked::share_quarantine(self, hooks);
        }
        self.local.free(&HEAP, block, freed_by, moved, &witness);
    }
}
