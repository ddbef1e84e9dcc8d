//! What the runtime offers a tool that checks every access, in the same library.
//!
//! With hooks installed there are no guards, no page aging and no checks of canaries or poison, and every `free`
//! records its whole stack.

use core::ops::Range;

use heapwarden_arch::Registers;
use heapwarden_errors::{self as errors, Incident};
use heapwarden_heap::{Block, State};
use heapwarden_host::startup;
use heapwarden_protocol::{Access, Detector, ErrorKind, Gap, Message, Options, Place, Stack};
use heapwarden_stacks::Memory;

use crate::parts::{ERRORS, HEAP, HOST, LINK, MODULES, OPTIONS, SITES, WALKER};
use crate::{alloc, boot, hooks};

pub use crate::hooks::Hooks;
pub use heapwarden_detectors::AnnouncedBlock;
pub use heapwarden_detectors::scan::KeptKinds;
pub use heapwarden_host::{Found, rseq_offset};

/// The length of the range from [`Hooks::heap_base`] that the heap may map. Checked blocks all lie in its first third,
/// close together from the start up.
pub const HEAP_EXTENT: usize = heapwarden_heap::EXTENT;
/// How far from a block an access is still blamed on it.
pub(crate) const NEARBY: usize = 4 << 10;

/// Starts the runtime for a tool, before its first allocation. Returns false if there is no monitor to report to.
pub fn start(hooks: &'static Hooks) -> bool {
    hooks::install(hooks);
    boot::hook_into_process();
    LINK.is_open()
}

/// Gives this thread its signal stack now, so that a stack overflow before its first allocation is reported too.
pub fn prepare_thread() {
    crate::thread::with(|_| ());
}

/// Whether a C function starts here that tells the tool all that it needs to know through the hooks.
pub fn needs_no_translation(address: usize) -> bool {
    alloc::checked_entry_points().contains(&address) || address == hooks::run_apart as *const () as usize
}

/// Whether the constructors have run, which on some systems the loader calls a second time.
pub fn is_started() -> bool {
    boot::is_hooked()
}

/// A variable of the environment that the process started with. Works before [`start`].
pub fn variable(name: &str) -> Option<&'static [u8]> {
    startup::variable(name)
}

pub fn options() -> &'static Options {
    &OPTIONS
}

/// Where the runtime's library, and so the tool, is loaded.
pub fn own_code() -> Range<usize> {
    MODULES.own_range()
}

/// The `sequence` of this image's `Started` message.
pub fn sequence() -> u64 {
    LINK.sequence()
}

/// The program's registers at an instruction.
#[derive(Clone, Copy)]
pub struct Origin {
    pub ip: usize,
    pub sp: usize,
    pub bp: usize,
}

impl Origin {
    pub(crate) fn registers(&self) -> Registers {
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

/// The site of the block whose slot holds an address.
#[inline]
pub fn site_at(address: usize) -> Option<u32> {
    HEAP.block_at(address).filter(|block| block.tag.0 != 0).map(|block| block.tag.site())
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
    ERRORS.report(&Incident {
        access,
        block,
        detail,
        ..Incident::new(kind, Detector::Translator, address, Some(origin.registers()))
    });
}

/// Where an uninitialised value came from.
#[derive(Clone, Copy)]
pub enum Unset {
    /// The block at `address` may be another by now.
    Heap {
        address: usize,
        site: u32,
    },
    /// A local of the function that holds this instruction.
    Local {
        pc: usize,
    },
    Memory {
        address: usize,
    },
    Unknown,
}

pub fn report_uninitialised(from: Unset, origin: &Origin, detail: &[u8]) {
    let at = |address| Incident {
        detail,
        ..Incident::new(ErrorKind::Uninitialized, Detector::Translator, address, Some(origin.registers()))
    };
    match from {
        Unset::Heap { address, site } => {
            let block = HEAP
                .block_at(address)
                .filter(|block| HEAP.site_of(block) == site && address < block.start + block.size);
            ERRORS.report(&Incident {
                block,
                allocated: Some(SITES.frames(site)),
                place: Some(Place::Heap),
                ..at(address)
            })
        }
        Unset::Local { pc } => {
            ERRORS.report(&Incident { allocated: Some(&[MODULES.frame_at(pc).0]), place: Some(Place::Local), ..at(0) })
        }
        Unset::Memory { address } => ERRORS.report(&Incident { block: HEAP.block_at(address), ..at(address) }),
        Unset::Unknown => ERRORS.report(&Incident { place: Some(Place::Forgotten), ..at(0) }),
    }
}

/// The instruction and the stack pointer of each caller, ours included.
pub fn callers(origin: &Origin) -> impl Iterator<Item = (usize, usize)> {
    let mut memory = Memory::UNTRUSTED;
    let caller = move |registers: &Registers| WALKER.frame_and_rule(registers).1.step(*registers, &mut memory);
    core::iter::successors(Some(origin.registers()), caller).skip(1).map(|registers| (registers.pc, registers.sp))
}

/// The module that holds this code.
pub fn module_at(pc: usize) -> Option<Found> {
    HOST.find_whole(HOST.find(pc)?.object())
}

/// The calling thread's stack, as the C library made it.
pub fn own_stack() -> Range<usize> {
    heapwarden_host::thread_stacks::own()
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
    let site =
        SITES.intern(WALKER.frames_from_any_instruction(origin.registers(), &mut { Memory::UNTRUSTED }).as_stack());
    if site == 0 {
        note_gap(Gap::TooManySites);
    }
    site
}

/// A site's frames, with their modules announced to the monitor.
pub fn site_frames(site: u32) -> Stack<'static> {
    LINK.introduce(SITES.frames(site));
    SITES.frames(site)
}

/// The frame for a code address, with its module announced to the monitor.
pub fn frame_of(address: usize) -> u64 {
    let frame = MODULES.frame_at(address).0;
    LINK.introduce(&[frame]);
    frame
}

/// Frames in the message must come from [`site_frames`] or [`frame_of`].
pub fn send(message: &Message) {
    LINK.queue(&[], message);
}

/// Like [`send`], and wakes the monitor.
pub fn send_now(message: &Message) {
    LINK.send(message);
}

/// Whether the word at `slot` is where a module keeps the address of this function.
pub fn imports(slot: usize, name: &core::ffi::CStr) -> bool {
    HOST.find(slot).is_some_and(|found| found.object().imports(slot, name))
}

/// Says, the first time, that this process has the gap. Tells whether it was the first.
pub fn note_gap(gap: Gap) -> bool {
    LINK.note_gap(gap)
}
