//! `realloc`.

use heapwarden_heap::{Block, KEEP_UP_TO, Local, SpanKind, State, Tag};
use heapwarden_sys::memory::without_traces;

use super::{Request, allocate, allocate_fast, allocate_plain, checked, emergency, free, or_no_memory, usable_size};
use crate::errors::Witness;
use crate::stacks::Call;
use crate::thread::{self, Thread};
use crate::{HEAP, checker, interpose};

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
    try_fast_path(false, address, size, call).unwrap_or_else(|| without_traces(resize_slowly(address, size, call)))
}

#[inline(always)]
fn try_fast_path(lean: bool, address: usize, size: usize, call: &Call) -> Option<usize> {
    let thread = thread::enter(lean)?;
    let block = Local::ordinary_block(&HEAP, lean, address, State::Malloc);
    let resized = block.and_then(|block| thread.resize_ordinary(lean, &block, size, call));
    thread::leave(thread, lean);
    resized
}

#[inline(never)]
fn resize_slowly(address: usize, size: usize, call: &Call) -> usize {
    if let Some(start) = checked::try_resize(address, size, call).or_else(|| try_fast_path(true, address, size, call)) {
        return start;
    }
    if let Some(their_realloc) = interpose::foreign(address, &interpose::malloc::NEXT_REALLOC) {
        // SAFETY: the address is not ours, so it is the other allocator's or the program's own mistake.
        return unsafe {
            core::mem::transmute::<usize, extern "C" fn(usize, usize) -> usize>(their_realloc)(address, size)
        };
    }
    let by_thread =
        emergency::size_of(address).is_none().then(|| thread::with(|thread| thread.resize(address, size, call)));
    or_no_memory(by_thread.flatten().unwrap_or_else(|| {
        let start = allocate(Request::plain(size, State::Malloc), call)?;
        copy(address, start, usable_size(address).min(size));
        free(address, State::Malloc, call);
        Some(start)
    }))
}

#[inline(always)]
pub(super) fn copy(from: usize, to: usize, bytes: usize) {
    // SAFETY: callers pass two different blocks of at least that size.
    unsafe { core::ptr::copy_nonoverlapping(from as *const u8, to as *mut u8, bytes) }
}

pub(super) fn creeps(block: &Block, size: usize) -> bool {
    size.abs_diff(block.size) < block.size / 8
}

impl Thread {
    #[inline(always)]
    fn resize_ordinary(&mut self, lean: bool, block: &Block, size: usize, call: &Call) -> Option<usize> {
        if size < block.room {
            let site = self.contexts.find(call, heapwarden_heap::class::with_canary(size))?.site.get();
            if HEAP.resize_small(block, size, Tag::new(site, State::Malloc)) {
                return Some(block.start);
            }
        }
        let start = allocate_fast(self, lean, size, State::Malloc, call)?;
        copy(block.start, start, block.size.min(size));
        if self.local.free_small(lean, block, call.return_address) {
            self.local.drain(&HEAP, &Witness::during(call));
        }
        Some(start)
    }

    fn resize(&mut self, address: usize, size: usize, call: &Call) -> Option<usize> {
        let request = Request::plain(size, State::Malloc);
        let Some(block) = self.admit(address, State::Malloc, call) else {
            // The program goes on with a new block, and what there is of the old one.
            let start = self.allocate(request, call)?;
            copy(address, start, usable_size(address).min(size));
            checker::hooks().inspect(|hooks| (hooks.moved)(address, start, usable_size(address).min(size)));
            return Some(start);
        };
        if self.resize_in_place(&block, size, call) {
            return Some(address);
        }
        // Guarded blocks always move, which is quadratic for a large one that grows by small steps.
        let start = if size > KEEP_UP_TO && creeps(&block, size) && block.span.is(SpanKind::Guarded) {
            let tag = Tag::new(self.origin(call, HEAP.class_for(size)).site, State::Malloc);
            HEAP.allocate_large(size, request.alignment, tag, false, &Witness::during(call))?
        } else {
            self.allocate(request, call)?
        };
        let bytes = block.size.min(size);
        // SAFETY: the new block has that many bytes, and only this call knows of it.
        let moved = unsafe { HEAP.move_contents(&block, start, bytes) };
        checker::hooks().inspect(|hooks| (hooks.moved)(address, start, bytes));
        self.release(&block, moved, call);
        Some(start)
    }

    fn resize_in_place(&mut self, block: &Block, size: usize, call: &Call) -> bool {
        let hooks = checker::hooks();
        let may_stay = hooks.is_none() || checked::is_too_costly_to_move(block, size);
        if !may_stay || block.span.is(SpanKind::Guarded) {
            return false;
        }
        let origin = self.origin(call, HEAP.class_for(size));
        if origin.context.is_none()
            && crate::guard::wants_every_block(origin.site, crate::stacks::sites::get(origin.site))
        {
            return false;
        }
        let tag = Tag::new(origin.site, State::Malloc);
        if let Some(hooks) = hooks.filter(|_| size < block.size) {
            (hooks.shrinking)(block.start, block.size, size);
        }
        let resized = match block.span.is(SpanKind::Small) {
            true => HEAP.resize_small(block, size, tag),
            false => HEAP.resize_large(block, size, tag, &Witness::during(call)),
        };
        if let Some(hooks) = hooks.filter(|_| resized) {
            (hooks.resized)(block.start, block.size, size, block.span.range().end, origin.site);
        }
        resized
    }
}
