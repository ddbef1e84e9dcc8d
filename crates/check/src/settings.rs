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
    copies_carry_taint: AtomicBool,
}

impl Settings {
    pub const fn new() -> Self {
        Self {
            tracks: AtomicBool::new(true),
            reports_loads: AtomicBool::new(false),
            copies_carry_taint: AtomicBool::new(true),
        }
    }

    /// Takes the value of `--uninit`.
    pub fn load(&self, uninit: Option<&str>) {
        self.tracks.store(uninit != Some("off"), Relaxed);
        self.reports_loads.store(uninit == Some("loads"), Relaxed);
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

    pub fn copies_carry_taint(&self) -> bool {
        self.copies_carry_taint.load(Relaxed) && self.tracks_uninitialised()
    }

    /// Returns whether they carried it until now.
    pub fn stop_carrying_taint(&self) -> bool {
        self.copies_carry_taint.swap(false, Relaxed)
    }
}
