//! Every way of not watching reaches every output.

mod provoke;
mod stand_in;

use std::fs;

use heapwarden_export::metrics::Metrics;
use heapwarden_report::{Effect, Gap, Kind, Meaning, Merger, Report};
use provoke::{provoke, shell};

use crate::harness::{Outcome, Program, Session, source_path};

fn assert_stated(gap: Gap, outcome: &Outcome) {
    let (name, Meaning { effect, fails_run, .. }, report) = (gap.name(), Meaning::of(gap), outcome.report());
    let last_line = outcome.stderr.lines().last().unwrap_or_default();
    assert!(last_line.split([' ', ',', ';']).any(|word| word == name), "{name}: {}", outcome.stderr);
    assert!(effect == Effect::Limited || !last_line.starts_with("heapwarden: no findings"), "{name}: {last_line}");
    if report.findings.is_empty() {
        assert_eq!(outcome.status.code(), Some(if fails_run { 7 } else { 0 }), "{name}: {}", outcome.stderr);
    }
    let mut merger = Merger::default();
    [report.clone(), report.clone()].into_iter().for_each(|report| merger.add(report));
    for report in [report, merger.finish()] {
        assert!(report.has_gap(gap) && report.scope().contains(name), "{name}: {:#?}", report.recorded_gaps);
        let series = format!("heapwarden_gaps{{cause=\"{name}\",effect=\"{}\"}} ", effect.name());
        let metrics = Metrics::default().render(&report);
        assert!(metrics.contains(&series) && !metrics.contains(&format!("{series}0")), "{name}: {metrics}");
    }
}

#[test]
fn every_gap_is_in_the_last_line_the_status_the_json_and_the_metrics() {
    // Most of the time goes on waiting. The scope fails if any gap did, after each has had its say.
    for gaps in Gap::ALL.chunks(8) {
        std::thread::scope(|scope| {
            for &gap in gaps {
                let check = move || provoke(gap).inspect(|outcome| assert_stated(gap, outcome));
                std::thread::Builder::new().name(gap.name().into()).spawn_scoped(scope, check).unwrap();
            }
        });
    }
}

#[test]
fn the_manual_has_a_row_for_each_gap_and_no_other() {
    let manual = fs::read_to_string(source_path("../docs/gaps.md")).unwrap();
    let rows = manual.split_once("## Causes").unwrap().1.lines().filter(|line| line.starts_with("| `"));
    let rows: Vec<_> = rows.map(|row| row.split(" | ").take(3).collect::<Vec<_>>().join(" | ")).collect();
    let row = |&gap: &Gap| {
        let Meaning { effect, fails_run, .. } = Meaning::of(gap);
        format!("| `{}` | {} | {}", gap.name(), effect.name(), if fails_run { "yes" } else { "no" })
    };
    assert_eq!(rows, Gap::ALL.iter().map(row).collect::<Vec<_>>());
}

#[test]
fn quiet_states_a_scan_that_failed_but_not_one_that_was_never_tried() {
    for (flags, code) in [("", 0), ("--error-exitcode 9", 9)] {
        let failed = shell(&format!("heapwarden run -q {flags} $P no_descriptors 0"));
        failed.assert_code(code);
        failed.assert_says("was not scanned for leaks: it could not open /proc/self");
    }
    let killed = shell(r#"watch run -q sh -c "exec 2>/dev/null; sh -c 'kill -9 \$\$'; true""#);
    assert_eq!((killed.status.code(), killed.stderr.as_str()), (Some(0), ""));
}

#[test]
fn the_child_of_a_raw_fork_reports_its_errors_in_its_own_name() {
    let report = shell("watch run $P a_raw_fork 3").report();
    let child = report.processes.iter().find(|process| !process.leak_scan).unwrap().pid;
    assert!(report.findings.iter().any(|finding| finding.pid == Some(child) || finding.pids.contains(&child)));
    assert_eq!(report.findings.iter().map(|finding| finding.count).sum::<u64>(), 6);
}

#[test]
fn a_program_that_is_started_through_syscall_is_expected_like_any_other() {
    assert!(shell("watch run $P a_raw_exec_after_vfork 0").report().has_gap(Gap::EnvironmentCleared));
}

#[test]
fn the_fatal_error_is_described_after_any_number_of_others() {
    let program = Program::build("programs/gaps.cpp");
    let report = Session::new("run -q --frames 16").case(&program, "crash_after_many_errors").output().report();
    let fatal = report.findings.iter().find(|finding| finding.kind == Kind::WildAccess).unwrap();
    program.assert_in(&fatal.stacks.at, "fatal");
    // On a busy machine the monitor may fall behind, which costs only the earlier errors.
    assert!(fatal.count == 1 && (report.findings.len() == 1024 || report.has_gap(Gap::MessagesDropped)));
    assert!(report.has_gap(Gap::TooManyErrors) && report.has_gap(Gap::Crashed), "{:?}", report.gaps());
}

#[test]
fn sampling_goes_on_after_long_lived_blocks_have_had_their_share() {
    let program = Program::build("programs/gaps.cpp");
    let session = Session::new("run --guard-rate 500 --seed 1");
    let outcome = session.case(&program, "late_read_after_long_lived_blocks").output();
    program.assert_in(&outcome.only(Kind::UseAfterFree).stacks.at, "late read");
}

#[test]
fn a_snapshot_has_the_processes_that_were_not_watched() {
    let (program, fixed) = (Program::build("programs/gaps.cpp"), Program::build_with("programs/sessions.c", "-static"));
    let script = r#""$0" nothing 1; exec "$1" waits 0"#;
    let running = Session::new("run").args(["sh", "-c", script]).args([&fixed.path, &program.path]).spawn();
    running.await_ready();
    running.await_report(|report| report.has_gap(Gap::StaticProgram));
    let asked = shell(&format!("heapwarden leaks {} --json report.json", running.pid()));
    asked.assert_code(0);
    assert!(asked.stdout.contains("1 process not watched; gaps: static-program"), "{}", asked.stdout);
    assert!(Metrics::default().render(&asked.report()).contains("heapwarden_processes{state=\"unwatched\"} 1\n"));
    running.finish();
}

#[test]
fn stale_memory_has_no_metric_when_it_was_not_looked_for() {
    for (flags, looked) in [("", true), ("--stale-after 0", false), ("--disable page-aging", false)] {
        let report = shell(&format!("watch run {flags} true")).report();
        assert_eq!(Metrics::default().render(&report).contains("heapwarden_stale_bytes 0"), looked, "{flags}");
    }
}

#[test]
fn a_report_without_the_list_keeps_its_last_line_alone_and_merged() {
    let old = Report::load(&source_path("reports/format-1.json")).unwrap();
    let missed = "1 process not watched; 1 process not scanned for leaks; some results were lost";
    assert!(old.scope().ends_with(missed) && old.has_failing_gap(), "{}", old.scope());
    let mut merger = Merger::default();
    [old.clone(), shell("watch run --guard off true").report()].into_iter().for_each(|report| merger.add(report));
    let merged = merger.finish();
    assert!(merged.scope().ends_with(&format!("{missed}; gaps: guards-off")), "{}", merged.scope());
    assert_eq!((merged.gaps(), merged.losses.len()), (old.gaps(), 1));
}
