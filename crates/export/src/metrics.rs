//! Prometheus's text format.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use heapwarden_report::text::escape;
use heapwarden_report::{Finding, Frame, Kind, Part, Report};

use crate::{VERSION, heap_bytes, program_name, shorten, sum};

/// Sites with a series of their own in one scrape, and over a whole run. The rest add up under "other".
const MAX_SITES: usize = 20;
const MAX_SITES_EVER: usize = 200;
const MAX_LABEL_CHARS: usize = 100;

const GROWTH_FAMILIES: [(&str, &str); 4] = [
    ("growth_bytes", "What each cause of growth holds."),
    ("growth_objects", "Its blocks, mappings, threads or descriptors."),
    ("growth_bytes_per_second", "How fast it grows, in wall time."),
    ("growth_objects_per_second", "How fast they multiply, in wall time."),
];

type Series = (String, f64);

/// Renders successive snapshots of one run, with a bounded set of label values.
#[derive(Default)]
pub struct Metrics {
    /// The function label of each fingerprint that has had a series.
    sites: HashMap<String, String>,
}

impl Metrics {
    pub fn render(&mut self, report: &Report) -> String {
        let mut out = String::new();
        let mut family = |name: &str, help: &str, series: Vec<Series>| {
            let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
            out += &format!("# HELP heapwarden_{name} {help}\n# TYPE heapwarden_{name} {kind}\n");
            out.extend(series.iter().map(|(labels, value)| format!("heapwarden_{name}{labels} {value}\n")));
        };
        let only = |value: u64| vec![series(&[], value)];
        let total = |kind: &Kind, amount: fn(&Finding) -> u64| {
            sum(report.findings.iter().filter(|finding| finding.kind == *kind).map(amount))
        };
        let coverage = report.coverage();

        let (mode, program) = (report.mode.as_deref().unwrap_or_default(), program_name(report).unwrap_or_default());
        let info = series(&[("version", VERSION), ("mode", mode), ("program", program)], 1);
        family("info", "What is watched, and by which version.", vec![info]);
        let processes = [("watched", coverage.watched), ("unwatched", coverage.unwatched)];
        let processes = processes.map(|(state, count)| series(&[("state", state)], count));
        family("processes", "Processes of this run so far.", processes.into());
        let errors = Kind::ALL.into_iter().filter(|kind| !kind.is_waste());
        let errors = errors.map(|kind| series(&[("kind", kind.name())], total(&kind, |finding| finding.count)));
        family("errors_total", "Occurrences of heap errors.", errors.collect());
        family("heap_bytes", "Heap memory in use.", only(heap_bytes(report)));
        // Before a scan, zero would be a claim that we cannot make.
        if coverage.scanned > 0 || total(&Kind::Leak, |finding| finding.count) > 0 {
            family("leaked_bytes", "Unreachable heap memory.", only(total(&Kind::Leak, |finding| finding.bytes)));
            family("leaked_blocks", "Unreachable heap blocks.", only(total(&Kind::Leak, |finding| finding.count)));
        }
        if report.looked_for_stale() || total(&Kind::Stale, |finding| finding.count) > 0 {
            family("stale_bytes", "Reachable but unused memory.", only(total(&Kind::Stale, |finding| finding.bytes)));
            family("stale_blocks", "Reachable but unused blocks.", only(total(&Kind::Stale, |finding| finding.count)));
        }
        family("site_bytes", "Leaked or stale memory of the largest sites.", self.site_series(report));
        family("resident_bytes", "Resident memory of the watched processes, by part.", resident_series(report));
        let causes = self.growth_series(report);
        for (index, (name, help)) in GROWTH_FAMILIES.into_iter().enumerate() {
            family(name, help, causes.iter().map(|(labels, values)| (labels.clone(), values[index])).collect());
        }
        let left = report.memory.iter().filter_map(|memory| memory.limit.as_ref()?.seconds_left).reduce(f64::min);
        let left = left.map(|seconds| (String::new(), seconds)).into_iter().collect();
        family("memory_limit_seconds", "Time until the cgroup's limit is reached, at the present growth.", left);
        let suppressed = sum(report.suppressed.iter().map(|rule| rule.findings).chain([report.known]));
        family("suppressed_findings", "Findings hidden by suppressions or a baseline.", only(suppressed));
        family("losses", "Ways in which results were lost.", only(report.losses.len() as u64));
        family("gaps", "What was not watched, by cause.", gap_series(report));
        let taken = report.ended.map(|seconds| (String::new(), seconds));
        family("snapshot_timestamp_seconds", "When these figures were taken.", taken.into_iter().collect());
        out
    }

