//! The hooks for what Memcheck has besides its checks of accesses. Most are off unless an option asks for them.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use heapwarden_protocol::{Amount, Heuristics, LIST_SEPARATOR, Message};
use heapwarden_runtime::checker::{self, AnnouncedBlock, Hooks, KeptKinds};

use crate::host_call::as_host;
use crate::settings::option;
use crate::{CHECKER, intent};

/// How many blocks the program has asked for, and how many bytes.
static ALLOCATED: [AtomicU64; 2] = [const { AtomicU64::new(0) }; 2];

/// The bytes that new blocks and freed ones are filled with.
static FILLS: [AtomicU64; 2] = [const { AtomicU64::new(NO_FILL) }; 2];

const NO_FILL: u64 = u64::MAX;
/// The pages of a larger block may have been moved away, or are about to be given back.
const LARGEST_FILLED_WHEN_FREED: usize = 64 << 10;

pub fn add_to(hooks: Hooks) -> Hooks {
    CHECKER.descriptors.start(option("descriptors"));
    let skipped = option("skip-programs").into_iter().flat_map(|list| list.split(LIST_SEPARATOR));
    let heuristics = option("heuristics").and_then(|bits| bits.parse().ok()).map_or(Heuristics::ALL, Heuristics);
    let (possible, reachable) = (option("possibly-lost").is_some(), option("reachable").is_some());
    let hooks = Hooks {
        kept: KeptKinds { possible, reachable, heuristics },
        // The program may overwrite its environment.
        skipped_programs: skipped.map(|pattern| &*Box::leak(pattern.into())).collect::<Vec<&str>>().leak(),
        frees_libraries: option("free-libraries").is_some(),
        scans_after_crash: true,
        loses_misfreed: option("lose-misfreed").is_some(),
        is_trial: |return_address, value| as_host(|| intent::is_trial(return_address as u64, value as u64)),
        announced: |visit| {
            // Other threads are stopped outside the host, so the lock is free.
            for chunk in CHECKER.pools.lock().live() {
                let (start, size) = (chunk.start as usize, (chunk.range().end - chunk.start) as usize);
                visit(AnnouncedBlock { start, size, site: chunk.site, may_leak: !chunk.inherited });
            }
        },
        ..hooks
    };
    for (fill, name) in FILLS.iter().zip(["malloc-fill", "free-fill"]) {
        fill.store(option(name).and_then(|byte| byte.parse::<u8>().ok()).map_or(NO_FILL, u64::from), Relaxed);
    }
    if ["count-allocations", "malloc-fill", "free-fill"].into_iter().all(|name| option(name).is_none()) {
        return hooks;
    }
    Hooks {
        allocated: |start, size, slot_end, zeroed, _| {
            count(size);
            fill(&FILLS[0], start, if zeroed { 0 } else { size });
            CHECKER.allocated(start, size, slot_end, zeroed);
        },
        freed: |start, size, _| {
            fill(&FILLS[1], start, if size < LARGEST_FILLED_WHEN_FREED { size } else { 0 });
            CHECKER.freed(start, size);
        },
        resized: |start, old_size, size, slot_end, _| {
            count(size);
            fill(&FILLS[0], start + old_size, size.saturating_sub(old_size));
            CHECKER.resized(start, old_size, size, slot_end);
        },
        ..hooks
    }
}

fn fill(with: &AtomicU64, start: usize, size: usize) {
    if let Ok(byte) = with.load(Relaxed).try_into() {
        // SAFETY: the bytes belong to a block that is being handed to the program, or taken from it.
        unsafe { crate::memory::fill(start as *mut u8, byte, size) };
    }
}

fn count(size: usize) {
    ALLOCATED[0].fetch_add(1, Relaxed);
    ALLOCATED[1].fetch_add(size as u64, Relaxed);
}

pub fn before_exit() {
    CHECKER.descriptors.report_open();
    if let [blocks @ (1..), bytes] = ALLOCATED.each_ref().map(|total| total.load(Relaxed)) {
        checker::send(&Message::Allocated { total: Amount { blocks, bytes } });
    }
}

pub fn forked() {
    CHECKER.descriptors.forked();
    as_host(|| heapwarden_translator::exclusive(|_| CHECKER.pools.lock().forked()));
}
