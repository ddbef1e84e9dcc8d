//! Prometheus's text format.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use heapwarden_report::text::escape;
use heapwarden_report::{Finding, Frame, Kind, Report};

use crate::{VERSION, heap_bytes, program_name, shorten, sum};

/// Sites with a series of their own in one scrape, and over a whole run. The rest add up under "other".
const MAX_SITES: usize = 20;
const MAX_SITES_EVER: usize = 200;
const MAX_LABEL_CHARS: usize = 100;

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
        let suppressed = sum(report.suppressed.iter().map(|rule| rule.findings).chain([report.known]));
        family("suppressed_findings", "Findings hidden by suppressions or a baseline.", only(suppressed));
        family("losses", "Ways in which results were lost.", only(report.losses.len() as u64));
        family("gaps", "What was not watched, by cause.", gap_series(report));
        let taken = report.ended.map(|seconds| (String::new(), seconds));
        family("snapshot_timestamp_seconds", "When these figures were taken.", taken.into_iter().collect());
        out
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
