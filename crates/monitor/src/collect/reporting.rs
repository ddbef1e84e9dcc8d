//! Makes reports out of what has been collected.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use heapwarden_report::{Finding, Gap, GapRecord, Process, Report};

use super::findings::{Findings, join_traces, join_twins};
use super::image::{Answer, Image};
use super::sampling::{Answers, State};
use super::{Collector, Tenant, results};

const LARGEST_PROCESSES: usize = 3;

impl Collector<'_> {
    /// Adds everything known so far to `report`.
    pub fn fill(&mut self, report: &mut Report, stale_after_millis: u64) {
        // This may be the report that is saved twice a second, so it names no peak that nobody has asked about.
        self.growth(self.inbox.results.growth.clone(), false, |_| true).describe(report);
        let results = &self.inbox.results;
        report.exit = self.first_exit.clone();
        report.findings.extend(results.findings.iter().cloned());
        join_traces(&mut report.findings);
        join_twins(&mut report.findings);
        self.past_processes().chain(self.running().map(unsettled)).for_each(|process| report.add_process(process));
        report.processes.sort_by_key(|process| Some(process.pid) != self.first);
        if let Some(first) = report.processes.first_mut().filter(|process| Some(process.pid) == self.first) {
            first.exit = self.first_exit.clone();
        }
        let statistics = results.aging.iter().chain(self.running().filter_map(|image| image.aging.as_ref()));
        report.aging = results::aging(statistics, stale_after_millis);
        results.describe_ended(report);
        self.describe_session(report);
    }

    /// Adds the answers that `pids` have given since `asked`, and the earlier findings and gaps of all or `only` one.
    /// Of `descendants` it adds only the growth. Tells whether any of `pids` is still there.
    pub fn fill_snapshot(
        &mut self,
        report: &mut Report,
        pids: &[u32],
        descendants: &[u32],
        only: Option<u32>,
        asked: Instant,
        stale_after_millis: u64,
    ) -> bool {
        let concerns =
            |finding: &&Finding| only.is_none_or(|pid| finding.pid == Some(pid) || finding.pids.contains(&pid));
        report.findings.extend(self.findings().filter(concerns).cloned());
        join_traces(&mut report.findings);
        let is_asked = |image: &Image| image.pid.is_some_and(|pid| pids.contains(&pid));
        let below = |image: &Image| image.pid.is_some_and(|pid| descendants.contains(&pid));
        let growing = self.growth(Answers::default(), false, below).only_growing();
        self.growth(Answers::default(), true, is_asked).followed_by(growing).describe(report);
        let mut groups = Findings::default();
        let mut statistics = Vec::new();
        for (tenant, slot) in self.tenants.iter().zip(self.segment.slots) {
            let Tenant::Image(image) = tenant else { continue };
            if image.original().is_some() || !is_asked(image) {
                continue;
            }
            let answer = image.answer.as_ref().filter(|answer| answer.at >= asked);
            if let Some(Answer { scan: Ok(scan), .. }) = answer {
                groups.absorb(scan.groups.clone());
            }
            report.add_process(answered(image, answer));
            report.holders.extend(image.holders(slot, &mut self.inbox.names));
            statistics.extend(image.aging);
        }
        let any_running = !report.processes.is_empty();
        if only.is_none() {
            let missed = self.past_processes().filter(|process| process.cause.is_some());
            missed.for_each(|process| report.add_process(Process { live_bytes: None, ..process }));
        }
        report.findings.extend(groups.iter().cloned());
        join_twins(&mut report.findings);
        report.aging = results::aging(statistics.iter(), stale_after_millis);
        self.describe_session(report);
        if groups.overflowed() && !report.has_gap(Gap::TooManyFindings) {
            report.add_gap(Gap::TooManyFindings);
        }
        any_running
    }

    /// Adds the answers of the running processes that are `wanted`.
    fn growth(&mut self, mut answers: Answers, in_detail: bool, wanted: impl Fn(&Image) -> bool) -> Answers {
        for tenant in &self.tenants {
            let Tenant::Image(image) = tenant else { continue };
            if image.sampler.resident() > 0 && wanted(image) {
                let state = if image.exiting { State::Ended } else { State::Running };
                answers.add(image.growth(state, in_detail || image.exiting && self.for_file, &mut self.inbox.names));
            }
        }
        answers
    }

    pub fn has_suspects(&self) -> bool {
        self.running().any(|image| image.sampler.ledger.tracker.has_suspects())
    }

    /// The slots of the running processes that hold the most memory, with the bytes that each holds.
    pub fn largest(&self) -> Vec<(usize, u64)> {
        let held = |index: usize| {
            let holders = self.segment.slots[index].holders_in_use().iter();
            (index, holders.fold(0, |sum: u64, holder| sum.saturating_add(holder.bytes.load(Relaxed))))
        };
        let mut largest: Vec<_> =
            self.images().filter(|(_, image)| image.original().is_none()).map(|(index, _)| held(index)).collect();
        largest.sort_by_key(|&(_, bytes)| std::cmp::Reverse(bytes));
        largest.truncate(LARGEST_PROCESSES);
        largest
    }

    pub fn fill_holders(&mut self, report: &mut Report) {
        for (index, _) in self.largest() {
            if let Tenant::Image(image) = &self.tenants[index] {
                report.holders.extend(image.holders(&self.segment.slots[index], &mut self.inbox.names));
            }
        }
    }

    /// Those that have ended, and those that we have given up waiting to hear from.
    fn past_processes(&self) -> impl Iterator<Item = Process> {
        let silent = self.execs().filter(|exec| !exec.may_announce()).map(|exec| exec.verdict());
        self.inbox.results.processes().cloned().chain(silent)
    }

    pub fn running(&self) -> impl Iterator<Item = &Image> {
        self.images().map(|(_, image)| image).filter(|image| image.original().is_none())
    }

    fn describe_session(&self, report: &mut Report) {
        self.inbox.results.describe_session(report);
        report.notes.extend(self.inbox.guard_sites.notes());
        let turned_away = self.segment.header.turned_away.load(Relaxed);
        if turned_away > 0 {
            let what = format!("processes were not watched because {} were running at once", self.segment.slots.len());
            report.add_gap(GapRecord::counted(Gap::TooManyProcesses, turned_away.into()).saying(what));
        }
    }
}

fn unsettled(image: &Image) -> Process {
    let process = image.process();
    match image.exit_scan {
        _ if !process.watched => process,
        Some(Ok(())) => Process { leak_scan: true, ..process },
        Some(Err(gap)) => process.missed(gap),
        None => process.missed(image.fate.unwrap_or(Gap::StillRunning)),
    }
}

fn answered(image: &Image, answer: Option<&Answer>) -> Process {
    let mut process = image.process();
    match answer {
        _ if !process.watched => process,
        Some(Answer { scan: Ok(_), pause_micros, .. }) => {
            process.extra.insert("pause_seconds".into(), (*pause_micros as f64 / 1e6).into());
            Process { leak_scan: true, ..process }
        }
        Some(&Answer { scan: Err(gap), .. }) => process.missed(gap),
        None => process.missed(image.fate.unwrap_or(Gap::NoAnswer)),
    }
}
