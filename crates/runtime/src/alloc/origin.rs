//! Finds the site of a call: in the context cache, or by a walk.

use heapwarden_arch::Call;
use heapwarden_heap::class;
use heapwarden_protocol::{Frame, Gap, MAX_FRAMES, Stack};
use heapwarden_stacks::{Context, Frames, Memory, Recorder};
use heapwarden_threads::Thread;
use heapwarden_unwind as unwind;

use crate::hooks;
use crate::parts::{GROWTH, GUARDING, HEAP, LINK, MODULES, OPTIONS, SITES, THREADS, WALKER};

/// In place of a class, for the stacks of calls that allocate nothing.
pub const NO_CLASS: usize = class::LARGE + 1;
const DEEP_FRAMES: usize = 40;
const BRIEF_LINES: usize = 6;
const LINES_SAMPLED: u8 = 4;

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
    if by_loader {
        crate::lookups::loader_allocates();
    }
    if by_loader && MODULES.notice_unloading() {
        WALKER.forget_rules();
        THREADS.forget_contexts();
    }
    sweep_sites_if_due();
    let id = SITES.intern(frames.as_stack());
    if id == 0 {
        LINK.note_gap(Gap::TooManySites);
    }
    if class == NO_CLASS {
        SITES.keep(id);
    }
    let site = SITES.get(id);
    if site.is_deepened() && GROWTH.spend_deep_walk() {
        return walk_deeply(thread, call, class, id, by_loader);
    }
    if HEAP.is_lean() && class < class::LARGE {
        site.classes.set(site.classes.get() | 1 << (class % 64));
    }
    let group = SITES.home(site, class);
    let remember = !by_loader && (class == NO_CLASS || !GUARDING.wants_every_block(id));
    let context = remember.then(|| thread.contexts.insert(call, class, &recorder, id, group)).flatten();
    if WALKER.python.is_present() && class != NO_CLASS && wants_python_lines(id) {
        return Origin { site: with_python_lines(id, frames.as_stack()), group, context: None, walked: true };
    }
    Origin { site: id, group, context, walked: true }
}

#[inline]
pub fn sweep_sites_if_due() {
    // A checker stores sites where no sweep can see them, and a lean heap stores none.
    if hooks::installed().is_none() && !HEAP.is_lean() && SITES.take_turn_to_sweep() {
        THREADS.forget_contexts();
        SITES.sweep(|id| GUARDING.forget_site(id));
    }
}

/// Lines cost too much to take at every allocation, so an extension's site gets them for the first block of a few stacks.
fn wants_python_lines(id: u32) -> bool {
    SITES.get(id).variant_count() < LINES_SAMPLED
        && id != 0
        && !HEAP.is_lean()
        && WALKER.python.is_in_extension(SITES.frames(id))
}

#[inline(never)]
fn with_python_lines(id: u32, native: Stack) -> u32 {
    let woven = WALKER.python.weave(native, native.len(), BRIEF_LINES);
    let woven = woven.as_stack();
    if woven.len() > native.len() { SITES.intern_variant(id, woven, woven) } else { id }
}

#[inline(never)]
fn walk_deeply(thread: &Thread, call: &Call, class: usize, parent: u32, by_loader: bool) -> Origin {
    // SAFETY: the call is under way, in the thread that holds this state.
    let mut recorder = unsafe { Recorder::new(call, &thread.stack()) };
    let id = variant(parent, call, &mut recorder);
    let group = SITES.home(SITES.get(id), class);
    // The native stack does not say which line a script is at.
    let remember = !by_loader && !WALKER.python.is_present() && (class == NO_CLASS || !GUARDING.wants_every_block(id));
    let context = remember.then(|| thread.contexts.insert(call, class, &recorder, id, group)).flatten();
    Origin { site: id, group, context, walked: true }
}

/// The site for a deep stack, under the one for the usual stack.
pub fn variant(parent: u32, call: &Call, memory: &mut impl unwind::Stack) -> u32 {
    let (mut native, usual) = (Frames::NONE, SITES.frames(parent));
    WALKER.walk_far(DEEP_FRAMES.max(OPTIONS.frames), &mut native, call.caller(), memory);
    if !WALKER.python.is_present() {
        return SITES.intern_variant(parent, native.as_stack(), usual);
    }
    let has_lines = usual.iter().any(|&frame| Frame(frame).module() == Frame::SCRIPT);
    let whole = WALKER.python.weave(native.as_stack(), if has_lines { 0 } else { usual.len() }, MAX_FRAMES);
    let brief = (!has_lines).then(|| WALKER.python.weave(usual, usual.len(), BRIEF_LINES));
    SITES.intern_variant(parent, whole.as_stack(), brief.as_ref().map_or(usual, Frames::as_stack))
}

/// The site of a call that makes a mapping, a thread or a descriptor. Off the thread's own stack there may be little
/// room, as in a signal handler, so only the caller is taken until the site has been seen to grow.
pub fn site_of_resource(thread: &Thread, call: &Call) -> u32 {
    if thread.stack().contains(&call.address()) {
        return site_of(thread, call);
    }
    let id = SITES.keep(SITES.intern(&[MODULES.frame_at(call.caller().pc).0]));
    if SITES.get(id).is_deepened() && GROWTH.spend_deep_walk() { variant_off_stack(id, call) } else { id }
}

#[inline(never)]
fn variant_off_stack(parent: u32, call: &Call) -> u32 {
    variant(parent, call, &mut { Memory::UNTRUSTED })
}
