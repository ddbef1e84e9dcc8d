//! How the runtime tells a tool that checks every access, in the same library, what happens in the heap.

use core::ops::Range;
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::*;

use heapwarden_detectors::AnnouncedBlock;
use heapwarden_detectors::scan::KeptKinds;

/// Callbacks run in the calling thread with none of the runtime's locks held, and must not allocate from the heap.
pub struct Hooks {
    /// Aligned to a huge page. None lets the runtime choose.
    pub heap_base: Option<usize>,
    /// From a block to the tool's record of it, which is faulted in and fetched along with the block. Zero if none.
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
    /// The runtime is about to call the program's code, perhaps from a function that was not translated.
    pub before_programs_code: fn(),
    /// A double or invalid free. Returns true if the tool reports it itself.
    pub refused_free: fn(address: usize, site: u32) -> bool,
    /// Calls its argument with each address range of the tool's own, which a leak scan must not read.
    pub own_ranges: fn(&mut dyn FnMut(Range<usize>)),
    /// At exit, or in the copy that answers a snapshot request: before the scan, with other threads running.
    pub before_scan: fn(last: bool),
    /// After the scan's marking, with other threads stopped. The place to send stale groups.
    pub after_marking: fn(is_reachable: &dyn Fn(usize) -> bool),
    /// In the child of a fork, once it has its own slot.
    pub forked: fn(),
    /// During a scan: visits the blocks that the program's own allocators have announced to the tool.
    pub announced: fn(&mut dyn FnMut(AnnouncedBlock)),
    /// Whether a call with an absurd size or alignment only tries out how that fails.
    pub is_trial: fn(return_address: usize, value: usize) -> bool,
    pub kept: KeptKinds,
    /// Whether the C and C++ libraries free their own blocks before the last scan.
    pub frees_libraries: bool,
    /// Whether a process that crashes is searched for leaks too.
    pub scans_after_crash: bool,
    /// Whether a block stays a candidate for a leak after a free of an address inside it has been reported.
    pub loses_misfreed: bool,
    /// Patterns for the programs that are started without us.
    pub skipped_programs: &'static [&'static str],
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
        before_programs_code: || {},
        refused_free: |_, _| false,
        own_ranges: |_| {},
        before_scan: |_| {},
        after_marking: |_| {},
        forked: || {},
        announced: |_| {},
        is_trial: |_, _| true,
        kept: KeptKinds::NONE,
        frees_libraries: false,
        scans_after_crash: false,
        loses_misfreed: false,
        skipped_programs: &[],
    };
}

static HOOKS: AtomicPtr<Hooks> = AtomicPtr::new(core::ptr::null_mut());

#[inline(always)]
pub fn installed() -> Option<&'static Hooks> {
    // SAFETY: the pointer is null or came from a `&'static`.
    unsafe { HOOKS.load(Relaxed).as_ref() }
}

/// For long work that touches no memory on the program's behalf, which a tool need not translate.
pub fn untranslated<T>(work: impl FnOnce() -> T) -> T {
    let (mut work, mut result) = (Some(work), None);
    let mut run: &mut dyn FnMut() = &mut || result = work.take().map(|work| work());
    run_apart(&mut run);
    result.expect("the work was run")
}

#[inline(never)]
pub extern "C" fn run_apart(work: &mut &mut dyn FnMut()) {
    work();
}

pub fn install(hooks: &'static Hooks) {
    HOOKS.store(core::ptr::from_ref(hooks).cast_mut(), Release);
}
