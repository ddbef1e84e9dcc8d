//! What a session has learnt, in bounded memory.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use heapwarden_protocol::{AgingStatistics, Features, Gap};
use heapwarden_report::units::counted;
use heapwarden_report::{Aging, GapRecord, Holder, Process, Report};

use super::findings::Findings;
use super::interpreters::hidden_blocks;
use super::sampling::Answers;

/// Of each sort: the fully watched, and the others.
const MAX_PROCESSES: usize = 1000;
const MAX_HOLDERS: usize = 50;
const MAX_TEXTS: usize = 200;

#[derive(Default)]
pub struct Results {
    pub findings: Findings,
    /// Errors that only a snapshot copy has seen so far; the process itself will come upon them again.
    pub foreseen: HashSet<u64>,
    pub first: Option<Process>,
    complete: Vec<Process>,
    incomplete: Vec<Process>,
    unlisted: u64,
    holders: Vec<Holder>,
    pub growth: Answers,
    /// All but those of the listed processes.
    gaps: Vec<GapRecord>,
    unmodelled_calls: u64,
    unmodelled_numbers: BTreeSet<u64>,
    notes: BTreeSet<String>,
    statistics: BTreeMap<String, u64>,
    pub features: u32,
    pub aging: Option<AgingStatistics>,
}

impl Results {
    pub fn add_process(&mut self, process: Process) {
        let complete = process.watched && process.no_scan_reason.is_none();
        let list = if complete { &mut self.complete } else { &mut self.incomplete };
        if list.len() < MAX_PROCESSES {
            list.push(process);
        } else if complete {
            self.unlisted += 1;
        } else {
            process.gap().into_iter().for_each(|gap| self.add_gap(gap));
            self.note(format!("only the first {MAX_PROCESSES} processes that were not fully watched are listed"));
        }
    }

    pub fn add_holders(&mut self, holders: Vec<Holder>) {
        self.holders.extend(holders);
        self.holders.sort_by_key(|holder| std::cmp::Reverse(holder.bytes));
        self.holders.truncate(MAX_HOLDERS);
    }

    pub fn add_aging(&mut self, statistics: AgingStatistics) {
        self.aging = Some(self.aging.iter().fold(statistics, sum));
    }

    pub fn add_gap(&mut self, gap: GapRecord) {
        gap.add_to(&mut self.gaps);
    }

    /// `path` is a process's program, or one of its libraries.
    pub fn note_interpreter(&mut self, path: &str, pid: Option<u32>) {
        hidden_blocks(path, pid).into_iter().for_each(|gap| self.add_gap(gap));
    }

    pub fn lose(&mut self, gap: Gap, count: u64) {
        self.add_gap(GapRecord::counted(gap, count));
    }

    pub fn add_unmodelled_calls(&mut self, count: u64, number: Option<u64>) {
        self.unmodelled_calls = self.unmodelled_calls.saturating_add(count);
        self.unmodelled_numbers.extend(number.filter(|_| self.unmodelled_numbers.len() < MAX_TEXTS));
    }

    pub fn note(&mut self, note: String) {
        if self.notes.len() < MAX_TEXTS {
            self.notes.insert(note);
        }
    }

    pub fn count(&mut self, name: String, value: u64) {
        if self.statistics.len() < MAX_TEXTS || self.statistics.contains_key(&name) {
            let total = self.statistics.entry(name).or_default();
            *total = total.saturating_add(value);
        }
    }

    /// The processes that have ended, the first process first.
    pub fn processes(&self) -> impl Iterator<Item = &Process> {
        self.first.iter().chain(&self.incomplete).chain(&self.complete)
    }

    /// Adds what concerns the session as a whole.
    pub fn describe_session(&self, report: &mut Report) {
        self.gaps.iter().cloned().chain(self.unmodelled_gap()).for_each(|gap| report.add_gap(gap));
        if self.findings.overflowed() {
            report.add_gap(Gap::TooManyFindings);
        }
        report.notes.extend(self.notes.iter().cloned());
        report.features = feature_names(self.features).map(str::to_owned).collect();
        if !self.statistics.is_empty() {
            report.check = Some(self.statistics.iter().map(|(name, &value)| (name.clone(), value)).collect());
        }
    }

    fn unmodelled_gap(&self) -> Option<GapRecord> {
        let name = |&number| if number == libc::SYS_ioctl as u64 { "ioctl".into() } else { format!("number {number}") };
        let which = self.unmodelled_numbers.iter().map(name).collect::<Vec<String>>().join(", ");
        let calls = counted(Some(self.unmodelled_calls).filter(|&calls| calls > 0)?, "system call");
        let what = format!("no model for {calls} ({which}): their buffers were not checked, and count as written");
        Some(GapRecord::from(Gap::UnmodelledCalls).saying(what))
    }

    /// Adds what only processes that have ended contribute.
    pub fn describe_ended(&self, report: &mut Report) {
        report.holders.extend(self.holders.iter().cloned());
        if self.unlisted > 0 {
            report
                .notes
                .push(format!("{} more, all watched, are not listed or counted", counted(self.unlisted, "process")));
        }
    }
}

pub fn feature_names(bits: u32) -> impl Iterator<Item = &'static str> {
    Features::NAMES.into_iter().filter(move |&(_, feature)| Features(bits).contains(feature)).map(|(name, _)| name)
}

pub fn aging<'a>(mut all: impl Iterator<Item = &'a AgingStatistics>, stale_after_millis: u64) -> Option<Aging> {
    let first = *all.next()?;
    let total = all.fold(first, sum);
    Some(Aging {
        stale_after_seconds: Some(stale_after_millis as f64 / 1000.0),
        suspects: Some(total.suspected),
        cleared: Some(total.cleared),
        watched_bytes: Some(total.watched_bytes),
        compacted_bytes: Some(total.compacted_bytes),
        cpu_share: (total.cpu_millis > 0).then(|| total.cost_micros as f64 / 1000.0 / total.cpu_millis as f64),
        extra: [("groups", total.groups), ("metadata_bytes", total.metadata_bytes)]
            .map(|(name, value)| (name.to_owned(), value.into()))
            .into_iter()
            .collect(),
    })
}

fn sum(a: AgingStatistics, b: &AgingStatistics) -> AgingStatistics {
    AgingStatistics {
        cpu_millis: a.cpu_millis.saturating_add(b.cpu_millis),
        cost_micros: a.cost_micros.saturating_add(b.cost_micros),
        groups: a.groups.saturating_add(b.groups),
        suspected: a.suspected.saturating_add(b.suspected),
        cleared: a.cleared.saturating_add(b.cleared),
        watched_bytes: a.watched_bytes.saturating_add(b.watched_bytes),
        compacted_bytes: a.compacted_bytes.saturating_add(b.compacted_bytes),
        metadata_bytes: a.metadata_bytes.saturating_add(b.metadata_bytes),
    }
}
