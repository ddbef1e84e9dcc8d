//! Watching through variables alone, as under systemd or in a container.

use std::fs;
use std::path::Path;

use heapwarden_report::{Kind, Report};

use crate::harness::{Program, Session, eventually, machine_lacks};
use crate::leaks::ask;

/// The finished reports in `directory`, once its monitors have all left.
fn reports(directory: &Path) -> Vec<Report> {
    eventually("the monitor has finished", || {
        let paths = fs::read_dir(directory).ok()?.map(|entry| entry.unwrap().path());
        let reports: Option<Vec<Report>> =
            paths.map(|path| Report::load(&path).ok().filter(|report| !report.snapshot)).collect();
        reports.filter(|reports| !reports.is_empty())
    })
}

#[test]
fn the_variables_give_a_report_in_the_directory_and_answer_leaks() {
    let program = Program::build("programs/sessions.c");
    let script = r#"heapwarden env --dir 'the reports' --frames 1 > file; mapfile -t variables < file; exec env -i "${variables[@]}" "$@""#;
    let running = Session::shell(script).case(&program, "lose_then_wait").spawn();
    assert_eq!(ask(running.await_ready()).only(Kind::Leak).count, 100);
    let outcome = running.finish();
    assert_eq!((outcome.status.code(), outcome.stderr.as_str()), (Some(0), ""));
    let [report] = &reports(&outcome.folder.path().join("the reports"))[..] else { panic!("not one report") };
    assert!(report.fully_watched() && report.command[1] == "lose_then_wait", "{report:#?}");
    program.assert_in(&report.findings[0].stacks.allocated, "lost");
    assert_eq!(report.findings[0].stacks.allocated.len(), 1);
}

#[test]
fn flags_for_the_monitor_reach_it() {
    let program = Program::build("programs/sessions.c");
    let script = r#"eval "$(heapwarden env --format shell --guard off --guard-site 'make_*')"; exec "$@""#;
    let outcome = Session::shell(script).case(&program, "late_read_after_free").output();
    let report = reports(&outcome.folder.path().join("heapwarden-reports")).remove(0);
    program.assert_in(&report.findings[0].stacks.at, "late read");
}

#[test]
fn programs_that_start_together_or_in_turn_are_each_reported_once() {
    let program = Program::build("programs/sessions.c");
    let script = r#"variables=$(heapwarden env --dir out)
        for i in 1 2 3 4 5; do env $variables "$@" & done; wait; for i in 1 2 3 4 5; do env $variables "$@"; done"#;
    let outcome = Session::shell(script).case(&program, "free_twice").output();
    let count = || {
        reports(&outcome.folder.path().join("out"))
            .iter()
            .flat_map(|report| &report.findings)
            .map(|finding| finding.count)
            .sum::<u64>()
    };
    eventually("all ten are reported", || (count() == 10).then_some(()));
}

#[test]
fn a_containers_first_process_waits_for_its_report() {
    let container = "unshare --user --map-root-user --pid --fork --mount-proc --ipc";
    if !Session::shell(&format!("{container} true")).output().status.success() {
        return machine_lacks("user namespaces");
    }
    let program = Program::build("programs/sessions.c");
    let outcome =
        Session::shell(&format!(r#"{container} env $(heapwarden env --dir out) "$@"; cp out/*.json report.json"#));
    let outcome = outcome.case(&program, "lose").output();
    outcome.only(Kind::Leak);
    assert!(outcome.report().fully_watched(), "{:?}", outcome.report().gaps());

    let inside = Session::shell(&format!(r#"{container} heapwarden run --json report.json -- "$@""#))
        .case(&program, "lose")
        .output();
    inside.only(Kind::Leak);
    let outside =
        Session::new("run").args(container.trim_end_matches(" --ipc").split(' ')).case(&program, "free_twice").output();
    assert!(outside.report().findings.iter().any(|finding| finding.kind == Kind::DoubleFree), "{}", outside.stderr);
    assert!(outside.report().processes.iter().all(|process| process.watched), "{}", outside.stderr);
}
