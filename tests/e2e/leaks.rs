//! Asking a running program.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;

use heapwarden_report::{Kind, Report, RootKind};

use crate::harness::{HEAPWARDEN, Outcome, Program, Session, eventually, have_root};

pub fn ask(pid: i32) -> Outcome {
    Session::bare(HEAPWARDEN).args(["leaks", &pid.to_string(), "--json", "report.json"]).output()
}

#[test]
fn an_idle_program_answers_by_its_pid_or_the_monitors_and_goes_on() {
    let program = Program::build("programs/sessions.c");
    let running = Session::new("run").case(&program, "lose_then_wait").spawn();
    for pid in [running.await_ready(), running.pid()] {
        let answer = ask(pid);
        let leak = answer.only(Kind::Leak);
        program.assert_in(&leak.stacks.allocated, "lost");
        assert!(answer.report().snapshot && leak.bytes == 2400 && answer.stdout.contains("lose"), "{}", answer.stdout);
    }
    let outcome = running.finish();
    outcome.assert_code(0);
    assert_eq!(outcome.only(Kind::Leak).count, 100, "snapshots do not add to the final report");
    assert_eq!(outcome.report().processes.len(), 1);
}

#[test]
fn a_process_whose_main_thread_has_ended_answers() {
    let running = Session::new("run").case(&Program::build("programs/sessions.c"), "main_thread_ends").spawn();
    // The scan is conservative, and a register may still hold the last pointer.
    assert!(matches!(ask(running.await_ready()).only(Kind::Leak).count, 99 | 100));
    running.finish().assert_code(0);
}

#[test]
fn lean_counts_are_estimates_with_their_confidence() {
    let program = Program::build("programs/sessions.c");
    let outcome = Session::new("run --lean --seed 1").case(&program, "lose_many").output();
    let leak = outcome.only(Kind::Leak);
    program.assert_in(&leak.stacks.allocated, "many lost");
    let estimate = leak.estimate.unwrap();
    assert!((estimate.low..=estimate.high).contains(&50_000) && estimate.low > 45_000, "{estimate:?}");
    outcome.assert_says("confidence");
}

#[test]
fn the_asker_may_choose_when_memory_is_stale() {
    let mut running =
        Session::new("run").case(&Program::build("programs/sessions.c"), "go_stale_between_waits").spawn();
    let pid = running.await_ready().to_string();
    let ask = |time| Session::bare(HEAPWARDEN).args(["leaks", &pid, "--json", "report.json", "--stale-after", time]);
    assert!(ask("100ms").output().stdout.contains("ask again"));
    running.send_line();
    running.await_stdout("later");
    ask("100ms").output().only(Kind::Stale);
    assert_eq!(ask("1h").output().report().findings, []);
    running.finish().assert_code(0);
}

#[test]
fn stale_memory_has_evidence_and_a_named_root_and_fails_only_on_request() {
    let program = Program::build("programs/sessions.c");
    let start = |flags| {
        Session::new(&format!("run --stale-after 200ms --error-exitcode 7 {flags}")).case(&program, "go_stale").spawn()
    };
    let (lenient, strict) = (start(""), start("--fail-on-stale"));
    let stale = ask(lenient.await_ready()).only(Kind::Stale);
    program.assert_in(&stale.stacks.allocated, "stale");
    assert!(
        stale.idle_seconds.is_some_and(|idle| (0.2..=1.1).contains(&idle)) && !stale.evidence.is_empty(),
        "{stale:#?}"
    );
    assert_eq!((&stale.root_path[0].kind, stale.root_path[0].name.as_deref()), (&RootKind::Global, Some("forgotten")));
    let outcome = lenient.finish();
    outcome.only(Kind::Stale);
    outcome.assert_code(0);
    strict.finish().assert_code(7);
}

#[test]
fn watch_repeats_until_the_program_ends() {
    let running = Session::new("run").case(&Program::build("programs/sessions.c"), "lose_then_wait").spawn();
    let watcher = Session::bare(HEAPWARDEN).args(["leaks", "--watch", "--every", "100ms", "--json", "%u.json"]);
    let watcher = watcher.args([running.await_ready().to_string()]).spawn();
    eventually("there are two snapshots", || (fs::read_dir(watcher.path("")).unwrap().count() > 2).then_some(()));
    running.finish();
    let outcome = watcher.finish();
    outcome.assert_code(0);
    assert!(outcome.stdout.matches("1 leak").count() >= 2, "{}", outcome.stdout);
}

#[test]
fn every_keeps_the_first_snapshot_and_the_newest() {
    let running = Session::new("run --every 100ms --keep 2")
        .case(&Program::build("programs/sessions.c"), "lose_then_wait")
        .spawn();
    let pid = running.await_ready();
    let name = |number: u32| format!("heapwarden-{pid}-{number:06}.json");
    eventually("a fourth snapshot is saved", || {
        (4..1000).find_map(|number| Report::load(&running.path(&name(number))).ok())
    });
    let outcome = running.finish();
    outcome.assert_code(0);
    assert!(outcome.load(&name(1)).snapshot);
    assert_eq!(fs::read_dir(&outcome.folder).unwrap().count(), 3, "two snapshots and the report");
}

#[test]
fn a_process_that_is_not_watched_is_refused_and_unharmed() {
    let running = Session::bare("env").case(&Program::build("programs/sessions.c"), "wait_only").spawn();
    let answer = ask(running.await_ready());
    answer.assert_code(125);
    answer.assert_says("is not watched");
    running.finish().assert_code(0);
    ask(i32::MAX).assert_says("there is no process");
}

#[test]
fn only_the_owner_can_ask() {
    if !have_root() {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    fs::set_permissions(&folder, fs::Permissions::from_mode(0o755)).unwrap();
    fs::copy(HEAPWARDEN, folder.path().join("heapwarden")).unwrap();
    fs::copy(Program::build("programs/sessions.c").path, folder.path().join("sessions")).unwrap();
    let as_user = |user, script: &str| {
        let mut session = Session::bare("sh").args(["-c", script]).env("HOME", "/nonexistent");
        session.command.uid(user).gid(user).current_dir(&folder);
        session
    };
    // A file that another test's fork still has open for writing cannot be executed yet.
    eventually("the copies can run", || {
        as_user(65534, "./heapwarden -V && ./sessions nothing 1").output().status.success().then_some(())
    });
    let running = as_user(65534, "exec ./heapwarden run -q -- ./sessions undumpable 24").spawn();
    let question = format!("./heapwarden leaks {}", running.await_ready());
    let stranger = as_user(65533, &question).output();
    stranger.assert_code(125);
    stranger.assert_says("belongs to another user");
    let owner = as_user(65534, &question).output();
    assert!(owner.stdout.contains("2,400 bytes"), "{}{}", owner.stdout, owner.stderr);
    running.finish().assert_code(0);
}
