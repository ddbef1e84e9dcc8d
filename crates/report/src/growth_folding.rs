//! Growth across processes, reports and baselines.

use std::collections::HashMap;

use crate::fingerprint::stable_names;
use crate::site::Site;
use crate::{Change, Finding, Growth, Kind, LeakShare, Report, Usage, growth_words, stable_hash};

const MAX_PIDS: usize = 32;

impl Growth {
    /// A hash of what grows and of function names: no line, path, size or address.
    pub fn compute_fingerprint(&self) -> String {
        let names = stable_names(self.cause_stack());
        format!(
            "{:016x}",
            stable_hash(["growth", self.what.name()].into_iter().chain(names.iter().map(String::as_str)))
        )
    }

    /// The finding that it would be, for what is written to match findings.
    pub fn as_finding(&self) -> Finding {
        let (pid, count, bytes, stacks) = (self.pid, self.count, self.bytes, self.stacks.clone());
        let direct = (self.usage == Usage::Lost).then(|| LeakShare::new(count, bytes));
        let kind = if direct.is_some() { Kind::Leak } else { Kind::Stale };
        Finding { pid, count, bytes, direct, stacks, ..Finding::new(kind) }
    }

    /// Amounts and rates add up. The details are those of the faster.
    fn absorb(&mut self, mut other: Self) {
        if other.bytes_per_second > self.bytes_per_second {
            std::mem::swap(self, &mut other);
        }
        self.bytes = self.bytes.saturating_add(other.bytes);
        self.count = self.count.saturating_add(other.count);
        self.bytes_per_second += other.bytes_per_second;
        self.count_per_second += other.count_per_second;
        self.reports = self.reports.zip(other.reports).map(|(ours, theirs)| ours.saturating_add(theirs));
        self.pids.extend(self.pid.into_iter().chain(other.pid).chain(other.pids));
        self.pids.sort_unstable();
        self.pids.dedup();
        self.pids.truncate(if self.pids.len() > 1 && self.reports.is_none() { MAX_PIDS } else { 0 });
    }
}

impl Report {
    /// Makes one entry of each cause, however many processes have it, and puts the fastest first.
    pub(crate) fn fold_growth(&mut self) {
        let mut positions = HashMap::new();
        for mut growth in std::mem::take(&mut self.growth) {
            growth.fingerprint = Some(growth.compute_fingerprint());
            let key = (growth.fingerprint.clone(), Site::of(&[growth.cause_stack()]).positions);
            let position = *positions.entry(key).or_insert(self.growth.len());
            match self.growth.get_mut(position) {
                Some(same) => same.absorb(growth),
                None => self.growth.push(growth),
            }
        }
        let speed = |growth: &Growth| (growth.bytes_per_second, growth.count_per_second);
        self.growth.sort_by(|a, b| speed(b).0.total_cmp(&speed(a).0).then(speed(b).1.total_cmp(&speed(a).1)));
    }

    /// Keeps only the growth that `baseline` lacks, or that has come further than there by more than `tolerance`.
    pub(crate) fn subtract_growth(&mut self, baseline: &Report, tolerance: f64) {
        let mut earlier = HashMap::<_, Vec<&Growth>>::new();
        baseline.growth.iter().rev().for_each(|old| earlier.entry(old.compute_fingerprint()).or_default().push(old));
        let before = self.growth.len();
        self.growth.retain_mut(|growth| {
            let old = earlier.get_mut(&growth.compute_fingerprint()).and_then(Vec::pop);
            growth.change = Some(if old.is_some() { Change::Grown } else { Change::New });
            growth.was = old.map(|old| LeakShare::new(old.count, old.bytes));
            old.is_none_or(|old| growth.amount() as f64 > old.amount() as f64 * (1.0 + tolerance))
        });
        self.known = self.known.saturating_add((before - self.growth.len()) as u64);
    }

    /// A note for each cause that grew in `earlier` and does not here.
    pub(crate) fn ended_growth(&self, earlier: &Report) -> Vec<String> {
        let now: Vec<String> = self.growth.iter().map(Growth::compute_fingerprint).collect();
        let ended = earlier.growth.iter().filter(|old| !now.contains(&old.compute_fingerprint()));
        ended.map(|old| format!("not seen growing any more: {}", growth_words::one_line(old))).collect()
    }
}
