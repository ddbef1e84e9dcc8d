//! Folds repeats, from any number of processes, in bounded memory.

use std::collections::HashMap;

use heapwarden_report::{AccessType, Detection, Finding, Kind, LeakShare};

use super::stacks::hash;

/// Distinct findings kept with their stacks. Later ones fold into one of each kind, so totals stay right.
pub const MAX_FINDINGS: usize = 10_000;
/// Room beyond that for errors that ended a process.
const MAX_FATAL: usize = 100;
const MAX_PIDS: usize = 32;

#[derive(Clone, Default)]
pub struct Findings {
    /// In the order of their arrival.
    list: Vec<(u64, Finding)>,
    positions: HashMap<u64, usize>,
    overflow: HashMap<Kind, usize>,
}

impl Findings {
    /// Whether a finding with this key would be kept as it is, and so needs its stacks.
    pub fn is_new(&self, key: u64) -> bool {
        !self.positions.contains_key(&key) && self.list.len() < MAX_FINDINGS
    }

    pub fn overflowed(&self) -> bool {
        !self.overflow.is_empty()
    }

    pub fn get_mut(&mut self, key: u64) -> Option<&mut Finding> {
        Some(&mut self.list[*self.positions.get(&key)?].1)
    }

    /// Returns the position of the finding that now includes this one.
    pub fn add(&mut self, key: u64, finding: Finding) -> usize {
        let room = MAX_FINDINGS + if finding.signal.is_some() { MAX_FATAL } else { 0 };
        if !self.positions.contains_key(&key) && self.list.len() < room {
            self.positions.insert(key, self.list.len());
            self.list.push((key, finding));
            return self.list.len() - 1;
        }
        let position = self.positions.get(&key).copied().unwrap_or_else(|| self.overflow_for(&finding.kind));
        fold(&mut self.list[position].1, finding);
        position
    }

    pub fn absorb(&mut self, other: Self) {
        for (key, finding) in other.list {
            self.add(key, finding);
        }
    }

    pub fn into_keyed(self) -> impl Iterator<Item = (u64, Finding)> {
        self.list.into_iter()
    }

