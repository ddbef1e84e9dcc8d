//! The threads that have asked for their errors to go unreported for a while.

use heapwarden_sys::cell::{Flag, Usize};
use heapwarden_sys::{process, tls};

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

/// With more threads muted at once, the errors of the others are reported.
const PLACES: usize = 512;

/// Only the thread itself touches a place that bears its id.
struct Place {
    thread: AtomicU32,
    /// Finds the thread again after a fork, which changes its id.
    thread_pointer: Usize,
    depth: Usize,
}

#[repr(C)]
pub struct Muted {
    places: [Place; PLACES],
    was_used: Flag,
}

impl Muted {
    pub const fn nobody() -> Self {
        let places =
            [const { Place { thread: AtomicU32::new(0), thread_pointer: Usize::new(0), depth: Usize::new(0) } }; _];
        Self { places, was_used: Flag::new(false) }
    }

    /// Those with this thread's pointer.
    fn likely(&self) -> impl Iterator<Item = &Place> {
        let places = if self.was_used.get() { &self.places[..] } else { &[] };
        places.iter().filter(|place| place.thread_pointer.get() == tls::thread_pointer())
    }

    fn own(&self) -> Option<&Place> {
        self.likely().find(|place| place.thread.load(Relaxed) == process::thread_id())
    }

    pub fn is_this_thread(&self) -> bool {
        self.own().is_some()
    }

    /// Calls nest. Returns false if there is no room.
    pub fn mute(&self) -> bool {
        self.was_used.set(true);
        let thread = process::thread_id();
        let claim = |place: &&Place| place.thread.compare_exchange(0, thread, Relaxed, Relaxed).is_ok();
        let Some(place) = self.own().or_else(|| self.places.iter().find(claim)) else { return false };
        place.thread_pointer.set(tls::thread_pointer());
        place.depth.set(place.depth.get() + 1);
        true
    }

    pub fn unmute(&self) {
        if let Some(place) = self.own() {
            place.depth.set(place.depth.get() - 1);
            if place.depth.get() == 0 {
                place.thread_pointer.set(0);
                place.thread.store(0, Relaxed);
            }
        }
    }

    pub fn after_fork(&self) {
        self.likely().for_each(|place| place.thread.store(process::thread_id(), Relaxed));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn muting_nests_and_concerns_one_thread() {
        let muted = Muted::nobody();
        assert!(muted.mute() && muted.mute());
        muted.unmute();
        assert!(muted.is_this_thread());
        std::thread::scope(|scope| assert!(!scope.spawn(|| muted.is_this_thread()).join().unwrap()));
        muted.unmute();
        muted.unmute();
        assert!(!muted.is_this_thread());
    }
}
