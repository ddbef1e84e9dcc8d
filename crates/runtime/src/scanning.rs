//! One look at the whole heap of a stopped process: for damage, then for leaks and stale blocks.

use heapwarden_detectors::scan::{Caller, KernelHeld, Marker, Probing, Roots, Totals};
use heapwarden_heap::{Block, Span, State};
use heapwarden_protocol::{Amount, Message, ScanOutcome};
use heapwarden_sys::area::Scratch;
use heapwarden_sys::residency::Residency;
use heapwarden_threads::Stopped;

use crate::heap_events::HeapEvents;
use crate::hooks::Hooks;
use crate::parts::{AGING, GROWTH, GUARDING, HEAP, LINK, POOLS, SCANNER, THREADS};
use crate::{hooks, start};

pub const STOP_PATIENCE_MILLIS: u64 = 3000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    Damage,
    Leaks,
}

/// `copied` is what the kernel held for the process that this one is a copy of.
pub fn run(stopped: &Stopped, caller: Caller, depth: Depth, copied: Option<KernelHeld>) -> Totals {
    let (mut live, mut totals) = (Amount::NONE, Totals::NONE);
    let outcome = stopped.outcome.and_then(|()| {
        let probing = Probing::begin();
        hooks::untranslated(|| {
            inspect_quarantines(&probing);
            if depth == Depth::Leaks {
                return find_leaks(stopped, &probing, caller, copied, &mut live).map(|found| totals = found);
            }
            inspect_live(&probing, |_| true);
            Ok(())
        })
    });
    if depth == Depth::Leaks {
        let outcome = outcome.err().unwrap_or(ScanOutcome::Complete);
        hooks::untranslated(|| {
            AGING.send_statistics();
            LINK.queue(&[], &Message::ScanEnded { outcome, live });
        });
    }
    totals
}

fn find_leaks(
    stopped: &Stopped,
    probing: &Probing,
    caller: Caller,
    copied: Option<KernelHeld>,
    live: &mut Amount,
) -> Result<Totals, ScanOutcome> {
    let residency = Residency::open();
    let with_paths = AGING.has_stale_groups() || GROWTH.has_suspect_blocks();
    let new_marker =
        |announced: Scratch<_>| Marker::new(&SCANNER, probing, &residency, &announced, with_paths, copied.is_some());
    let tool = hooks::installed().unwrap_or(&Hooks::QUIET);
    let mut marker = POOLS.live_blocks(tool.announced).and_then(new_marker).ok_or(ScanOutcome::OutOfMemory)?;
    let sorts_kept = tool.kept.any() || matches!(caller, Caller::Request { .. });
    marker.doubts = sorts_kept.then_some(tool.kept.heuristics);
    marker.enrol(|block| {
        inspect(probing, block);
        live.add_block(block.size);
    });
    marker.mark_from_globals();
    let roots = (marker.unmarked() > 0).then(|| list_roots(&residency, stopped, caller, &marker)).transpose()?;
    roots.iter().for_each(|roots| marker.mark_from(roots));
    if marker.unmarked() > 0 {
        marker.mark_values(&copied.or_else(KernelHeld::list).ok_or(ScanOutcome::OutOfMemory)?);
    }
    marker.settle_doubts();
    if marker.unmarked() > 0 && marker.missed_a_page {
        return Err(ScanOutcome::NoProc);
    }
    let send_path = |block: &Block| roots.iter().for_each(|roots| SCANNER.send_path(&marker, roots, block));
    AGING.send_stale_groups(|block| marker.is_reached(block), send_path);
    GROWTH.send_reach(|block| marker.is_reached(block), send_path);
    if let Some(hooks) = hooks::installed() {
        (hooks.after_marking)(&|address| HEAP.block_at(address).is_some_and(|block| marker.is_reached(&block)));
    }
    SCANNER.send_leaks(&mut marker).ok_or(ScanOutcome::OutOfMemory)?;
    if sorts_kept { SCANNER.send_kept(&marker, tool.kept).ok_or(ScanOutcome::OutOfMemory) } else { Ok(Totals::NONE) }
}

#[inline(never)]
fn list_roots<'a>(
    residency: &'a Residency,
    stopped: &Stopped,
    caller: Caller,
    marker: &Marker,
) -> Result<Roots<'a>, ScanOutcome> {
    Roots::list(&SCANNER, residency, stopped, caller, |skip| {
        skip(start::window());
        skip(POOLS.range());
        marker.for_each_skipped(skip);
        hooks::installed().inspect(|hooks| (hooks.own_ranges)(skip));
    })
}

/// For a process with one thread. It leaves out the blocks of a parent, so that the usual fork and exec stays cheap.
pub fn before_exec() {
    let probing = Probing::begin();
    hooks::untranslated(|| {
        GUARDING.collect_watchpoints();
        inspect_quarantines(&probing);
        inspect_live(&probing, |span| !HEAP.is_inherited(span));
    });
}

fn inspect_live(probing: &Probing, chosen: impl Fn(&Span) -> bool) {
    let blocks = HEAP.spans().filter(|span| chosen(span)).flat_map(|span| HEAP.blocks(span));
    blocks.filter(|block| block.tag.is_live()).for_each(|block| inspect(probing, &block));
}

#[inline(always)]
fn inspect(probing: &Probing, block: &Block) {
    if !block.tag.is(State::Excused) && probing.can_inspect(block) {
        // SAFETY: no other thread runs, and the bytes were just found readable.
        unsafe { GUARDING.inspect(block, &HeapEvents::NONE) };
    }
}

fn inspect_quarantines(probing: &Probing) {
    if HEAP.is_checked() {
        return;
    }
    // SAFETY: no other thread runs, and each block's bytes are found readable first.
    unsafe {
        for (block, freed_by) in THREADS.all().flat_map(|thread| thread.local.quarantined(&HEAP)) {
            if probing.can_inspect(&block) {
                HEAP.inspect(&block, || freed_by, &HeapEvents::NONE);
            }
        }
    }
}
