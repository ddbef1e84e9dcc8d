//! Looks at the whole heap of a stopped process: for damage, then for blocks that nothing points to.

mod groups;
mod kernel_held;
mod mark;
mod path;
mod probe;
mod roots;
pub mod threads;

use heapwarden_heap::{Block, Span, State};
use heapwarden_protocol::{Amount, Message, ScanOutcome};
use heapwarden_unwind::Registers;

use crate::errors::Witness;
use crate::signals::world::Stopped;
use crate::{HEAP, aging, checker, guard, link, thread};
pub use kernel_held::KernelHeld;
pub use mark::Marker;
use probe::Page;
use roots::Roots;

pub const STOP_PATIENCE_MILLIS: u64 = 3000;
pub const NOTHING: Amount = Amount { blocks: 0, bytes: 0 };

/// Where the scanning thread's own pointers are.
#[derive(Clone, Copy)]
pub enum Caller<'a> {
    /// On its stack from `live_from` up, registers included. `frame` is the innermost one there.
    Stack {
        frame: Registers,
        live_from: usize,
    },
    Signal(&'a libc::ucontext_t),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    Damage,
    Leaks,
}

pub fn count_in(amount: &mut Amount, size: usize) {
    amount.blocks += 1;
    amount.bytes += size as u64;
}

/// `copied` is what the kernel held for the process that this one is a copy of.
pub fn run(stopped: &Stopped, caller: Caller, depth: Depth, copied: Option<KernelHeld>) {
    let show_progress = copied.is_some();
    let mut live = NOTHING;
    let outcome = stopped.0.and_then(|()| {
        let _probing = probe::Probing::begin();
        inspect_quarantines();
        if depth == Depth::Damage {
            inspect_live(|_| true);
            return Ok(());
        }
        // Listed first, so that the marker's own tables are not among them.
        let roots = Roots::list(stopped, caller);
        let mut marker = Marker::new(aging::has_stale_groups(), show_progress).ok_or(ScanOutcome::OutOfMemory)?;
        marker.enrol(|block| {
            inspect(block);
            count_in(&mut live, block.size);
        });
        if marker.unmarked() > 0 || roots.is_ok() {
            let roots = roots?;
            marker.mark_from(&roots);
            if marker.unmarked() > 0 {
                marker.mark_values(&copied.or_else(KernelHeld::list).ok_or(ScanOutcome::OutOfMemory)?, &roots);
            }
            if marker.unmarked() > 0 && marker.missed_a_page {
                return Err(ScanOutcome::NoProc);
            }
            aging::send_stale_groups(&marker, |block| path::send(&marker, &roots, block));
            checker::hooks().inspect(|hooks| {
                (hooks.after_marking)(&|address| HEAP.block_at(address).is_some_and(|block| marker.is_reached(&block)))
            });
            groups::send_leaks(&mut marker).ok_or(ScanOutcome::OutOfMemory)?;
        }
        Ok(())
    });
    if depth == Depth::Leaks {
        aging::send_statistics();
        link::queue(&[], &Message::ScanEnded { outcome: outcome.err().unwrap_or(ScanOutcome::Complete), live });
    }
}

/// Leaves out the blocks of a parent, so that the usual fork and exec stays cheap.
pub fn before_exec() {
    let _probing = probe::Probing::begin();
    guard::watchpoint::collect_all();
    inspect_quarantines();
    inspect_live(|span| !HEAP.is_inherited(span));
}

fn inspect_live(chosen: impl Fn(&Span) -> bool) {
    let blocks = HEAP.spans().filter(|span| chosen(span)).flat_map(|span| HEAP.blocks(span));
    blocks.filter(|block| block.tag.is_live()).for_each(|block| inspect(&block));
}

#[inline]
fn inspect(block: &Block) {
    if !block.tag.is(State::Excused) && is_inspectable(block) {
        guard::inspect(block, &Witness::NONE);
    }
}

/// The program may have protected the pages that hold a block's canary or poison.
#[inline]
fn is_inspectable(block: &Block) -> bool {
    let watched = block.watched_bytes();
    watched.is_empty() || [watched.start, watched.end - 1].into_iter().all(|byte| probe::page(byte) == Page::Readable)
}

fn inspect_quarantines() {
    if checker::hooks().is_none() {
        let waiting = thread::all().flat_map(|thread| thread.local.quarantined(&HEAP));
        waiting
            .filter(|(block, _)| is_inspectable(block))
            .for_each(|(block, freed_by)| HEAP.inspect(&block, || freed_by, &Witness::NONE));
    }
}
