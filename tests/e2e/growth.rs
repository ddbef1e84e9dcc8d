//! Why is it growing? Growth takes some ten seconds to show, so each test has several services wait side by side.

use std::thread;
use std::time::Duration;

use heapwarden_export::metrics::Metrics;
use heapwarden_report::{Growth, Report};

use crate::harness::{HEAPWARDEN, Outcome, Program, Running, Session, have, send_signal, source_path};
use crate::leaks::ask;

/// For each of 50 requests a second.
const SIZE: f64 = 2000.0;
const LONG_ENOUGH: Duration = Duration::from_secs(11);

fn services() -> Program {
    Program::build_with("programs/services.cpp", "-O1")
}

fn start(words: &str, program: &Program, name: &str) -> (Running, i32) {
    let running = Session::new(words).args([&program.path]).args([name, &SIZE.to_string()]).spawn();
    let pid = running.await_ready();
    (running, pid)
}

fn is_guilty(program: &Program, name: &str, growth: &Growth) -> bool {
    program.has_line(&growth.stacks.allocated, program.line(&format!("{name} guilty")))
}

/// Asks once a second until the answer is as wanted. What it then is says more than that it never was.
pub fn answer_when(pid: i32, wanted: impl Fn(&Report) -> bool) -> Outcome {
    thread::sleep(LONG_ENOUGH);
    for _ in 0..30 {
        match ask(pid) {
            answer if wanted(&answer.report()) => return answer,
            _ => thread::sleep(Duration::from_secs(1)),
        }
    }
    ask(pid)
}

fn assert_service(program: &Program, name: &str, what: &str, usage: Option<&str>) {
    let (running, pid) = start("run", program, name);
    let is_right = |report: &Report| match &report.growth[..] {
        [] => what == "nothing",
        [only] => {
            let has_rate = only.what.is_counted() || (0.6..1.6).contains(&(only.bytes_per_second / SIZE / 50.0));
            let has_use = usage.is_none_or(|usage| only.usage.name() == usage);
            only.what.name() == what && has_rate && has_use && is_guilty(program, name, only)
        }
        _ => false,
    };
    let answer = answer_when(pid, is_right);
    let report = answer.report();
    assert!(is_right(&report), "{}", answer.stdout);
    let memory = &report.memory[0];
    assert_eq!(memory.parts.values().sum::<u64>(), memory.resident);
    assert!(memory.parts["heap_in_use"] > 4_000_000 && memory.parts["unknown"] < memory.resident / 10, "{memory:?}");
    assert!(name != "sessions" || answer.stdout.contains("never_erased`"), "{}", answer.stdout);
    running.finish().assert_code(0);
}

#[test]
fn each_service_gets_one_row_or_none() {
    let program = &services();
    let lines: Vec<&str> = program.text.lines().collect();
    let cases = lines
        .windows(2)
        .filter_map(|pair| Some((pair[0].strip_prefix("// ")?, pair[1].strip_prefix("CASE(")?.split_once(')')?.0)));
    assert_eq!(cases.clone().count(), 11);
    thread::scope(|scope| {
        for (header, name) in cases {
            let (what, usage) = header.split_once(' ').map_or((header, None), |(what, usage)| (what, Some(usage)));
            let check = move || assert_service(program, name, what, usage);
            thread::Builder::new().name(name.into()).spawn_scoped(scope, check).unwrap();
        }
    });
}

#[test]
fn descriptors_that_no_call_of_ours_saw_are_counted_all_the_same() {
    let (running, pid) = start("run", &services(), "descriptors_by_system_call");
    let is_right = |report: &Report| matches!(&report.growth[..], [only] if only.what.name() == "descriptor" && (3.0..8.0).contains(&only.count_per_second));
    let answer = answer_when(pid, is_right);
    assert!(is_right(&answer.report()), "{}", answer.stdout);
    running.finish().assert_code(0);
}

#[test]
fn a_masters_answer_has_the_growth_of_its_workers_and_only_its_own_findings() {
    let program = &services();
    let (running, pid) = start("run", program, "workers");
    let is_right = |report: &Report| matches!(&report.growth[..], [only] if only.pids.len() == 2 && only.usage.name() == "lost" && is_guilty(program, "workers", only));
    let answer = answer_when(pid, is_right);
    let report = answer.report();
    assert!(is_right(&report) && answer.stdout.contains("started are growing"), "{}", answer.stdout);
    assert_eq!((report.memory[0].pid, report.processes.len(), report.findings.len()), (pid as u32, 1, 0));
    assert_eq!(ask(report.growth[0].pids[0] as i32).report().memory.len(), 1);
    running.finish().assert_code(0);
}

#[test]
fn a_stack_that_grows_goes_on_by_frame_pointers() {
    let program = &Program::build("programs/generated.c");
    let (running, pid) = start("run", program, "");
    let is_right = |report: &Report| report.growth.first().is_some_and(|first| is_guilty(program, "outermost", first));
    let answer = answer_when(pid, is_right);
    assert!(is_right(&answer.report()), "{}", answer.stdout);
    running.finish().assert_code(0);
}

