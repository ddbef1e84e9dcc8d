//! The trace holds bare code addresses, so the monitor must hear of every module that runs.
//!
//! Announcing takes the runtime's locks, which `fork` holds while it waits for the translator's. So translation only
//! notes the page, and the next allocation or free, or the end of the image, announces it.

use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::*};

use heapwarden_runtime::checker;
use heapwarden_translator::guest::PAGE;

const WAITING: u64 = 1;

pub struct Announcer {
    pages: [AtomicU64; 1024],
    any_waiting: AtomicBool,
}

impl Announcer {
    pub const fn new() -> Self {
        Self { pages: [const { AtomicU64::new(0) }; 1024], any_waiting: AtomicBool::new(false) }
    }

    pub fn note(&self, pc: u64) {
        let (page, entry) = (pc / PAGE * PAGE, &self.pages[(pc / PAGE) as usize % self.pages.len()]);
        if entry.load(Relaxed) & !WAITING != page {
            entry.store(page | WAITING, Relaxed);
            self.any_waiting.store(true, Release);
        }
    }

    pub fn flush(&self) {
        if self.any_waiting.load(Relaxed) && self.any_waiting.swap(false, Acquire) {
            for entry in self.pages.iter().filter(|entry| entry.load(Relaxed) & WAITING != 0) {
                checker::frame_of(entry.fetch_and(!WAITING, Relaxed) as usize);
            }
        }
    }
}
