//! What `check` takes from a report and adds to it.

use heapwarden_protocol::{EXCUSE_STATISTICS, INJECTION_STATISTICS};
use heapwarden_report::{Finding, Gap, Kind, Report};

use crate::Hook;

/// Hides branches inside the compiler's routines that convert floats to and from 128-bit integers. To the compiler
/// they are instructions, which it may run on a value that it then discards.
pub struct SpeculatedConversions;

impl Hook for SpeculatedConversions {
    fn keep(&mut self, finding: &Finding) -> bool {
        let function =
            finding.stacks.at.iter().find(|frame| !frame.inlined).and_then(|frame| frame.function.as_deref());
        let converts = |name: &str| (name.starts_with("__fix") || name.starts_with("__float")) && name.contains("ti");
        finding.kind != Kind::Uninitialized || !function.is_some_and(converts)
    }

    fn finish(&mut self, report: &mut Report) {
        report.findings.retain(|finding| self.keep(finding));
    }
}

/// Adds what the flags turned off, what was taken for harmless, and what came of `--inject`.
pub struct CheckNotes {
    pub gaps: Vec<Gap>,
    /// The bug that is planted, as the runtime's `inject` option names it.
    pub inject: Option<String>,
}

impl Hook for CheckNotes {
    fn finish(&mut self, report: &mut Report) {
        self.gaps.iter().for_each(|&gap| report.add_gap(gap));
        let figure = |name: &str| report.check.as_ref().and_then(|check| check.get(name)?.as_u64()).unwrap_or(0);
        let reasons = [
            "a conservative garbage collector scans unset words",
            "optimised Rust tests unset payloads",
            "their function has a replacement for Valgrind",
        ];
        for (count, reason) in EXCUSE_STATISTICS.map(figure).into_iter().zip(reasons).filter(|(count, _)| *count != 0) {
            report.notes.push(format!(
                "uses of uninitialised values hidden because {reason}: {count}; --uninit strict shows them"
            ));
        }
        if let Some(bug) = self.inject.as_deref() {
            let [injected, reached, detected] = INJECTION_STATISTICS.map(figure);
            let missed = match bug {
                "skip-init" => "were loaded, but decided nothing",
                _ => "were changed by a write that is not checked",
            };
            report.notes.push(format!(
                "{bug}: {injected} injected, {reached} reached, {detected} detected; {} were never touched, {} {missed}",
                injected.saturating_sub(reached),
                reached.saturating_sub(detected),
            ));
        }
    }
}
