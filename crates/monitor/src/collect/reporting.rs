//! Makes reports out of what has been collected.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use heapwarden_report::{Finding, Loss, Process, Report};

use super::findings::{Findings, join_traces};
use super::image::{Answer, Image};
use super::{Collector, Tenant, results};

const LARGEST_PROCESSES: usize = 3;

impl Collector<'_> {
    /// Adds everything known so far to `report`.
    pub fn fill(&self, report: &mut Report, stale_after_millis: u64) {
        let results = &self.inbox.results;
        report.exit = self.first_exit.clone();
        report.findings.extend(results.findings.iter().cloned());
        join_traces(&mut report.findings);
        report.processes.extend(results.processes().cloned());
        let silent = self.execs().filter(|exec| !exec.may_announce());
        report.processes.extend(silent.map(|exec| exec.verdict().process));
        report.processes.extend(self.running().map(unsettled));
        report.processes.sort_by_key(|process| Some(process.pid) != self.first);
        if let Some(first) = report.processes.first_mut().filter(|process| Some(process.pid) == self.first) {
            first.exit = self.first_exit.clone();
        }
        let statistics = results.aging.iter().chain(self.running().filter_map(|image| image.aging.as_ref()));
        report.aging = results::aging(statistics, stale_after_millis);
        results.describe_ended(report);
        self.describe_session(report);
    }

    /// Adds the answers that `pids` have given since `asked`, and the earlier findings of all or `only` one.
    pub fn fill_snapshot(
        &mut self,
        report: &mut Report,
        pids: &[u32],
        only: Option<u32>,
        asked: Instant,
        stale_after_millis: u64,
    ) {
        let concerns =
            |finding: &&Finding| only.is_none_or(|pid| finding.pid == Some(pid) || finding.pids.contains(&pid));
        report.findings.extend(self.findings().filter(concerns).cloned());
        join_traces(&mut report.findings);
        let mut groups = Findings::default();
        let mut statistics = Vec::new();
        for (tenant, slot) in self.tenants.iter().zip(self.segment.slots) {
            let Tenant::Image(image) = tenant else { continue };
            if image.original().is_some() || !image.pid.is_some_and(|pid| pids.contains(&pid)) {
                continue;
            }
            let answer = image.answer.as_ref().filter(|answer| answer.at >= asked);
            if let Some(Answer { scan: Ok(scan), .. }) = answer {
                groups.absorb(scan.groups.clone());
            }
            report.processes.push(answered(image.process(), answer));
            report.holders.extend(image.holders(slot, &mut self.inbox.names));
            statistics.extend(image.aging);
        }
        report.findings.extend(groups.iter().cloned());
        report.aging = results::aging(statistics.iter(), stale_after_millis);
        self.describe_session(report);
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

    /// Whether a program ran that cannot be watched however it is started.
    pub fn was_blind(&self) -> bool {
        self.inbox.results.blind
            || self.running().any(|image| image.own_allocator.is_some())
            || self.execs().any(|exec| !exec.may_announce() && exec.verdict().inherent)
    }

    pub fn running(&self) -> impl Iterator<Item = &Image> {
        self.images().map(|(_, image)| image).filter(|image| image.original().is_none())
    }

    fn describe_session(&self, report: &mut Report) {
        self.inbox.results.describe_session(report);
        report.notes.extend(self.inbox.guard_sites.notes());
        let turned_away = self.segment.header.turned_away.load(Relaxed);
        if turned_away > 0 {
            let what = format!("processes were not watched because {} were running at once", self.tenants.len());
            report.losses.push(Loss { what, count: Some(turned_away.into()), ..Loss::default() });
        }
    }
}

fn unsettled(image: &Image) -> Process {
    let (process, leak_scan) = (image.process(), image.exit_scan == Some(Ok(())));
    let why = image.exit_scan.and_then(Result::err).or(image.fate).unwrap_or("it was still running");
    Process { leak_scan, no_scan_reason: (process.watched && !leak_scan).then(|| why.into()), ..process }
}

fn answered(mut process: Process, answer: Option<&Answer>) -> Process {
    match answer {
        Some(Answer { scan: Ok(_), pause_micros, .. }) => {
            process.leak_scan = true;
            process.extra.insert("pause_seconds".into(), (*pause_micros as f64 / 1e6).into());
        }
        Some(Answer { scan: Err(why), .. }) => process.no_scan_reason = Some((*why).into()),
        None => process.no_scan_reason = Some("it did not answer: it is stopped, ending, or not ours to signal".into()),
    }
    process
}
