//! All that the checker knows. The files that import this one each add the methods of one job.

use heapwarden_sys::lock::Lock;

use crate::counters::Counters;
use crate::inject::Injector;
use crate::origins::Origins;
use crate::pools::Pools;
use crate::progress::Progress;
use crate::settings::Settings;
use crate::shadow::ShadowMap;
use crate::stale::Staleness;
use crate::taint::Contexts;

/// The locks are taken only by the host, inside the translator's lock.
pub struct Checker {
    pub settings: Settings,
    pub shadow: ShadowMap,
    pub progress: Progress,
    pub origins: Origins,
    pub staleness: Staleness,
    pub injector: Injector,
    pub counters: Counters,
    pub contexts: Lock<Contexts>,
    pub pools: Lock<Pools>,
}

impl Checker {
    pub const fn new(shadow: ShadowMap) -> Self {
        Self {
            settings: Settings::new(),
            shadow,
            progress: Progress::new(),
            origins: Origins::new(),
            staleness: Staleness::new(),
            injector: Injector::new(),
            counters: Counters::new(),
            contexts: Lock::new(Contexts::new()),
            pools: Lock::new(Pools::new()),
        }
    }
}
