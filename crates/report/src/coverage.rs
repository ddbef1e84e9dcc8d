//! What a report can vouch for. Silence from a process that we did not watch is not a clean result.

use crate::gap_record::UNKNOWN_CAUSE;
use crate::units::{bytes, counted, number, shell_word};
use crate::{Effect, Gap, Kind, Process, Report, growth_words};

/// How many processes were, and were not, looked at.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Coverage {
    pub watched: u64,
    pub unwatched: u64,
    pub scanned: u64,
    /// Watched, but a leak scan that was due did not run.
    pub unscanned: u64,
}

/// What counts against a run besides errors and leaks.
#[derive(Clone, Copy, Debug, Default)]
pub struct FailOn {
    pub stale: bool,
    pub growth: bool,
}

impl Report {
    /// Whether it holds something that a run fails for.
    pub fn has_fault(&self, fail_on: FailOn) -> bool {
        self.findings.iter().any(|finding| !finding.kind.is_warning() || fail_on.stale && finding.kind == Kind::Stale)
            || fail_on.growth && !self.growth.is_empty()
    }

    /// Whether a stored report fails: for a fault, a program that was not watched, or results that were lost.
    pub fn fails(&self, fail_on: FailOn) -> bool {
        self.has_fault(fail_on) || self.coverage().unwatched > 0 || self.has_failing_gap()
    }

    pub fn coverage(&self) -> Coverage {
        if let Some(merged) = &self.merged {
            let (watched, unwatched) = (merged.watched, merged.unwatched);
            return Coverage { watched, unwatched, scanned: merged.scanned, unscanned: merged.unscanned };
        }
        let count = |test: fn(&Process) -> bool| self.processes.iter().filter(|process| test(process)).count() as u64;
        Coverage {
            watched: count(|process| process.watched),
            unwatched: count(|process| !process.watched),
            scanned: count(|process| process.leak_scan),
            unscanned: count(|process| process.watched && process.gap().is_some()),
        }
    }

    /// Whether every process was watched and scanned, and nothing was lost. A check may still have been weakened.
    pub fn fully_watched(&self) -> bool {
        let coverage = self.coverage();
        let spared = self.gap_list().iter().all(|gap| matches!(gap.effect, Effect::Weakened | Effect::Limited));
        coverage.watched > 0 && coverage.unwatched == 0 && coverage.unscanned == 0 && spared
    }

    /// Whether the report itself records something that keeps it from being called clean.
    pub fn has_gaps(&self) -> bool {
        let coverage = self.coverage();
        coverage.unwatched > 0 || coverage.unscanned > 0 || !self.gaps().is_empty()
    }

    /// Whether a gap is one that `--error-exitcode` fails for.
    pub fn has_failing_gap(&self) -> bool {
        self.gap_list().iter().any(|gap| gap.fails_run)
    }

    /// Whether results that were due are missing, which even `-q` states.
    pub fn lost_results(&self) -> bool {
        self.gap_list().iter().any(|gap| gap.fails_run && gap.effect != Effect::Unwatched)
    }

    /// Whether the absence of stale memory means anything.
    pub fn looked_for_stale(&self) -> bool {
        let turned_off = self.aging.as_ref().is_some_and(|aging| aging.stale_after_seconds == Some(0.0));
        self.coverage().scanned > 0 && !turned_off && !self.has_gap(Gap::StaleOff) && !self.has_gap(Gap::NoPageAging)
    }

    /// `2 errors, 1 leak (84,000 bytes)`
    pub fn tally(&self) -> String {
        let errors = self.findings.iter().filter(|finding| !finding.kind.is_waste()).count() as u64;
        let mut parts = Vec::from_iter((errors > 0).then(|| counted(errors, "error")));
        for (kind, noun) in [
            (Kind::Leak, "leak"),
            (Kind::PossiblyLost, "possible leak"),
            (Kind::Stale, "stale group"),
            (Kind::Reachable, "reachable group"),
        ] {
            let sizes: Vec<u64> = self.findings.iter().filter(|f| f.kind == kind).map(|f| f.bytes).collect();
            if !sizes.is_empty() {
                let total = sizes.iter().fold(0, |total: u64, size| total.saturating_add(*size));
                parts.push(format!("{} ({})", counted(sizes.len() as u64, noun), bytes(total)));
            }
        }
        if parts.is_empty() {
            let coverage = self.coverage();
            parts.push(match (coverage.watched, self.has_gaps()) {
                (0, true) if coverage.unwatched > 0 => "nothing was checked".to_owned(),
                (_, true) => "incomplete, with no findings in the part that was watched".to_owned(),
                _ if self.known > 0 => "no new findings".to_owned(),
                _ if self.snapshot => "no findings so far".to_owned(),
                _ => "no findings".to_owned(),
            });
        }
        if let Some(fastest) = self.growth.first() {
            let (causes, rate) = (counted(self.growth.len() as u64, "cause"), growth_words::rate(fastest));
            parts.push(format!("{causes} of growth ({}{rate})", if self.growth.len() > 1 { "up to " } else { "" }));
        }
        let suppressed = self.suppressed.iter().fold(0, |total: u64, rule| total.saturating_add(rule.findings));
        parts.extend((suppressed > 0).then(|| format!("{} suppressed", number(suppressed))));
        parts.extend((self.known > 0).then(|| format!("{} known from the baseline", number(self.known))));
        let gone = if self.has_gaps() { "not seen again" } else { "fixed" };
        parts.extend((!self.fixed.is_empty()).then(|| format!("{} {gone}", self.fixed.len())));
        parts.join(", ")
    }

