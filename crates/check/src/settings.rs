//! The options that only `check` has, and what the program has made us give up.

use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use heapwarden_runtime::checker;

static TRACKS: AtomicBool = AtomicBool::new(true);
static REPORTS_LOADS: AtomicBool = AtomicBool::new(false);
static COPIES_CARRY_TAINT: AtomicBool = AtomicBool::new(true);

/// One setting of the runtime's variable. Read it only at start-up.
pub fn option(name: &str) -> Option<&'static str> {
    let text = str::from_utf8(checker::variable(heapwarden_protocol::OPTIONS_VARIABLE)?).ok()?;
    text.split(',').find_map(|setting| setting.strip_prefix(name)?.strip_prefix('='))
}

pub fn load() {
    TRACKS.store(option("uninit") != Some("off"), Relaxed);
    REPORTS_LOADS.store(option("uninit") == Some("loads"), Relaxed);
}

#[inline(always)]
pub fn tracks_uninitialised() -> bool {
    TRACKS.load(Relaxed)
}

pub fn stop_tracking() {
    TRACKS.store(false, Relaxed);
}

/// HeapMon's own rule: any load of an uninitialised byte is an error.
pub fn reports_loads() -> bool {
    REPORTS_LOADS.load(Relaxed)
}

pub fn copies_carry_taint() -> bool {
    COPIES_CARRY_TAINT.load(Relaxed) && tracks_uninitialised()
}

/// Returns whether they carried it until now.
pub fn stop_carrying_taint() -> bool {
    COPIES_CARRY_TAINT.swap(false, Relaxed)
}
