//! The trace holds bare code addresses, so the monitor must hear of every module that runs.
//!
//! Announcing takes the runtime's locks, which `fork` holds while it waits for the translator's. So translation only
//! notes the page, and the next allocation or free, or the end of the image, announces it.

use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::*};

use heapwarden_runtime::checker;
use heapwarden_translator::sys::PAGE;

const WAITING: u64 = 1;

static PAGES: [AtomicU64; 1024] = [const { AtomicU64::new(0) }; 1024];
static ANY_WAITING: AtomicBool = AtomicBool::new(false);

pub fn note(pc: u64) {
    let (page, entry) = (pc / PAGE * PAGE, &PAGES[(pc / PAGE) as usize % PAGES.len()]);
    if entry.load(Relaxed) & !WAITING != page {
        entry.store(page | WAITING, Relaxed);
        ANY_WAITING.store(true, Release);
    }
}

pub fn flush() {
    if ANY_WAITING.load(Relaxed) && ANY_WAITING.swap(false, Acquire) {
        for entry in PAGES.iter().filter(|entry| entry.load(Relaxed) & WAITING != 0) {
            checker::frame_of(entry.fetch_and(!WAITING, Relaxed) as usize);
        }
    }
}
