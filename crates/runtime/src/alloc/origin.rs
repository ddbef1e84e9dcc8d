//! Finds the site of a call: in the context cache, or by a walk.

use heapwarden_arch::Call;
use heapwarden_heap::class;
use heapwarden_protocol::{Frame, Gap};
use heapwarden_stacks::{Context, Frames, Recorder};
use heapwarden_threads::Thread;

use crate::hooks;
use crate::parts::{GUARDING, HEAP, LINK, MODULES, SITES, THREADS, WALKER};

/// In place of a class, for the stacks of calls that allocate nothing.
pub const NO_CLASS: usize = class::LARGE + 1;

/// Where a call came from, and where its block goes.
#[derive(Clone, Copy)]
pub struct Origin {
    pub site: u32,
    pub group: u16,
    /// None if the stack is walked every time.
    pub context: Option<&'static Context>,
    pub walked: bool,
}

#[inline]
pub fn of(thread: &Thread, call: &Call, class: usize) -> Origin {
    match thread.contexts.find(call, class) {
        Some(context) => {
            Origin { site: context.site.get(), group: context.group.get(), context: Some(context), walked: false }
        }
        None => walk(thread, call, class),
    }
}

/// The site of a call that allocates nothing.
pub fn site_of(thread: &Thread, call: &Call) -> u32 {
    of(thread, call, NO_CLASS).site
}

#[inline(never)]
fn walk(thread: &Thread, call: &Call, class: usize) -> Origin {
    // SAFETY: the call is under way, in the thread that holds this state.
    let (mut frames, mut recorder) = (Frames::NONE, unsafe { Recorder::new(call, &thread.stack()) });
    WALKER.walk(&mut frames, call.caller(), &mut recorder);
    let by_loader = frames.as_stack().first().is_some_and(|&frame| MODULES.is_in_loader(Frame(frame)));
    if by_loader && MODULES.notice_unloading() {
        WALKER.forget_rules();
        THREADS.forget_contexts();
    }
    // A checker stores sites where no sweep can see them, and a lean heap stores none.
    if hooks::installed().is_none() && !HEAP.is_lean() && SITES.take_turn_to_sweep() {
        THREADS.forget_contexts();
        SITES.sweep(|id| GUARDING.forget_site(id));
    }
    let id = SITES.intern(frames.as_stack());
    if id == 0 {
        LINK.note_gap(Gap::TooManySites);
    }
    if class == NO_CLASS {
        SITES.keep(id);
    }
    let site = SITES.get(id);
    if HEAP.is_lean() && class < class::LARGE {
        site.classes.set(site.classes.get() | 1 << (class % 64));
    }
    let group = SITES.home(site, class);
    let remember = !by_loader && (class == NO_CLASS || !GUARDING.wants_every_block(id));
    let context = remember.then(|| thread.contexts.insert(call, class, &recorder, id, group)).flatten();
    Origin { site: id, group, context, walked: true }
}