#[test]
fn growth_is_in_the_report_however_the_run_ends() {
    let program = &services();
    let ended = |words, name, kill: bool| {
        let (running, pid) = start(words, program, name);
        let has_it = |report: &Report| report.growth.first().is_some_and(|first| is_guilty(program, name, first));
        // Nobody asks: this is what would be left if the monitor were killed too.
        assert!(running.await_report(has_it).interim);
        if kill {
            send_signal(pid, libc::SIGKILL);
        }
        let outcome = running.finish();
        assert!(has_it(&outcome.report()) && outcome.report().growth.len() == 1, "{}", outcome.stderr);
        outcome.assert_says("MiB an hour");
        outcome
    };
    thread::scope(|scope| {
        scope.spawn(|| ended("run", "sessions", true).assert_says("; next: heapwarden run --every 1m -- "));
        scope.spawn(|| ended("run -q --fail-on-growth", "freed_as_main_returns", false).assert_code(1));
        #[cfg(feature = "check")]
        scope.spawn(|| ended("check", "sessions", false).assert_code(0));
        scope.spawn(|| assert_in_every_output(ended("run", "reaper", false)));
        scope.spawn(|| assert_peak_is_named(program));
    });
}

fn assert_in_every_output(outcome: Outcome) {
    outcome.assert_code(0);
    let metrics = Metrics::default().render(&outcome.report());
    assert!(metrics.contains("heapwarden_growth_bytes_per_second{what=\"heap\""), "{metrics}");
    let (grown, flat) = (outcome.folder.path().join("report.json"), source_path("reports/format-1.json"));
    let flat_run = Session::new("run").args(["true"]).output();
    let flat_run = flat_run.folder.path().join("report.json");
    let run =
        |words: &str, files: &[&std::path::Path]| Session::bare(HEAPWARDEN).args(words.split(' ')).args(files).output();
    let page = run("report --format html", &[&grown]).stdout;
    assert!(page.contains("<svg class=\"plot\"") && page.contains("entries.push_back(filled(n))"), "{page}");
    if have("go") {
        let script = r#"heapwarden report --format pprof "$1" > heap.pb.gz; go tool pprof -top -unit B heap.pb.gz"#;
        let top = Session::shell(script).args([&grown]).output().stdout;
        let total = format!("of {}B total", (outcome.report().growth[0].bytes_per_second * 3600.0) as u64);
        assert!(["Type: hourly_growth_space", &total, "reaper"].iter().all(|part| top.contains(part)), "{top}");
    }
    assert!(run("report", &[&grown, &flat]).stdout.contains("1. +"));
    run("report --fail-on-growth", &[&grown]).assert_code(1);
    run("diff", &[&flat_run, &grown]).assert_code(0);
    run("diff --fail-on-growth", &[&flat_run, &grown]).assert_code(1);
    run("diff --fail-on-growth", &[&grown, &grown]).assert_code(0);
    assert!(run("diff", &[&grown, &flat_run]).stdout.contains("not seen growing any more"));
}

fn assert_peak_is_named(program: &Program) {
    let (running, _) = start("run", program, "spike");
    running.await_stdout("calm");
    let outcome = running.finish();
    let report = outcome.report();
    let holder = &report.memory[0].peak.as_ref().unwrap().holders[0];
    program.assert_in(&holder.allocated, "spike guilty");
    assert!(holder.bytes > 50_000_000 && report.growth.is_empty(), "{}", outcome.stderr);
    assert!(report.processes[0].peak_bytes >= Some(holder.bytes) && report.processes[0].allocations > Some(30_000));
    outcome.assert_says("its peak was");
}

#[test]
fn watching_into_a_pipe_prints_no_progress_or_control_codes() {
    let (running, pid) = start("run", &services(), "tidy");
    let watching = Session::bare(HEAPWARDEN).args(["leaks", &pid.to_string(), "--watch", "--every", "100ms"]).spawn();
    watching.await_stdout("--watch\n");
    running.finish().assert_code(0);
    let watched = watching.finish();
    assert!(watched.stdout.contains("too early") && !watched.stdout.contains('\x1b'), "{}", watched.stdout);
    assert_eq!(watched.stderr, "");
}

#[test]
fn the_last_line_names_what_shows_an_interpreters_objects() {
    if !have("python3") {
        return;
    }
    let last_line = |variable| {
        let outcome = Session::new("run").args(["/usr/bin/python3", "-Sc", "0"]).env("PYTHONMALLOC", variable).output();
        outcome.stderr.lines().last().unwrap().to_owned()
    };
    let (hidden, shown) = (last_line("pymalloc"), last_line("malloc"));
    assert!(
        hidden.contains("cannot see into Python's pools")
            && hidden.contains("next: PYTHONMALLOC=malloc heapwarden run --"),
        "{hidden}"
    );
    assert!(!shown.contains("pools") && shown.contains("next: heapwarden check --"), "{shown}");
}
