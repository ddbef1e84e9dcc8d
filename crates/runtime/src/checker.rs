//! What the runtime offers a tool that checks every access, in the same library.
//!
//! With hooks installed there are no guards, no page aging and no checks of canaries or poison, and every `free`
//! records its whole stack.

use core::ops::Range;
use core::sync::atomic::{AtomicPtr, Ordering::*};

use heapwarden_heap::{Block, State, class};
use heapwarden_protocol::{Access, Detector, ErrorKind, Message, Options, Stack};
use heapwarden_unwind::Registers;

use crate::errors::{self, Incident};
pub use crate::glibc::rseq_offset;
pub use crate::link::note_gap;
use crate::stacks::walk::{Frames, Memory};
use crate::stacks::{modules, sites};
use crate::{HEAP, boot, link};

/// The length of the range from [`Hooks::heap_base`] that the heap may map. Checked blocks all lie in its first third,
/// close together from the start up.
pub const HEAP_EXTENT: usize = heapwarden_heap::EXTENT;
/// How far from a block an access is still blamed on it.
const NEARBY: usize = 4096;

/// Callbacks run in the calling thread with none of the runtime's locks held, and must not allocate from the heap.
pub struct Hooks {
    /// Aligned to a huge page. None lets the runtime choose.
    pub heap_base: Option<usize>,
    /// From a block to the tool's record of it, which is fetched into the cache along with the block.
    pub shadow_offset: usize,
    /// The fewest bytes after each block, from 1 to 256. The first block of all has none before it.
    pub red_zone: usize,
    /// Bytes of freed blocks that wait before they are reused, shared out among the threads.
    pub quarantine: usize,
    pub allocated: fn(start: usize, size: usize, slot_end: usize, zeroed: bool, site: u32),
    pub freed: fn(start: usize, size: usize, site: u32),
    /// Between the `allocated` and the `freed` of a `realloc`.
    pub moved: fn(from: usize, to: usize, bytes: usize),
    /// Before the `resized` of a block that gives up its end, while that is still the block's.
    pub shrinking: fn(start: usize, old_size: usize, size: usize),
    pub resized: fn(start: usize, old_size: usize, size: usize, slot_end: usize, site: u32),
    /// The runtime has stored a result in the program's memory.
    pub wrote: fn(start: usize, bytes: usize),
    /// A double or invalid free. Returns true if the tool reports it itself.
    pub refused_free: fn(address: usize, site: u32) -> bool,
    /// Calls its argument with each address range of the tool's own, which a leak scan must not read.
    pub own_ranges: fn(&mut dyn FnMut(Range<usize>)),
    /// At exit, or in the copy that answers a snapshot request: before the scan, with other threads running.
    pub before_scan: fn(last: bool),
    /// After the scan's marking, with other threads stopped. The place to [`send`] stale groups.
    pub after_marking: fn(is_reachable: &dyn Fn(usize) -> bool),
    /// In the child of a fork, once it has its own slot.
    pub forked: fn(),
}

impl Hooks {
    /// Changes nothing and hears nothing; a tool overrides what it needs.
    pub const QUIET: Self = Self {
        heap_base: None,
        shadow_offset: 0,
        red_zone: 16,
        quarantine: 16 << 20,
        allocated: |_, _, _, _, _| {},
        freed: |_, _, _| {},
        moved: |_, _, _| {},
        shrinking: |_, _, _| {},
        resized: |_, _, _, _, _| {},
        wrote: |_, _| {},
        refused_free: |_, _| false,
        own_ranges: |_| {},
        before_scan: |_| {},
        after_marking: |_| {},
        forked: || {},
    };
}

static HOOKS: AtomicPtr<Hooks> = AtomicPtr::new(core::ptr::null_mut());

#[inline(always)]
pub(crate) fn hooks() -> Option<&'static Hooks> {
    // SAFETY: the pointer is null or came from a `&'static`.
    unsafe { HOOKS.load(Relaxed).as_ref() }
}

pub(crate) fn room(start: usize, class: usize) -> usize {
    if class == class::LARGE { HEAP.block_at(start).map_or(0, |block| block.room) } else { class::slot_size(class) }
}

/// Starts the runtime for a tool, before its first allocation. Returns false if there is no monitor to report to.
pub fn start(hooks: &'static Hooks) -> bool {
    HOOKS.store(core::ptr::from_ref(hooks).cast_mut(), Release);
    boot::hook_into_process();
    link::is_open()
}

/// Whether the constructors have run, which on some systems the loader calls a second time.
pub fn is_started() -> bool {
    boot::is_hooked()
}

