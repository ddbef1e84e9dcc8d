//! Allocating and freeing. The fast paths are inlined into the entry points; all else is out of line.

mod checked;
pub(crate) mod emergency;
mod free;
mod resize;

pub use free::{free, usable_size};
pub use resize::reallocate;

use heapwarden_heap::{State, Tag, class};
use heapwarden_protocol::Frame;
use heapwarden_sys::memory::without_traces;

use crate::errors::Witness;
use crate::stacks::contexts::{Context, Recorder};
use crate::stacks::walk::{self, Frames};
use crate::stacks::{Call, modules, sites};
use crate::thread::{self, Thread};
use crate::{HEAP, aging, checker, guard};

pub const ALIGNMENT: usize = 16;
/// In place of a class, for the stacks of calls that allocate nothing.
const NO_CLASS: usize = class::LARGE + 1;

#[derive(Clone, Copy)]
pub struct Request {
    pub size: usize,
    /// A power of two, at least [`ALIGNMENT`].
    pub alignment: usize,
    pub family: State,
    pub zeroed: bool,
}

impl Request {
    pub fn plain(size: usize, family: State) -> Self {
        Self { size, alignment: ALIGNMENT, family, zeroed: false }
    }
}

/// Where a call came from, and where its block goes.
#[derive(Clone, Copy)]
pub(crate) struct Origin {
    pub site: u32,
    group: u16,
    /// None if the stack is walked every time.
    context: Option<&'static Context>,
    walked: bool,
}

#[inline(always)]
fn allocate_fast(thread: &mut Thread, lean: bool, size: usize, family: State, call: &Call) -> Option<usize> {
    thread.countdown -= 1;
    if thread.countdown < 0 {
        return None;
    }
    let context = thread.contexts.find(call, class::with_canary(size))?;
    thread.local.take(lean, context.group.get(), size, Tag::new(context.site.get(), family))
}

#[inline(always)]
fn try_fast_path(lean: bool, size: usize, family: State, zeroed: bool, call: &Call) -> Option<usize> {
    let thread = thread::enter(lean)?;
    let block = allocate_fast(thread, lean, size, family, call);
    thread::leave(thread, lean);
    block.map(|start| if zeroed { zero(start, size) } else { start })
}

/// Returns zero, with `errno` set, on failure.
#[inline(always)]
pub fn allocate_plain(size: usize, family: State, zeroed: bool, call: &Call) -> usize {
    try_fast_path(false, size, family, zeroed, call).unwrap_or_else(|| match checker::hooks() {
        Some(_) => checked::allocate(size, call, family, zeroed),
        None => allocate_plain_slowly(size, call, family, zeroed),
    })
}

#[inline(never)]
extern "C" fn allocate_plain_slowly(size: usize, call: &Call, family: State, zeroed: bool) -> usize {
    try_fast_path(true, size, family, zeroed, call).unwrap_or_else(|| {
        without_traces(or_no_memory(allocate(Request { zeroed, ..Request::plain(size, family) }, call)))
    })
}

#[inline(always)]
fn zero(start: usize, size: usize) -> usize {
    // SAFETY: the block was just allocated with this size.
    unsafe { libc::memset(start as *mut _, 0, size) as usize }
}

pub fn or_no_memory(block: Option<usize>) -> usize {
    block.unwrap_or_else(|| {
        crate::interpose::set_errno(libc::ENOMEM);
        0
    })
}

#[inline]
pub fn allocate(request: Request, call: &Call) -> Option<usize> {
    thread::with(|thread| thread.allocate(request, call)).unwrap_or_else(|| emergency::allocate(&request))
}

impl Thread {
    #[inline]
    pub(crate) fn origin(&mut self, call: &Call, class: usize) -> Origin {
        match self.contexts.find(call, class) {
            Some(context) => {
                Origin { site: context.site.get(), group: context.group.get(), context: Some(context), walked: false }
            }
            None => self.walk_origin(call, class),
        }
    }

