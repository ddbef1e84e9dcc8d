//! What a report can vouch for. Silence from a process that we did not watch is not a clean result.

use std::collections::BTreeMap;

use crate::units::{bytes, counted, number, shell_word};
use crate::{Kind, Process, Report};

/// How many processes were, and were not, looked at.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Coverage {
    pub watched: u64,
    pub unwatched: u64,
    pub scanned: u64,
    /// Watched, but a leak scan that was due did not run.
    pub unscanned: u64,
}

impl Process {
    /// What we missed of this process, if anything.
    pub(crate) fn gap(&self) -> Option<(&'static str, &str)> {
        if !self.watched {
            return Some(("was not watched", self.reason.as_deref().unwrap_or("the reason is unknown")));
        }
        self.no_scan_reason.as_deref().filter(|_| !self.leak_scan).map(|why| ("was not scanned for leaks", why))
    }
}

impl Report {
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

    /// Whether the absence of a finding means anything: every process watched and scanned, and nothing lost.
    pub fn fully_watched(&self) -> bool {
        self.coverage().watched > 0 && !self.has_gaps()
    }

    /// Whether the report itself records something that was not watched, not scanned or lost.
    pub fn has_gaps(&self) -> bool {
        let coverage = self.coverage();
        coverage.unwatched > 0 || coverage.unscanned > 0 || !self.losses.is_empty()
    }

    /// A sentence for each thing that we did not see. Processes with the same story share one.
    pub fn gaps(&self) -> Vec<String> {
        let mut stories = BTreeMap::<_, Vec<u32>>::new();
        for process in &self.processes {
            if let Some(gap) = process.gap() {
                stories.entry((process.program.as_deref().unwrap_or("a program"), gap)).or_default().push(process.pid);
            }
        }
        let processes = stories.into_iter().map(|((program, (what, why)), pids)| {
            let others = if pids.len() > 1 { format!(" and {} more", pids.len() - 1) } else { String::new() };
            format!("{program} (process {}{others}) {what}: {why}", pids[0])
        });
        let losses = self.losses.iter().map(|loss| match loss.count {
            Some(count) => format!("{} ({})", loss.what, number(count)),
            None => loss.what.clone(),
        });
        processes.chain(losses).collect()
    }

    /// `2 errors, 1 leak (84,000 bytes)`
    pub fn tally(&self) -> String {
        let errors = self.findings.iter().filter(|finding| !finding.kind.is_waste()).count() as u64;
        let mut parts = Vec::from_iter((errors > 0).then(|| counted(errors, "error")));
        for (kind, noun) in [(Kind::Leak, "leak"), (Kind::Stale, "stale group")] {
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
        if watched == 0 && unwatched == 0 {
            return "the report does not say what was watched".to_owned();
        }
        let mut parts = Vec::new();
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
        parts.extend((!self.losses.is_empty()).then(|| "some results were lost".to_owned()));
        parts.join("; ")
    }

    /// The command that would tell the user more.
    pub fn next_command(&self) -> Option<String> {
        if let Some(process) = self.processes.iter().find(|process| !process.watched) {
            let program = process.program.as_ref().or(self.command.first())?;
            return Some(format!("heapwarden doctor {}", shell_word(program)));
        }
        if self.snapshot {
            return self.processes.first().map(|process| format!("heapwarden leaks {} --watch", process.pid));
        }
        let mut command = self.command.iter().map(|word| shell_word(word)).collect::<Vec<_>>().join(" ");
        if command.len() > 80 {
            command = format!("{} ...", shell_word(self.command.first()?));
        }
        let has_errors = self.findings.iter().any(|finding| !finding.kind.is_waste());
        let arguments = match self.mode.as_deref().filter(|_| !command.is_empty())? {
            "check" if has_errors => "check --pause",
            "check" => "run",
            _ => "check",
        };
        Some(format!("heapwarden {arguments} -- {command}"))
    }
}
