//! Taking the process over, before any other constructor runs.

use alloc::boxed::Box;
use core::ops::Range;

use heapwarden_protocol::Gap;
use heapwarden_runtime::checker::{self, Hooks};
use heapwarden_sys::memory::{self, Hint, READ_WRITE};
use heapwarden_sys::{sparse, syscall};
use heapwarden_translator::{self as translator, Tool};

use crate::counters::note_once;
use crate::layout::{GS_BASE, OWN_MEMORY, SHADOW, STALE_TABLE, WINDOW};
use crate::notes::RED_ZONE;
use crate::tool::{Bare, Checking};
use crate::{CHECKER, RECORDER, STAND_INS, memcheck, record, settings, shadow};

const DEFAULT_QUARANTINE: usize = 16 << 20;

/// Returns as the translator's guest, if all goes well.
#[unsafe(naked)]
pub extern "C" fn start() {
    core::arch::naked_asm!(".cfi_startproc", "mov rdi, rsp", "jmp {}", ".cfi_endproc", sym start_below)
}

extern "C" fn start_below(return_slot: u64) {
    if checker::is_started() || heapwarden_runtime::emulator::is_guest() {
        return;
    }
    let own = OWN_MEMORY.start as usize..OWN_MEMORY.end as usize;
    if sparse::reserve(own.start, own.len(), READ_WRITE).is_err() {
        heapwarden_runtime::checker::start(&Hooks::QUIET);
        return note_once(Gap::NotTranslated);
    }
    // A core dump would spend minutes on the empty pages.
    let _ = memory::hint(own, Hint::NoCoreDump);
    let (tool, hooks) = choose_tool();
    let hooks = Hooks { own_ranges, before_programs_code: translator::resume_translation, ..hooks };
    if !checker::start(Box::leak(Box::new(hooks))) {
        return;
    }
    CHECKER.injector.start(settings::option("inject"), checker::options().seed.unwrap_or(0));
    // SAFETY: a part of the memory that was reserved above.
    unsafe { CHECKER.staleness.start(STALE_TABLE, checker::options().stale_after_millis) };
    STAND_INS.locate();
    CHECKER.first_frame.store(return_slot, core::sync::atomic::Ordering::Relaxed);
    // SAFETY: the first and only call; the tables' memory was reserved above.
    match unsafe { translator::install(tool, GS_BASE, checker::rseq_offset()) } {
        Ok(()) => {
            // SAFETY: just installed.
            unsafe { translator::enter() };
            checker::prepare_thread();
        }
        Err(_) => note_once(Gap::NotTranslated),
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
    CHECKER.settings.load(settings::option("uninit"));
    let (program, loader) = crate::modules::program_and_loader();
    // SAFETY: brk(0) only asks.
    let (program_break, stack) = (unsafe { syscall!(SYS_brk, 0) }.unwrap_or(0) as u64, &raw const program as u64);
    let heap_base =
        shadow::heap_base(&[program, program_break], &[stack, loader.end, loader.end - translator::CACHE_BYTES]);
    prefer_huge_pages(heap_base);
    // Before a stack can take it, so that a clash is settled while nothing has a state to lose.
    CHECKER.shadow.claim(program, 1);
    CHECKER.start_heap(heap_base);
    let hooks = Hooks {
        heap_base: Some(heap_base as usize),
        shadow_offset: SHADOW.wrapping_sub(WINDOW) as usize,
        red_zone: RED_ZONE as usize,
        quarantine: settings::option("quarantine").and_then(|bytes| bytes.parse().ok()).unwrap_or(DEFAULT_QUARANTINE),
        allocated: |start, size, slot_end, zeroed, _| CHECKER.allocated(start, size, slot_end, zeroed),
        freed: |start, size, _| CHECKER.freed(start, size),
        moved: |from, to, bytes| CHECKER.moved(from, to, bytes),
        shrinking: |start, old_size, size| CHECKER.shrinking(start, old_size, size),
        resized: |start, old_size, size, slot_end, _| CHECKER.resized(start, old_size, size, slot_end),
        wrote: |start, size| CHECKER.shadow.define(start as u64, size as u64),
        before_scan: |last| {
            crate::words::wipe();
            if last {
                CHECKER.injector.send_totals();
                CHECKER.counters.send_totals();
                memcheck::before_exit();
            }
        },
        after_marking: |is_reachable| CHECKER.staleness.send_groups(&CHECKER.shadow, is_reachable),
        forked: || {
            CHECKER.injector.forked(&CHECKER.shadow);
            CHECKER.counters.forked();
            CHECKER.staleness.forked();
            memcheck::forked();
        },
        ..Hooks::QUIET
    };
    (
        Box::leak(Box::new(Checking {
            checker: &CHECKER,
            stand_ins: &STAND_INS,
            entries: crate::entries::Entries::locate(),
            own_code: crate::modules::own(),
            loader,
        })),
        memcheck::add_to(hooks),
    )
}

/// Huge pages of zeroes make checks of other memory than the heap quicker too. A small heap should not pay for them.
fn prefer_huge_pages(heap_base: u64) {
    const HUGE_PAGE: u64 = memory::HUGE_PAGE as u64;
    const SMALL_HEAP: u64 = 64 << 20;
    let first = SHADOW & !(HUGE_PAGE - 1);
    let heap = first + (heap_base - WINDOW);
    for range in [first..heap, heap + SMALL_HEAP..OWN_MEMORY.end] {
        let _ = memory::hint(range.start as usize..range.end as usize, Hint::HugePages);
    }
}

fn own_ranges(visit: &mut dyn FnMut(Range<usize>)) {
    for range in [OWN_MEMORY, translator::cache_range()].into_iter().chain(RECORDER.outlet.own_ranges()) {
        visit(range.start as usize..range.end as usize);
    }
}
