//! All that the checker knows. The files that import this one each add the methods of one job.

use core::sync::atomic::AtomicU64;

use heapwarden_sys::lock::Lock;

use crate::counters::Counters;
use crate::descriptors::Descriptors;
use crate::frames::Frames;
use crate::inject::Injector;
use crate::origins::Origins;
use crate::overlap::Overlaps;
use crate::pools::Pools;
use crate::progress::Progress;
use crate::runtimes::Runtimes;
use crate::settings::Settings;
use crate::shadow::ShadowMap;
use crate::stale::Staleness;
use crate::workshop::Workshop;

/// The locks are taken only by the host, inside the translator's lock.
pub struct Checker {
    pub settings: Settings,
    pub shadow: ShadowMap,
    pub progress: Progress,
    pub origins: Origins,
    pub staleness: Staleness,
    pub injector: Injector,
    pub counters: Counters,
    pub runtimes: Runtimes,
    pub frames: Frames,
    /// The top of the frame in which we start, until the first thread is running.
    pub first_frame: AtomicU64,
    /// Zero until the program first asks for it.
    pub program_break: AtomicU64,
    /// Below this, every byte of the heap that is in no block is marked so.
    pub fenced_until: AtomicU64,
    pub workshop: Lock<Workshop>,
    pub pools: Lock<Pools>,
    pub overlaps: Overlaps,
    pub descriptors: Descriptors,
}

impl Checker {
    /// # Safety
    /// [`crate::layout::OWN_MEMORY`] is mapped before it is used.
    pub const unsafe fn new() -> Self {
        // SAFETY: passed on to the caller.
        let (shadow, origins) = unsafe { (ShadowMap::new(), Origins::new()) };
        Self {
            settings: Settings::new(),
            shadow,
            progress: Progress::new(),
            origins,
            staleness: Staleness::new(),
            injector: Injector::new(),
            counters: Counters::new(),
            runtimes: Runtimes::new(),
            frames: Frames::new(),
            first_frame: AtomicU64::new(0),
            program_break: AtomicU64::new(0),
            fenced_until: AtomicU64::new(0),
            workshop: Lock::new(Workshop::new()),
            pools: Lock::new(Pools::new()),
            overlaps: Overlaps::new(),
            descriptors: Descriptors::new(),
        }
    }
}