    /// The labels of each cause, with its value in each of [`GROWTH_FAMILIES`].
    fn growth_series(&mut self, report: &Report) -> BTreeMap<String, [f64; 4]> {
        let mut causes = BTreeMap::<_, [f64; 4]>::new();
        for (rank, growth) in report.growth.iter().enumerate() {
            let fingerprint = growth.compute_fingerprint();
            let has_room =
                rank < MAX_SITES && (self.sites.len() < MAX_SITES_EVER || self.sites.contains_key(&fingerprint));
            let function = || growth.culprit().map_or("unknown".to_owned(), Frame::name);
            let (fingerprint, function) = match has_room {
                true => (fingerprint.as_str(), self.sites.entry(fingerprint.clone()).or_insert_with(function).as_str()),
                false => ("other", "other"),
            };
            let (labels, _) =
                series(&[("what", growth.what.name()), ("fingerprint", fingerprint), ("function", function)], 0);
            let values = [growth.bytes as f64, growth.count as f64, growth.bytes_per_second, growth.count_per_second];
            causes.entry(labels).or_default().iter_mut().zip(values).for_each(|(total, value)| *total += value);
        }
        causes
    }

    fn site_series(&mut self, report: &Report) -> Vec<Series> {
        let mut sites = BTreeMap::new();
        for finding in report.findings.iter().filter(|finding| finding.kind.is_waste()) {
            let (bytes, _) = sites.entry(finding.compute_fingerprint()).or_insert((0, finding));
            *bytes = finding.bytes.saturating_add(*bytes);
        }
        let mut sites = Vec::from_iter(sites);
        sites.sort_by_key(|(_, (bytes, _))| Reverse(*bytes));

        let (mut named, mut others) = (Vec::new(), BTreeMap::new());
        for (fingerprint, (bytes, finding)) in sites {
            let kind = finding.kind.name();
            if named.len() < MAX_SITES && (self.sites.len() < MAX_SITES_EVER || self.sites.contains_key(&fingerprint)) {
                let function = || finding.stacks.culprit().map_or("unknown".to_owned(), Frame::name);
                let function = self.sites.entry(fingerprint.clone()).or_insert_with(function);
                named.push(series(&[("kind", kind), ("fingerprint", &fingerprint), ("function", function)], bytes));
            } else {
                others.entry(kind).and_modify(|total| *total = bytes.saturating_add(*total)).or_insert(bytes);
            }
        }
        let other = |(kind, bytes)| series(&[("kind", kind), ("fingerprint", "other"), ("function", "other")], bytes);
        named.into_iter().chain(others.into_iter().map(other)).collect()
    }
}

fn resident_series(report: &Report) -> Vec<Series> {
    let total = |part: Part| sum(report.memory.iter().filter_map(|memory| memory.parts.get(part.name()).copied()));
    let parts = Part::ALL.into_iter().filter(|_| !report.memory.is_empty());
    parts.map(|part| series(&[("part", part.name())], total(part))).collect()
}

fn gap_series(report: &Report) -> Vec<Series> {
    let mut counts = BTreeMap::<_, u64>::new();
    for gap in report.gap_list() {
        let total = counts.entry((gap.effect, gap.cause)).or_default();
        *total = total.saturating_add(gap.count.unwrap_or(1));
    }
    counts
        .iter()
        .map(|((effect, cause), &count)| series(&[("cause", cause), ("effect", effect.name())], count))
        .collect()
}

fn series(labels: &[(&str, &str)], value: u64) -> Series {
    let quote = |text: &str| shorten(&escape(text), MAX_LABEL_CHARS).replace('\\', r"\\").replace('"', "\\\"");
    let pairs: Vec<String> = labels.iter().map(|(name, text)| format!("{name}=\"{}\"", quote(text))).collect();
    (if pairs.is_empty() { String::new() } else { format!("{{{}}}", pairs.join(",")) }, value as f64)
}