/// A variable of the environment that the process started with. Works before [`start`].
pub fn variable(name: &str) -> Option<&'static [u8]> {
    boot::variable(name)
}

pub fn options() -> &'static Options {
    boot::options()
}

/// Where the runtime's library, and so the tool, is loaded.
pub fn own_code() -> Range<usize> {
    modules::own_range()
}

/// The `sequence` of this image's `Started` message.
pub fn sequence() -> u64 {
    link::sequence()
}

/// The program's registers at an instruction.
#[derive(Clone, Copy)]
pub struct Origin {
    pub ip: usize,
    pub sp: usize,
    pub bp: usize,
}

impl Origin {
    fn registers(&self) -> Registers {
        Registers { pc: self.ip, sp: self.sp, bp_stored_at: (&raw const self.bp).expose_provenance() }
    }
}

#[derive(Clone, Copy)]
pub struct BlockView {
    pub start: usize,
    pub size: usize,
    pub live: bool,
    /// Allocated before the last fork.
    pub inherited: bool,
    pub site: u32,
}

impl From<Block<'_>> for BlockView {
    fn from(block: Block) -> Self {
        let (live, inherited) = (block.tag.is_live(), HEAP.is_inherited(block.span));
        Self { start: block.start, size: block.size, live, inherited, site: HEAP.site_of(&block) }
    }
}

/// The block that holds an address; or else the nearest, a live one before a freed one.
fn nearest(address: usize) -> Option<Block<'static>> {
    let used = |address: usize| HEAP.block_at(address).filter(|block| block.tag.0 != 0);
    let around = (0..NEARBY)
        .step_by(16)
        .flat_map(|distance| [address.wrapping_sub(distance), address.wrapping_add(distance + 16)]);
    let distance = |block: &Block| match address.checked_sub(block.start) {
        Some(offset) => (offset + 1).saturating_sub(block.size),
        None => block.start - address,
    };
    used(address).filter(|block| distance(block) == 0).or_else(|| {
        let near = around
            .clone()
            .take(8)
            .filter_map(used)
            .min_by_key(|block| 2 * distance(block) + if block.tag.is_live() { 0 } else { 17 });
        near.or_else(|| around.filter_map(used).find(|block| !block.tag.is(State::Free)))
    })
}

pub fn describe(address: usize) -> Option<BlockView> {
    nearest(address).map(BlockView::from)
}

/// Reports an access whose first bad byte is at `address`, then halts or pauses if the user asked for that. Without a
/// kind, the nearest block decides it.
pub fn report(kind: Option<ErrorKind>, address: usize, access: Option<Access>, origin: &Origin, detail: &[u8]) {
    report_ending_at(None, kind, address, access, origin, detail);
}

/// Like [`report`], for a block that the tool pretends to be shorter than it is.
pub fn report_ending_at(
    end: Option<usize>,
    kind: Option<ErrorKind>,
    address: usize,
    access: Option<Access>,
    origin: &Origin,
    detail: &[u8],
) {
    let shortened = |block: Block<'static>| end.map_or(block, |end| Block { size: end - block.start, ..block });
    let block = nearest(address).map(shortened);
    let kind = kind.or(block.map(|block| errors::kind_of_access(&block, address))).unwrap_or(ErrorKind::WildAccess);
    errors::report(&Incident {
        access,
        block,
        detail,
        ..Incident::new(kind, Detector::Translator, address, Some(origin.registers()))
    });
}

/// While other threads run, a block may be freed or reused as it is visited.
pub fn for_each_live_block(visit: impl FnMut(BlockView)) {
    HEAP.spans()
        .flat_map(|span| HEAP.blocks(span))
        .filter(|block| block.tag.is_live())
        .map(BlockView::from)
        .for_each(visit);
}

pub fn site_of(origin: &Origin) -> u32 {
    sites::intern(Frames::from_any_instruction(origin.registers(), &mut { Memory::UNTRUSTED }).as_stack())
}

/// A site's frames, with their modules announced to the monitor.
pub fn site_frames(site: u32) -> Stack<'static> {
    link::introduce(sites::frames(site));
    sites::frames(site)
}

/// The frame for a code address, with its module announced to the monitor.
pub fn frame_of(address: usize) -> u64 {
    let frame = modules::frame_at(address).0;
    link::introduce(&[frame]);
    frame
}

/// Frames in the message must come from [`site_frames`] or [`frame_of`].
pub fn send(message: &Message) {
    link::queue(&[], message);
}

pub(crate) fn after_fork() {
    if let Some(hooks) = hooks() {
        modules::one_frame_each().for_each(|frame| link::introduce(&[frame]));
        (hooks.forked)();
    }
}
