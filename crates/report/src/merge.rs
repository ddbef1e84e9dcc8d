//! Folding many reports into one, in memory that follows the distinct findings and not the number of reports.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap, HashSet};

use serde_json::{Value, json};

use crate::fingerprint::stable_names;
use crate::gap_record::UNKNOWN_CAUSE;
use crate::site::Site;
use crate::{Finding, GapRecord, Growth, Holder, Kind, LeakShare, Merged, Process, Report, stable_hash};

/// How many hosts, pids, notes or troubled processes are kept as examples.
const MAX_EXAMPLES: usize = 16;

/// Add reports one at a time, then call `finish`.
#[derive(Default)]
pub struct Merger {
    /// Everything but the findings, holders and gaps.
    report: Report,
    gaps: Vec<GapRecord>,
    totals: Merged,
    findings: Vec<Slot>,
    /// Indices into `findings`.
    by_site: HashMap<(u64, Site), usize>,
    by_names: HashMap<u64, Vec<usize>>,
    holders: BTreeMap<(u64, Vec<u64>), Holder>,
    added: u64,
}

struct Slot {
    finding: Finding,
    /// The builds in which its site is known, so that another site of the same build is not taken for it.
    builds: HashSet<u64>,
    /// The value of `added` when it last gained something.
    last_added: u64,
}

impl Merger {
    pub fn add(&mut self, mut report: Report) {
        self.added += 1;
        let mut unplaced = Vec::new();
        for mut finding in std::mem::take(&mut report.findings) {
            if finding.hosts.is_empty() {
                finding.hosts.extend(report.host.clone());
            }
            finding.reports.get_or_insert(1);
            let names = names_hash(&finding);
            let site = Site::of(&[finding.identifying_stack(), &finding.stacks.at]);
            match self.by_site.get(&(names, site.clone())) {
                Some(&index) => self.fold(index, &site, finding),
                None => unplaced.push((site, names, finding)),
            }
        }
        unplaced.sort_by(|a, b| a.0.cmp(&b.0));
        for (site, names, finding) in unplaced {
            self.place(names, site, finding);
        }
        for holder in std::mem::take(&mut report.holders) {
            let key = (stable_hash(stable_names(&holder.allocated)), Site::of(&[&holder.allocated]).positions);
            let (count, bytes) = (holder.count, holder.bytes);
            let total = self.holders.entry(key).or_insert(Holder { pid: None, count: 0, bytes: 0, ..holder });
            add(&mut total.count, count);
            add(&mut total.bytes, bytes);
        }
        let counted = |growth: Growth| Growth { reports: growth.reports.or(Some(1)), pid: None, ..growth };
        self.report.growth.extend(std::mem::take(&mut report.growth).into_iter().map(counted));
        self.report.fold_growth();
        self.report.memory.append(&mut report.memory);
        self.report.memory.sort_by_key(|memory| Reverse(memory.resident));
        self.report.memory.truncate(MAX_EXAMPLES);
        add_model(&mut self.report.model, report.model.take());
        self.add_context(report);
    }

    pub fn finish(self) -> Report {
        let mut report = Report {
            findings: self.findings.into_iter().map(|slot| slot.finding).collect(),
            holders: self.holders.into_values().collect(),
            merged: Some(self.totals),
            ..self.report
        };
        self.gaps.into_iter().for_each(|gap| report.add_gap(gap));
        report.finish();
        report
    }

    /// A site that we have not seen is an old one in a new build if one with the same functions is still unclaimed.
    fn place(&mut self, names: u64, site: Site, finding: Finding) {
        let key = (names, site.clone());
        let siblings = self.by_names.entry(names).or_default();
        let is_unclaimed = |index: &&usize| {
            let slot = &self.findings[**index];
            slot.last_added != self.added && site.build.is_none_or(|build| !slot.builds.contains(&build))
        };
        let known = self.by_site.get(&key).or_else(|| siblings.iter().take(MAX_EXAMPLES).find(is_unclaimed)).copied();
        let index = known.unwrap_or(self.findings.len());
        self.by_site.insert(key, index);
        if known.is_some() {
            self.fold(index, &site, finding);
        } else {
            siblings.push(index);
            self.findings.push(Slot { finding, builds: site.build.into_iter().collect(), last_added: self.added });
        }
    }

    fn fold(&mut self, index: usize, site: &Site, other: Finding) {
        let slot = &mut self.findings[index];
        slot.builds.extend(site.build);
        let reports = if slot.last_added == self.added { 0 } else { other.reports.unwrap_or(1) };
        add(slot.finding.reports.get_or_insert(0), reports);
        slot.last_added = self.added;
        absorb(&mut slot.finding, other);
    }

