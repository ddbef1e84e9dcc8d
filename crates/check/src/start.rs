//! Taking the process over, before any other constructor runs.

use alloc::boxed::Box;
use core::ops::Range;

use heapwarden_runtime::checker::{self, Hooks};
use heapwarden_translator::{self as translator, TABLE_BYTES, Tool, sys};

use crate::memory::{ARENA, ARENA_BYTES};
use crate::report::{self, Gap};
use crate::tool::{Bare, Checker};
use crate::{blocks, inject, record, settings, shadow, stale, strings};

const DEFAULT_QUARANTINE: usize = 16 << 20;
const STALE_TABLE: u64 = ARENA + ARENA_BYTES;
/// The arena, the tables and the shadow, as one mapping.
pub const OWN_MEMORY: Range<u64> = ARENA..(shadow::BASE + shadow::WINDOW_BYTES + sys::PAGE).next_multiple_of(sys::PAGE);

const _: () = assert!(STALE_TABLE + stale::TABLE_BYTES <= shadow::BASE - TABLE_BYTES);

/// The runtime's own constructor has no priority, and so comes later.
#[cfg(heapwarden_preload)]
#[used]
#[unsafe(link_section = ".init_array.00000")]
static CONSTRUCTOR: extern "C" fn() = start;

/// Returns as the translator's guest, if all goes well.
pub extern "C" fn start() {
    if checker::is_started() || heapwarden_runtime::emulator::is_guest() {
        return;
    }
    if sys::reserve(OWN_MEMORY.start, OWN_MEMORY.end - OWN_MEMORY.start, false).is_none() {
        heapwarden_runtime::checker::start(&Hooks::QUIET);
        return report::note_once(Gap::NotTranslated);
    }
    // A core dump would spend minutes on the empty pages.
    // SAFETY: MADV_DONTDUMP leaves the contents alone.
    unsafe { sys::syscall(28, [OWN_MEMORY.start, OWN_MEMORY.end - OWN_MEMORY.start, 16]) };
    let (tool, hooks) = choose_tool();
    let hooks = Hooks { own_ranges, ..hooks };
    if !checker::start(Box::leak(Box::new(hooks))) {
        return;
    }
    inject::start();
    stale::start(STALE_TABLE);
    strings::locate();
    translator::set_rseq_offset(checker::rseq_offset());
    // SAFETY: the first and only call; the tables' memory was reserved above.
    match unsafe { translator::install(tool, shadow::BASE) } {
        // SAFETY: just installed.
        Ok(()) => unsafe { translator::enter() },
        Err(_) => report::note_once(Gap::NotTranslated),
    }
}

fn choose_tool() -> (&'static dyn Tool, Hooks) {
    match settings::option("tool") {
        Some("none") => (&Bare, Hooks::QUIET),
        Some("record") => record::tool_and_hooks().unwrap_or((&Bare, Hooks::QUIET)),
        _ => checker_and_hooks(),
    }
}

fn checker_and_hooks() -> (&'static dyn Tool, Hooks) {
    settings::load();
    let (program, loader) = crate::modules::program_and_loader();
    // SAFETY: brk(0) only asks.
    let (program_break, stack) = (unsafe { sys::syscall(12, [0]) } as u64, &raw const program as u64);
    let heap_base =
        shadow::heap_base(&[program, program_break], &[stack, loader.end, loader.end - translator::CACHE_BYTES]);
    prefer_huge_pages(heap_base);
    let hooks = Hooks {
        heap_base: Some(heap_base as usize),
        shadow_offset: shadow::BASE.wrapping_sub(shadow::WINDOW) as usize,
        red_zone: blocks::RED_ZONE as usize,
        quarantine: settings::option("quarantine").and_then(|bytes| bytes.parse().ok()).unwrap_or(DEFAULT_QUARANTINE),
        allocated: blocks::allocated,
        freed: blocks::freed,
        moved: blocks::moved,
        shrinking: blocks::shrinking,
        resized: blocks::resized,
        wrote: |start, size| shadow::define(start as u64, size as u64),
        before_scan: |last| {
            if last {
                inject::send_totals();
                report::send_totals();
            }
        },
        after_marking: stale::send_groups,
        forked: || {
            inject::forked();
            report::forked();
            stale::forked();
        },
        ..Hooks::QUIET
    };
    (Box::leak(Box::new(Checker { own_code: crate::modules::own(), loader })), hooks)
}

/// Huge pages of zeroes make checks of other memory than the heap quicker too. A small heap should not pay for them.
fn prefer_huge_pages(heap_base: u64) {
    const HUGE_PAGE: u64 = 2 << 20;
    const SMALL_HEAP: u64 = 64 << 20;
    let first = shadow::BASE & !(HUGE_PAGE - 1);
    let heap = first + (heap_base - shadow::WINDOW);
    for range in [first..heap, heap + SMALL_HEAP..OWN_MEMORY.end] {
        sys::prefer_huge_pages(range.start, range.end - range.start);
    }
}

fn own_ranges(visit: &mut dyn FnMut(Range<usize>)) {
    for range in [OWN_MEMORY, translator::cache_range()].into_iter().chain(record::own_ranges()) {
        visit(range.start as usize..range.end as usize);
    }
}