    /// What was watched and what was not.
    pub fn scope(&self) -> String {
        let Coverage { watched, unwatched, scanned, unscanned } = self.coverage();
        let mut parts = Vec::new();
        if watched == 0 && unwatched == 0 {
            parts.push("the report does not say what was watched".to_owned());
        }
        if watched > 0 {
            let reports = self.merged.as_ref().map(|merged| format!(" in {}", counted(merged.reports, "report")));
            let leaks = if scanned > 0 { " and leaks" } else { "" };
            let checks = match self.mode.as_deref() {
                Some("run") => format!(" for heap corruption, bad frees{leaks}, but not every access"),
                Some("check") => format!(" for bad accesses, bad frees{leaks}"),
                Some("model") => " through the hardware model".to_owned(),
                _ => String::new(),
            };
            parts.push(format!("watched {}{}{checks}", counted(watched, "process"), reports.unwrap_or_default()));
        }
        parts.extend((unwatched > 0).then(|| format!("{} not watched", counted(unwatched, "process"))));
        parts.extend((unscanned > 0).then(|| format!("{} not scanned for leaks", counted(unscanned, "process"))));
        let (gaps, mut causes) = (self.gap_list(), Vec::new());
        for gap in &gaps {
            let phrase = match gap.effect {
                // Counted above, or no more than a name.
                Effect::Unwatched | Effect::Unscanned | Effect::Limited => None,
                Effect::Lost | Effect::Other(_) => Some("some results were lost".to_owned()),
                Effect::Weakened => Some("some checks stopped".to_owned()),
            };
            parts.extend(phrase.filter(|phrase| !parts.contains(phrase)));
            if gap.cause != UNKNOWN_CAUSE && causes.len() < Gap::ALL.len() && !causes.contains(&gap.cause.as_str()) {
                causes.push(gap.cause.as_str());
            }
        }
        parts.extend(self.hidden_blocks().map(|gap| gap.what.clone()));
        parts.extend((!causes.is_empty()).then(|| format!("gaps: {}", causes.join(", "))));
        parts.join("; ")
    }

    /// The command that would tell the user more.
    pub fn next_command(&self) -> Option<String> {
        if let Some(process) = self.processes.iter().find(|process| !process.watched) {
            if process.cause.as_deref() == Some(Gap::NotAttached.name()) {
                return (self.snapshot && process.pid != 0).then(|| format!("heapwarden attach {}", process.pid));
            }
            let program = process.program.as_ref().or(self.command.first())?;
            return Some(format!("heapwarden doctor {}", shell_word(program)));
        }
        if self.snapshot && !self.interim {
            let is_running = |it: &&Process| it.cause.as_deref() == Some(Gap::StillRunning.name());
            let process = self.processes.iter().find(is_running).or(self.processes.first())?;
            return Some(format!("heapwarden leaks {} --watch", process.pid));
        }
        let mut command = self.command.iter().map(|word| shell_word(word)).collect::<Vec<_>>().join(" ");
        if command.len() > 80 {
            command = format!("{} ...", shell_word(self.command.first()?));
        }
        let mode = self.mode.as_deref().filter(|_| !command.is_empty())?;
        let has_errors = self.findings.iter().any(|finding| !finding.kind.is_waste());
        let variable = self.hidden_blocks().find_map(|gap| gap.variable.as_deref());
        let arguments = match mode {
            "check" if has_errors => "check --pause",
            _ if has_errors => "check",
            // A process that is killed cannot be scanned, so its next run saves scans as it goes.
            "run" if self.interim || self.has_gap(Gap::Killed) => "run --every 1m",
            "run" | "check" if variable.is_some() => mode,
            // `check` sees no more than this run did of what grows, or of a collected heap.
            _ if mode == "check" || !self.growth.is_empty() || self.has_gap(Gap::HiddenBlocks) => return None,
            _ => "check",
        };
        let variable = variable.map(|variable| shell_word(variable) + " ").unwrap_or_default();
        Some(format!("{variable}heapwarden {arguments} -- {command}"))
    }
}
