//! Staleness against the truth, and compaction.

use heapwarden_report::{Finding, Kind};

use crate::harness::{Outcome, Program, Session};

const SITES: usize = 24;
const EXIT_SECONDS: f64 = 0.003;

/// The number in `allocate<N>`.
fn site_number(finding: &Finding) -> Option<usize> {
    let function =
        finding.stacks.allocated.iter().find_map(|frame| frame.function.as_ref()?.split_once("allocate<"))?;
    function.1.split_once('>')?.0.parse().ok()
}

#[test]
fn no_block_is_ever_called_idle_for_longer_than_it_was() {
    let program = Program::build("programs/idle_times.cpp");
    for seed in 1..=4 {
        let arguments = [program.path.to_str().unwrap(), "random_schedule", &seed.to_string()];
        let outcome = Session::new("run -q --stale-after 100ms").args(arguments).output();
        outcome.assert_code(0);
        let times = |line: usize| {
            outcome.stdout.lines().nth(line).unwrap().split_whitespace().map(|time| time.parse::<f64>().unwrap())
        };
        // The blocks go on ageing while the program prints, which it times, and while it exits.
        let since_printed = times(SITES).next().unwrap() + EXIT_SECONDS;
        let report = outcome.report();
        let groups: Vec<_> =
            report.findings.iter().filter_map(|finding| Some((finding, site_number(finding)?))).collect();
        assert!(groups.len() >= 3, "seed {seed} found only {} stale sites", groups.len());
        for (finding, site) in groups {
            let reported = finding.idle_seconds.unwrap();
            let truly_idle = times(site).filter(|idle| idle + since_printed >= reported).count() as u64;
            assert!(
                finding.kind == Kind::Stale && finding.count <= truly_idle,
                "seed {seed}: {truly_idle} for {finding:?}"
            );
        }
    }
}

fn compacted(case: &str) -> Outcome {
    let outcome =
        Session::new("run --guard off --merge-pages").case(&Program::build("programs/fragments.cpp"), case).output();
    outcome.assert_code(0);
    assert!(outcome.report().aging.unwrap().compacted_bytes > Some(4 << 20), "{:?}", outcome.report().aging);
    outcome
}

#[test]
fn compaction_is_safe_with_threads() {
    compacted("while_threads_write_and_sleep").assert_clean();
}

#[test]
fn compaction_is_safe_with_fork() {
    compacted("across_every_kind_of_fork").assert_clean();
}

#[test]
fn merged_pages_can_be_used_again() {
    compacted("and_then_freed_and_used_again").assert_clean();
}

#[test]
fn merged_blocks_keep_their_canaries() {
    assert!(compacted("and_then_overflowed").only(Kind::Overflow).count > 15_000);
}
