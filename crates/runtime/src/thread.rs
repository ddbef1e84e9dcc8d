//! Gets the calling thread a state to allocate with.

use heapwarden_sys::lock;
use heapwarden_threads::{Held, Quarantine, Thread};

use crate::parts::{GUARDING, LINK, SIGNAL_STACKS, THREADS};
use crate::{hooks, start};

const QUARANTINE: Quarantine = Quarantine { blocks: 256, bytes: 256 << 10 };

/// Runs `work` with this thread's state, or with a borrowed one if the thread is ending or a signal handler has
/// interrupted the allocator. Returns none if it interrupted a holder of our locks, or memory has run out.
#[inline]
pub fn with<T>(work: impl FnOnce(&Thread) -> T) -> Option<T> {
    let held = Held::idle().or_else(claim)?;
    let result = work(&held);
    THREADS.put_back(held);
    Some(result)
}

#[cold]
fn claim() -> Option<Held> {
    if lock::any_held() {
        return None;
    }
    start::ensure();
    let quarantine = hooks::installed().map_or(QUARANTINE, |hooks| Quarantine {
        blocks: (hooks.quarantine / 128).next_power_of_two().clamp(QUARANTINE.blocks, 1 << 24),
        bytes: hooks.quarantine,
    });
    let held = THREADS.claim(quarantine, |thread| GUARDING.reseed(thread))?;
    if held.is_own() && LINK.is_open() {
        SIGNAL_STACKS.install(&held);
    }
    Some(held)
}
