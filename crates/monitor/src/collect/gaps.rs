//! The gaps that the monitor's own settings and the runtime's outcomes stand for.

use heapwarden_protocol::{Features, Gap, GuardMode, ScanOutcome};

use crate::Settings;

/// What the user has turned off.
pub fn chosen_gaps(settings: &Settings) -> impl Iterator<Item = Gap> + use<> {
    let (options, is_run) = (&settings.options, settings.mode == "run");
    // Only `run` samples, and only it ages by the page.
    let stale_off = options.stale_after_millis == 0 || is_run && options.disabled.contains(Features::PAGE_AGING);
    [(Gap::GuardsOff, is_run && options.guard == GuardMode::Off), (Gap::StaleOff, stale_off)]
        .into_iter()
        .filter_map(|(gap, chosen)| chosen.then_some(gap))
}

/// Why a scan did not finish.
pub fn scan_failure(outcome: ScanOutcome) -> Option<Gap> {
    Some(match outcome {
        ScanOutcome::Complete => return None,
        ScanOutcome::NoProc => Gap::ScanWithoutProc,
        ScanOutcome::Sandboxed => Gap::ScanSandboxed,
        ScanOutcome::ThreadDidNotStop | ScanOutcome::Busy => Gap::ScanThreadDidNotStop,
        ScanOutcome::OutOfMemory => Gap::ScanOutOfMemory,
        ScanOutcome::CannotFork => Gap::ScanCannotFork,
    })
}