    fn add_context(&mut self, mut other: Report) {
        for gap in other.gap_list() {
            // Its note is written anew, with the total.
            let sentence = gap.sentence();
            other.notes.retain(|note| *note != sentence);
            gap.add_to(&mut self.gaps);
        }
        let coverage = other.coverage();
        add(&mut self.totals.reports, other.merged.as_ref().map_or(1, |merged| merged.reports));
        add(&mut self.totals.watched, coverage.watched);
        add(&mut self.totals.unwatched, coverage.unwatched);
        add(&mut self.totals.scanned, coverage.scanned);
        add(&mut self.totals.unscanned, coverage.unscanned);

        let (all, first) = (&mut self.report, self.added == 1);
        keep_if_shared(&mut all.version, other.version, first);
        keep_if_shared(&mut all.mode, other.mode, first);
        keep_if_shared(&mut all.command, other.command, first);
        keep_if_shared(&mut all.host, other.host, first);
        keep_if_shared(&mut all.directory, other.directory, first);
        all.started = all.started.into_iter().chain(other.started).reduce(f64::min);
        all.ended = all.ended.into_iter().chain(other.ended).reduce(f64::max);
        all.snapshot |= other.snapshot;
        add(&mut all.known, other.known);
        add_examples(&mut all.features, other.features);
        add_examples(&mut all.notes, other.notes);
        for mut process in other.processes.into_iter().filter(|process| process.gap().is_some()) {
            let story = |of: &Process| (of.program.clone(), of.reason.clone(), of.no_scan_reason.clone());
            if all.processes.len() < MAX_EXAMPLES && !all.processes.iter().any(|kept| story(kept) == story(&process)) {
                process.cause.get_or_insert_with(|| UNKNOWN_CAUSE.into());
                all.processes.push(process);
            }
        }
        for rule in other.suppressed {
            match all.suppressed.iter_mut().find(|kept| kept.name == rule.name) {
                Some(kept) => {
                    add(&mut kept.findings, rule.findings);
                    add(&mut kept.count, rule.count);
                    add(&mut kept.bytes, rule.bytes);
                }
                None => all.suppressed.push(rule),
            }
        }
    }
}

/// The fingerprint, and for errors the functions that made the access.
fn names_hash(finding: &Finding) -> u64 {
    stable_hash([finding.compute_fingerprint()].into_iter().chain(stable_names(&finding.stacks.at)))
}

/// Amounts add up; the details stay those of the first example, with its blanks filled.
fn absorb(total: &mut Finding, other: Finding) {
    add(&mut total.dependent_bytes, other.dependent_bytes);
    // Ranges of separate estimates do not add up to a range of the same confidence, but their sum is a safe bound.
    if let Some(mut estimate) = total.estimate.clone().or_else(|| other.estimate.clone()) {
        let range =
            |f: &Finding| f.estimate.as_ref().map_or((f.count, f.count, 0.0), |e| (e.low, e.high, 1.0 - e.confidence));
        let (ours, theirs) = (range(total), range(&other));
        (estimate.low, estimate.high) = (ours.0.saturating_add(theirs.0), ours.1.saturating_add(theirs.1));
        estimate.confidence = (1.0 - ours.2 - theirs.2).max(0.0);
        total.estimate = Some(estimate);
    }
    add(&mut total.count, other.count);
    add(&mut total.bytes, other.bytes);
    for (ours, theirs) in
        [(&mut total.direct, other.direct), (&mut total.indirect, other.indirect), (&mut total.live, other.live)]
    {
        if let Some(theirs) = theirs {
            let ours = ours.get_or_insert_with(LeakShare::default);
            add(&mut ours.count, theirs.count);
            add(&mut ours.bytes, theirs.bytes);
        }
    }
    total.idle_seconds = total.idle_seconds.into_iter().chain(other.idle_seconds).reduce(f64::min);
    let growth = total.growth_bytes_per_second.into_iter().chain(other.growth_bytes_per_second);
    total.growth_bytes_per_second = growth.reduce(|a, b| a + b);
    add_examples(&mut total.hosts, other.hosts);
    if total.kind == Kind::Stale && total.stacks.last_used.is_empty() {
        total.stacks.last_used = other.stacks.last_used;
    }
    if total.root_path.is_empty() {
        total.root_path = other.root_path;
    }
    if total.history.is_empty() {
        total.history = other.history;
    }
}

/// Keeps the statistics of the processes with the most accesses, as one run does.
fn add_model(total: &mut Option<Value>, more: Option<Value>) {
    let Some(more) = more else { return };
    let both = || total.iter().chain([&more]);
    let modelled = both().filter_map(|model| model["modelled_processes"].as_u64()).fold(0, u64::saturating_add);
    let mut processes: Vec<&Value> = both().filter_map(|model| model["processes"].as_array()).flatten().collect();
    processes.sort_by_key(|process| Reverse(process["accesses"].as_u64()));
    processes.truncate(MAX_EXAMPLES);
    *total = Some(json!({"modelled_processes": modelled, "processes": processes}));
}

fn add(total: &mut u64, amount: u64) {
    *total = total.saturating_add(amount);
}

fn add_examples<T: PartialEq>(kept: &mut Vec<T>, more: Vec<T>) {
    for example in more {
        if kept.len() < MAX_EXAMPLES && !kept.contains(&example) {
            kept.push(example);
        }
    }
}

fn keep_if_shared<T: Default + PartialEq>(kept: &mut T, other: T, first: bool) {
    if first {
        *kept = other;
    } else if *kept != other {
        *kept = T::default();
    }
}
