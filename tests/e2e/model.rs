//! `heapwarden model`

use std::collections::BTreeSet;

use heapwarden_report::{Finding, Kind, Report};
use serde_json::Value;

use crate::cases::score;
use crate::harness::{HEAPWARDEN, Outcome, Program, Session};

fn processes(outcome: &Outcome) -> Vec<Value> {
    outcome.report().model.unwrap()["processes"].as_array().unwrap().clone()
}

#[test]
fn the_monitors_find_the_bugs() {
    score("cases/bugs.cpp", "model", "model", |_| true);
}

#[test]
fn correct_programs_are_clean() {
    score("cases/clean.cpp", "model", "model", |_| true);
}

#[test]
fn pesticide_and_check_agree_on_random_accesses() {
    let program = Program::build("programs/random_accesses.cpp");
    let verdicts = |words: &str, seed: u32| -> BTreeSet<(String, Kind, Option<u64>)> {
        let outcome = Session::new(words).args([&program.path]).args([seed.to_string()]).output();
        outcome.assert_code(0);
        let verdict = |finding: Finding| {
            let mut functions = finding.stacks.at.into_iter().filter_map(|frame| frame.function);
            let step = functions.find(|function| function.contains("step<")).unwrap_or_default();
            (step, finding.kind, finding.block.and_then(|block| block.size))
        };
        let mut report = outcome.report();
        report.unfold_related();
        report.findings.into_iter().map(verdict).collect()
    };
    let mut kinds = BTreeSet::new();
    for seed in 1..=8 {
        let (ours, checks) = (verdicts("model --design pesticide", seed), verdicts("check --uninit off", seed));
        let differences = (ours.difference(&checks).collect::<Vec<_>>(), checks.difference(&ours).collect::<Vec<_>>());
        assert_eq!(differences, (vec![], vec![]), "seed {seed}: only Pesticide's, and only check's");
        kinds.extend(ours.into_iter().map(|(_, kind, _)| kind));
    }
    assert_eq!(kinds.len(), 5, "the traces should have every kind of bad access and bad free: {kinds:?}");
}

#[test]
fn a_forked_child_goes_on_from_its_parents_heap() {
    let program = Program::build_with("cases/bugs.cpp", "-O2");
    let outcome = Session::new("model --design pesticide").case(&program, "write_past_in_a_forked_child").output();
    let (finding, report) = (outcome.only(Kind::Overflow), outcome.report());
    assert_eq!(finding.block.unwrap().size, Some(24));
    assert_eq!((processes(&outcome).len(), report.losses.len()), (2, 0));
}

#[test]
fn every_program_of_a_pipeline_is_modelled() {
    let outcome = Session::new("model --design pesticide").args(["sh", "-c", "seq 2000 | sort -r | tail -1"]).output();
    assert_eq!((outcome.stdout.as_str(), outcome.report().losses.len()), ("1\n", 0));
    assert!(processes(&outcome).iter().any(|process| process["program"] == "sort"));
    outcome.assert_says("model of sort");
}

#[test]
fn a_sweep_runs_the_program_once_and_a_window_is_never_called_clean() {
    let words = "model --design heapmon --sweep filter=on,off --skip 10k --limit 50k";
    let outcome = Session::new(words).args(["bash", "-c", "for i in {1..300}; do :; done; echo ran"]).output();
    assert_eq!(outcome.stdout, "ran\n");
    let process = &processes(&outcome)[0];
    assert_eq!((&process["skipped_accesses"], &process["accesses"]), (&10_000.into(), &50_000.into()));
    let filtered = |run: usize| process["runs"][run]["statistics"]["filtered_percent"].as_f64().unwrap();
    assert!(filtered(0) > 10.0 && filtered(1) == 0.0, "{process}");
    assert!(!outcome.report().fully_watched());
    outcome.assert_says("slowdown (estimate)");
}

#[test]
fn a_bad_setting_is_refused_before_the_program_runs() {
    for (flags, advice) in
        [("--set l3-size=1M", "--keys"), ("--sweep l2-ways=8,3", "try l2-size="), ("--halt", "check")]
    {
        let outcome = Session::new(&format!("model {flags}")).args(["echo", "ran"]).output();
        outcome.assert_code(2);
        outcome.assert_says(advice);
        assert_eq!(outcome.stdout, "");
    }
    assert!(Session::shell("heapwarden model --keys").output().stdout.contains("range-cache"));
}

#[test]
fn a_stored_report_shows_the_same_table() {
    let script = "heapwarden model --sweep threads=1,7 --json r.json -- true 2> live; heapwarden report r.json > stored
        grep % live > live-rows; grep % stored | cmp - live-rows && cat stored";
    let stdout = Session::shell(script).output().stdout;
    assert!(stdout.contains("threads=7") && stdout.contains("slowdown (estimate)"), "{stdout}");
}

#[test]
fn the_page_and_a_merged_report_have_the_busiest_processs_statistics() {
    let stored = |command: &[&str]| Session::new("model --design heapmon").args(command).output();
    let (idle, busy) = (stored(&["true"]), stored(&["seq", "2000"]));
    let render = |format: &str| {
        let files = [&idle, &busy].map(|outcome| outcome.folder.path().join("report.json"));
        Session::bare(HEAPWARDEN).args(["report", "--format", format]).args(files).output().stdout
    };
    let merged: Value = serde_json::from_str(&render("json")).unwrap();
    assert_eq!(merged["model"]["processes"], Value::from([processes(&busy), processes(&idle)].concat()));
    let rows = Vec::from_iter(busy.stderr.lines().filter(|line| line.contains('%') && !line.contains('\'')));
    assert!(rows.len() > 2, "{}", busy.stderr);
    for shown in ["text", "html"].map(render) {
        assert!(shown.contains("model of seq (process") && shown.contains("the busiest of 2"), "{shown}");
        assert!(rows.iter().all(|row| shown.contains(row)), "{rows:#?} in {shown}");
    }
}

#[test]
fn a_window_that_is_never_reached_is_stated() {
    Session::new("model --skip 1G").args(["true"]).output().assert_says("none was checked");
}

#[test]
fn a_process_that_outlives_the_first_is_modelled_to_its_end() {
    let program = Program::build_with("cases/bugs.cpp", "-O2");
    let script = r#"mkfifo go
        heapwarden model --design pesticide --json r.json -- sh -c '(read line < go; exec "$0" write_one_past 24) &' "$BUGS"
        echo > go
        for attempt in $(seq 600); do grep -q '"snapshot": *true' r.json || break; sleep 0.1; done
        cat r.json >&3"#;
    let outcome = Session::shell(&format!("exec 3>&1 1>&2\n{script}")).env("BUGS", &program.path).output();
    outcome.assert_says("findings come when they end");
    let report: Report = serde_json::from_str(&outcome.stdout).unwrap();
    assert!(report.findings.iter().any(|finding| finding.kind == Kind::Overflow), "{}", outcome.stdout);
    assert!(report.losses.is_empty(), "{:?}", report.losses);
}