    /// The site of a call that allocates nothing.
    pub(crate) fn site_of(&mut self, call: &Call) -> u32 {
        self.origin(call, NO_CLASS).site
    }

    #[inline(never)]
    fn walk_origin(&mut self, call: &Call, class: usize) -> Origin {
        let (mut frames, mut recorder) = (Frames::NONE, Recorder::new(call, &self.stack));
        frames.walk(call.caller(), &mut recorder);
        let by_loader = frames.as_stack().first().is_some_and(|&frame| modules::is_in_loader(Frame(frame)));
        if by_loader && modules::notice_unloading() {
            walk::forget_rules();
            thread::forget_contexts();
        }
        // A checker stores sites where no sweep can see them, and a lean heap stores none.
        if checker::hooks().is_none() && !HEAP.is_lean() && sites::take_turn_to_sweep() {
            thread::forget_contexts();
            sites::sweep();
        }
        let id = sites::intern(frames.as_stack());
        if class == NO_CLASS {
            sites::keep(id);
        }
        let site = sites::get(id);
        if HEAP.is_lean() && class < class::LARGE {
            site.classes.set(site.classes.get() | 1 << (class % 64));
        }
        let group = site.home(class);
        let remember = !by_loader && (class == NO_CLASS || !guard::wants_every_block(id, site));
        let context = remember.then(|| self.contexts.insert(call, class, &recorder, id, group)).flatten();
        Origin { site: id, group, context, walked: true }
    }

    #[inline(never)]
    pub(crate) fn allocate(&mut self, request: Request, call: &Call) -> Option<usize> {
        (request.size <= isize::MAX as usize).then_some(())?;
        let class = match request.alignment {
            ALIGNMENT => HEAP.class_for(request.size),
            alignment => HEAP.aligned_class_for(request.size, alignment),
        };
        let origin = self.origin(call, class);
        let (witness, tag) = (Witness::during(call), Tag::new(origin.site, request.family));
        if let Some(hooks) = checker::hooks() {
            let start = self.place(&request, class, origin, tag, &witness)?;
            (hooks.allocated)(start, request.size, start + checker::room(start, class), request.zeroed, origin.site);
            return Some(start);
        }
        self.countdown -= 1;
        if (self.countdown < 0 || origin.walked)
            && let Some(start) = guard::consider(self, &request, tag, origin.walked, &witness)
        {
            return Some(start);
        }
        let start = self.place(&request, class, origin, tag, &witness)?;
        if origin.context.is_none() {
            guard::last_use::consider(origin.site, start, request.size);
        }
        Some(start)
    }

    #[inline(always)]
    fn place(&mut self, request: &Request, class: usize, origin: Origin, tag: Tag, witness: &Witness) -> Option<usize> {
        if class == class::LARGE {
            aging::poll();
            return HEAP.allocate_large(request.size, request.alignment, tag, request.zeroed, witness);
        }
        let start = match self.local.take(HEAP.is_lean(), origin.group, request.size, tag) {
            Some(start) => start,
            None => {
                let group = self.refill(class, origin, witness)?;
                self.local.take(HEAP.is_lean(), group, request.size, tag)?
            }
        };
        Some(if request.zeroed { zero(start, request.size) } else { start })
    }

    /// Returns a group of the site's, or a shared one, whose cursor has slots.
    fn refill(&mut self, class: usize, origin: Origin, witness: &Witness) -> Option<u16> {
        aging::poll();
        let is_shared = |group: u16| usize::from(group) == class;
        let group = if is_shared(origin.group) { sites::get(origin.site).home(class) } else { origin.group };
        if group != origin.group {
            origin.context.inspect(|context| context.group.set(group));
        }
        let grown = self.local.refill(&HEAP, group, witness)?;
        if grown > 0 && is_shared(group) {
            sites::charge_growth(origin.site, class, grown);
        }
        Some(group)
    }
}
