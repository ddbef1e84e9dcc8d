use heapwarden_report::{Merger, Report};

use crate::{in_build, leak, overflow, report, unwatched};

fn merge(reports: impl IntoIterator<Item = Report>) -> Report {
    let mut merger = Merger::default();
    reports.into_iter().for_each(|report| merger.add(report));
    merger.finish()
}

fn amounts(report: &Report) -> Vec<(u64, u64)> {
    report.findings.iter().map(|finding| (finding.bytes, finding.reports.unwrap())).collect()
}

#[test]
fn many_hosts_and_builds_fold_into_the_distinct_findings() {
    let merged = merge((0..300).map(|n| {
        let at = |line: u32, bytes| in_build(&format!("{:02x}", n % 3), leak(&format!("f:{}", line + n % 3), bytes));
        Report { host: Some(format!("web{n}")), ..report([at(20, 1), at(10, 100)]) }
    }));
    assert_eq!(amounts(&merged), [(30_000, 300), (300, 300)]);
    assert_eq!((merged.findings[0].hosts.len(), &merged.host), (16, &None));
    assert!(merged.fully_watched() && merged.processes.is_empty());
    assert_eq!(merged.coverage().watched, 300);
}

#[test]
fn sites_of_one_build_stay_apart_even_where_lines_of_builds_coincide() {
    let one = |build, frames, bytes| in_build(build, leak(frames, bytes));
    let merged = merge([report([one("aa", "f:10", 100)]), report([one("aa", "f:20", 1)])]);
    assert_eq!(amounts(&merged), [(100, 1), (1, 1)]);
    // Everything has moved down by ten lines, so the first site is where the second was.
    let (old, new) = ([one("aa", "f:10", 100), one("aa", "f:20", 1)], [one("bb", "f:20", 100), one("bb", "f:30", 1)]);
    assert_eq!(amounts(&merge([report(old), report(new)])), [(200, 2), (2, 2)]);
}

#[test]
fn different_accesses_to_one_block_stay_apart() {
    let merged = merge(["fill:5", "trim:9", "fill:5"].map(|at| report([overflow(at, "make:1")])));
    assert_eq!(merged.findings.iter().map(|finding| finding.count).collect::<Vec<_>>(), [2, 1]);
}

#[test]
fn merging_in_stages_gives_the_same_totals_and_keeps_the_gaps() {
    let parts = || [report([leak("f:1", 5), leak("g:1", u64::MAX)]), unwatched(), report([leak("g:1", 9)])];
    let staged = merge([merge(parts()), merge(parts())]);
    assert_eq!(staged, merge(parts().into_iter().chain(parts())));
    assert_eq!(amounts(&staged), [(u64::MAX, 4), (10, 2)]);
    assert_eq!((staged.coverage().unwatched, staged.gaps().len(), staged.fully_watched()), (2, 1, false));
}
