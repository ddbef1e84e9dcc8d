//! The options that only `check` has, and what the program has made us give up.

use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use heapwarden_runtime::checker;

/// One setting of the runtime's variable. Read it only at start-up.
pub fn option(name: &str) -> Option<&'static str> {
    let text = str::from_utf8(checker::variable(heapwarden_protocol::OPTIONS_VARIABLE)?).ok()?;
    text.split(',').find_map(|setting| setting.strip_prefix(name)?.strip_prefix('='))
}

pub struct Settings {
    tracks: AtomicBool,
    reports_loads: AtomicBool,
    excuses: AtomicBool,
}

impl Settings {
    pub const fn new() -> Self {
        Self { tracks: AtomicBool::new(true), reports_loads: AtomicBool::new(false), excuses: AtomicBool::new(true) }
    }

    /// Takes the value of `--uninit`.
    pub fn load(&self, uninit: Option<&str>) {
        self.tracks.store(uninit != Some("off"), Relaxed);
        self.reports_loads.store(uninit == Some("loads"), Relaxed);
        self.excuses.store(!matches!(uninit, Some("strict" | "loads")), Relaxed);
    }

    /// Whether the uses in [`crate::excuses`] are only counted.
    pub fn excuses(&self) -> bool {
        self.excuses.load(Relaxed)
    }

    #[inline(always)]
    pub fn tracks_uninitialised(&self) -> bool {
        self.tracks.load(Relaxed)
    }

    pub fn stop_tracking(&self) {
        self.tracks.store(false, Relaxed);
    }

    /// HeapMon's own rule: any load of an uninitialised byte is an error.
    pub fn reports_loads(&self) -> bool {
        self.reports_loads.load(Relaxed)
    }

    /// Whether uninitialised bytes are followed at all, and so whether memory outside the heap has any.
    #[inline(always)]
    pub fn follows_values(&self) -> bool {
        self.tracks_uninitialised() && !self.reports_loads()
    }
}