    pub fn repeat(&mut self, position: usize, times: u64) {
        let count = &mut self.list[position].1.count;
        *count = count.saturating_add(times);
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Finding> {
        self.list.iter().map(|(_, finding)| finding)
    }

    fn overflow_for(&mut self, kind: &Kind) -> usize {
        *self.overflow.entry(kind.clone()).or_insert_with(|| {
            let notes = vec![format!("this stands for all of its kind after the first {MAX_FINDINGS} findings")];
            self.list.push((0, Finding { count: 0, notes, ..Finding::new(kind.clone()) }));
            self.list.len() - 1
        })
    }
}

/// Damage that was found afterwards joins the finding that caught such a write, to a block of that site, in the act.
pub fn join_traces(findings: &mut Vec<Finding>) {
    let site = |finding: &Finding| {
        let places: Vec<_> = finding.stacks.allocated.iter().map(|frame| (&frame.module, frame.offset)).collect();
        (!places.is_empty()).then(|| hash(&(&finding.kind, places)))
    };
    let is_write =
        |finding: &Finding| finding.access.as_ref().is_some_and(|access| access.kind == Some(AccessType::Write));
    let is_trace = |finding: &Finding| matches!(finding.detected_by, Some(Detection::Canary | Detection::Poison));
    let traces: Vec<Finding> =
        findings.extract_if(.., |finding| is_trace(finding) && finding.stacks.at.is_empty()).collect();
    let writes = findings.iter().enumerate().rev().filter(|(_, finding)| is_write(finding));
    let writers: HashMap<u64, usize> =
        writes.filter_map(|(position, finding)| Some((site(finding)?, position))).collect();
    for trace in traces {
        match site(&trace).and_then(|site| writers.get(&site)) {
            Some(&writer) => fold(&mut findings[writer], trace),
            None => findings.push(trace),
        }
    }
}

/// Leaks of one size whose stacks read the same, as those of an unrolled loop do, are one.
pub fn join_twins(findings: &mut Vec<Finding>) {
    let lines = |finding: &Finding| {
        let frames = finding.stacks.allocated.iter();
        let places: Vec<_> = frames
            .map(|frame| {
                (&frame.module, &frame.file, frame.line, frame.column, frame.offset.filter(|_| frame.line.is_none()))
            })
            .collect();
        (finding.kind == Kind::Leak && !places.is_empty())
            .then(|| hash(&(places, &finding.notes, finding.bytes.checked_div(finding.count))))
    };
    let mut positions = HashMap::new();
    for finding in std::mem::take(findings) {
        match lines(&finding).map(|lines| *positions.entry(lines).or_insert(findings.len())) {
            Some(twin) if twin < findings.len() => fold(&mut findings[twin], finding),
            _ => findings.push(finding),
        }
    }
}

fn fold(into: &mut Finding, mut other: Finding) {
    if into.estimate.is_some() || other.estimate.is_some() {
        let range = |of: &Finding| of.estimate.as_ref().map_or((of.count, of.count), |range| (range.low, range.high));
        let (ours, theirs) = (range(into), range(&other));
        into.estimate = into.estimate.take().or(other.estimate.take());
        if let Some(estimate) = &mut into.estimate {
            (estimate.low, estimate.high) = (ours.0.saturating_add(theirs.0), ours.1.saturating_add(theirs.1));
        }
    }
    if into.kind == Kind::Stale {
        fold_stale(into, &mut other);
    }
    into.count = into.count.saturating_add(other.count);
    into.bytes = into.bytes.saturating_add(other.bytes);
    into.dependent_bytes = into.dependent_bytes.saturating_add(other.dependent_bytes);
    add_share(&mut into.direct, other.direct);
    add_share(&mut into.indirect, other.indirect);
    add_share(&mut into.live, other.live);
    for pid in other.pid.into_iter().chain(other.pids) {
        let first = *into.pid.get_or_insert(pid);
        if pid != first && into.pids.len() < MAX_PIDS && !into.pids.contains(&pid) {
            if into.pids.is_empty() {
                into.pids.push(first);
            }
            into.pids.push(pid);
        }
    }
}

/// The larger part tells the story. Idle time is a lower bound for every block, so the shorter one holds.
fn fold_stale(into: &mut Finding, other: &mut Finding) {
    into.idle_seconds = [into.idle_seconds, other.idle_seconds].into_iter().flatten().reduce(f64::min);
    let rates = [into.growth_bytes_per_second, other.growth_bytes_per_second];
    into.growth_bytes_per_second = rates.into_iter().flatten().reduce(|ours, theirs| ours + theirs);
    if other.bytes > into.bytes {
        std::mem::swap(&mut into.pattern, &mut other.pattern);
        std::mem::swap(&mut into.evidence, &mut other.evidence);
        std::mem::swap(&mut into.history, &mut other.history);
    }
    if into.stacks.last_used.is_empty() {
        std::mem::swap(&mut into.stacks.last_used, &mut other.stacks.last_used);
    }
    if into.root_path.is_empty() {
        std::mem::swap(&mut into.root_path, &mut other.root_path);
    }
}

fn add_share(into: &mut Option<LeakShare>, other: Option<LeakShare>) {
    if let Some(other) = other {
        let share = into.get_or_insert_default();
        share.count = share.count.saturating_add(other.count);
        share.bytes = share.bytes.saturating_add(other.bytes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn leak(pid: u32) -> Finding {
        Finding { pid: Some(pid), count: 2, bytes: 10, ..Finding::new(Kind::Leak) }
    }

    #[test]
    fn one_leak_from_many_processes_is_one_finding() {
        let mut findings = Findings::default();
        (1..=1000).for_each(|pid| _ = findings.add(7, leak(pid)));
        let all: Vec<_> = findings.iter().map(|leak| (leak.count, leak.bytes, leak.pids.len())).collect();
        assert_eq!(all, [(2000, 10_000, MAX_PIDS)]);
    }

    #[test]
    fn leaks_are_one_if_only_their_addresses_differ_and_they_have_lines() {
        let at = |(line, offset)| {
            let mut leak = leak(1);
            leak.stacks.allocated = vec![heapwarden_report::Frame { line, offset: Some(offset), ..Default::default() }];
            leak
        };
        let mut findings = [(Some(7), 1), (Some(8), 2), (Some(7), 3), (None, 4), (None, 5)].map(at).to_vec();
        join_twins(&mut findings);
        assert!(findings.iter().map(|leak| leak.bytes).eq([20, 10, 10, 10]));
    }

    #[test]
    fn totals_stay_right_past_the_limit() {
        let mut findings = Findings::default();
        (1..=3 * MAX_FINDINGS as u64).for_each(|key| _ = findings.add(key, leak(1)));
        assert_eq!(findings.iter().len(), MAX_FINDINGS + 1);
        assert_eq!(findings.iter().map(|leak| leak.bytes).sum::<u64>(), 30 * MAX_FINDINGS as u64);
    }
}
