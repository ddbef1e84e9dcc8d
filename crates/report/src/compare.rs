//! What is new, grown and fixed between two reports.
//!
//! Findings are bucketed by fingerprint and grouped by site. The sites of a bucket are then paired one to one, so a
//! second bug in a function that already had one is still new, however the lines have moved.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

use crate::fingerprint::stable_names;
use crate::site::Site;
use crate::{AccessType, Change, Detection, FailOn, Finding, LeakShare, Report};

/// The findings of one site, with their indices in the report.
struct Group<'a> {
    site: Site,
    members: Vec<(usize, &'a Finding)>,
}

enum Verdict {
    Known,
    New,
    Grown(LeakShare),
}

impl Report {
    /// Keeps only the findings and the growth that `baseline` lacks, or that exceed it by more than `tolerance` (0.1 is a tenth).
    /// Returns the baseline's findings that are gone.
    pub fn subtract(&mut self, baseline: &Report, tolerance: f64) -> Vec<Finding> {
        let mut verdicts: Vec<Verdict> = self.findings.iter().map(|_| Verdict::New).collect();
        let mut old_buckets = buckets(&baseline.findings);
        let mut gone = Vec::new();
        for (fingerprint, new_groups) in buckets(&self.findings) {
            let (pairs, unpaired) = pair(old_buckets.remove(&fingerprint).unwrap_or_default(), new_groups);
            gone.extend(unpaired);
            for (old, new) in pairs {
                judge(&old, &new, tolerance, &mut verdicts);
            }
        }
        let gone = gone.into_iter().chain(old_buckets.into_values().flatten());
        let mut fixed: Vec<Finding> = gone.flat_map(|group| group.members).map(|(_, old)| old.clone()).collect();
        fixed.sort_by_key(Finding::rank);

        for (finding, verdict) in std::mem::take(&mut self.findings).into_iter().zip(verdicts) {
            let (change, was) = match verdict {
                Verdict::Known => {
                    self.known = self.known.saturating_add(1);
                    continue;
                }
                Verdict::New => (Change::New, None),
                Verdict::Grown(was) => (Change::Grown, Some(was)),
            };
            self.findings.push(Finding { change: Some(change), was, ..finding });
        }
        self.subtract_growth(baseline, tolerance);
        fixed
    }

    /// Turns this report into its differences from `earlier`. Returns whether it is the worse of the two.
    pub fn diff(&mut self, earlier: &Report, tolerance: f64, fail_on_growth: bool) -> bool {
        self.notes.extend(self.ended_growth(earlier));
        self.fixed = self.subtract(earlier, tolerance);
        let saw_less = self.saw_less_than(earlier);
        if saw_less {
            self.notes.push("the later run was watched less fully than the earlier one, so it cannot pass".to_owned());
        }
        saw_less || self.has_fault(FailOn { stale: true, growth: fail_on_growth })
    }

    /// Whether this run saw less than `baseline` did, so that a quiet comparison would be false comfort.
    pub fn saw_less_than(&self, baseline: &Report) -> bool {
        let (now, before) = (self.coverage(), baseline.coverage());
        (now.watched == 0 && now.unwatched > 0)
            || now.unwatched > before.unwatched
            || now.unscanned > before.unscanned
            || self.losses.len() > baseline.losses.len()
    }
}

fn buckets(findings: &[Finding]) -> BTreeMap<String, Vec<Group<'_>>> {
    let mut sorted = BTreeMap::<String, BTreeMap<Vec<u64>, Group>>::new();
    for (index, finding) in findings.iter().enumerate() {
        let site = Site::of(&[finding.identifying_stack()]);
        let group = sorted.entry(finding.compute_fingerprint()).or_default().entry(site.positions.clone());
        group.or_insert_with(|| Group { site, members: Vec::new() }).members.push((index, finding));
    }
    sorted.into_iter().map(|(fingerprint, groups)| (fingerprint, groups.into_values().collect())).collect()
}

/// Returns the pairs, and the old groups left over. The surest evidence is used first; source order is the last.
fn pair<'o, 'n>(old: Vec<Group<'o>>, mut new: Vec<Group<'n>>) -> (Vec<(Group<'o>, Group<'n>)>, Vec<Group<'o>>) {
    let mut old: Vec<Option<Group>> = old.into_iter().map(Some).collect();
    let mut pairs = Vec::new();
    for (by_position, by_amount) in [(true, true), (false, true), (true, false), (false, false)] {
        let key = |group: &Group| (by_position.then(|| group.site.positions.clone()), by_amount.then(|| group.total()));
        let mut waiting = HashMap::<_, VecDeque<usize>>::new();
        for (index, group) in old.iter().enumerate() {
            group.iter().for_each(|group| waiting.entry(key(group)).or_default().push_back(index));
        }
        for group in std::mem::take(&mut new) {
            let fits = |old: &mut Group| by_position || old.site.may_have_moved_to(&group.site);
            let partner = waiting.get_mut(&key(&group)).and_then(|queue| {
                let partner = old[*queue.front()?].take_if(fits)?;
                queue.pop_front();
                Some(partner)
            });
            match partner {
                Some(partner) => pairs.push((partner, group)),
                None => new.push(group),
            }
        }
    }
    (pairs, old.into_iter().flatten().collect())
}

fn judge(old: &Group, new: &Group, tolerance: f64, verdicts: &mut [Verdict]) {
    let (old_accesses, new_accesses) = (old.accesses(), new.accesses());
    // Damage that was found afterwards may have been any write.
    let writer_was_unknown = old.findings().any(|finding| finding.stacks.at.is_empty());
    let is_known = |finding: &Finding| {
        let is_read = finding.access.as_ref().is_some_and(|access| access.kind == Some(AccessType::Read));
        let names = stable_names(&finding.stacks.at);
        names.is_empty()
            || (writer_was_unknown && !is_read)
            || old_accesses.get(&names).is_some_and(|sites| sites.len() >= new_accesses[&names].len())
    };
    let known =
        Group { site: new.site.clone(), members: new.members.iter().copied().filter(|m| is_known(m.1)).collect() };

    let ((count, bytes), (old_count, old_bytes)) = (known.total(), old.total());
    let exceeds = |now: u64, before: u64| now > before && now as f64 > before as f64 * (1.0 + tolerance);
    // How often a sampled error is seen is luck, not growth.
    let is_sampled = |f: &Finding| matches!(f.detected_by, Some(Detection::GuardPage | Detection::Watchpoint));
    let grown = match bytes {
        0 => exceeds(count, old_count) && !old.findings().chain(new.findings()).any(is_sampled),
        _ => exceeds(bytes, old_bytes),
    };
    for (index, _) in known.members {
        verdicts[index] = if grown { Verdict::Grown(LeakShare::new(old_count, old_bytes)) } else { Verdict::Known };
    }
}

impl Group<'_> {
    fn findings(&self) -> impl Iterator<Item = &Finding> {
        self.members.iter().map(|(_, finding)| *finding)
    }

    fn total(&self) -> (u64, u64) {
        let add =
            |(count, bytes): (u64, u64), f: &Finding| (count.saturating_add(f.count), bytes.saturating_add(f.bytes));
        self.findings().fold((0, 0), add)
    }

    /// The places of the faulty accesses, by the functions that made them.
    fn accesses(&self) -> HashMap<Vec<String>, BTreeSet<Vec<u64>>> {
        let mut accesses = HashMap::<_, BTreeSet<_>>::new();
        for at in self.findings().map(|finding| &finding.stacks.at) {
            accesses.entry(stable_names(at)).or_default().insert(Site::of(&[at]).positions);
        }
        accesses
    }
}
