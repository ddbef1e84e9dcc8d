//! The program carries on, and the loss is stated, whatever befalls the monitor.

use std::fs;

use heapwarden_report::Kind;

use crate::harness::{Program, Session, send_signal};

#[test]
fn a_killed_monitor_leaves_the_program_and_an_unfinished_report() {
    let program = Program::build("programs/sessions.c");
    let mut running = Session::new("run").case(&program, "wait_then_many_errors").spawn();
    running.await_report(|report| !report.processes.is_empty());
    send_signal(running.pid(), libc::SIGKILL);
    running.send_line();
    running.await_stdout("done");
    assert!(running.finish().report().snapshot);
}

#[test]
fn killing_the_whole_group_still_leaves_findings_and_the_largest_sites() {
    let program = Program::build("programs/sessions.c");
    let running = Session::new("run").case(&program, "hoard_then_wait").spawn();
    running.await_report(|report| !report.holders.is_empty());
    send_signal(-running.pid(), libc::SIGKILL);
    let outcome = running.finish();
    outcome.only(Kind::DoubleFree);
    program.assert_in(&outcome.report().holders[0].allocated, "hoarded");
}

#[test]
fn a_stalled_monitor_does_not_stall_the_program() {
    let program = Program::build("programs/sessions.c");
    let mut running = Session::new("run --frames 16").case(&program, "wait_then_many_errors").spawn();
    running.await_ready();
    send_signal(running.pid(), libc::SIGSTOP);
    running.send_line();
    running.await_stdout("done");
    send_signal(running.pid(), libc::SIGCONT);
    let outcome = running.finish();
    outcome.assert_code(0);
    outcome.assert_says("messages were dropped");
}

#[test]
fn a_reader_of_standard_error_that_stalls_loses_no_finding() {
    let program = Program::build("programs/sessions.c");
    let script = r#"heapwarden run --frames 16 --json report.json -- "$@" </dev/null 2>&1 >/dev/null |
        until [ -e stop ]; do sleep 0.05; done"#;
    let running = Session::shell(script).case(&program, "wait_then_many_errors").spawn();
    let report = running.await_report(|report| !report.snapshot);
    fs::write(running.path("stop"), "").unwrap();
    assert!(report.findings.len() == 512 && report.fully_watched(), "{} {:?}", report.findings.len(), report.gaps());
    running.finish();
}

#[test]
fn a_dead_standard_error_is_stated_in_the_report() {
    let program = Program::build("programs/sessions.c");
    let outcome = Session::shell(r#"heapwarden run --json report.json -- "$@" 2>/dev/full"#)
        .case(&program, "free_twice")
        .output();
    outcome.assert_code(0);
    outcome.only(Kind::DoubleFree);
    assert!(outcome.report().notes.iter().any(|note| note.contains("standard error")));
}

#[test]
fn a_full_disk_is_stated_and_the_status_is_kept() {
    for script in
        ["heapwarden run --json /dev/full --", "heapwarden run -q true; ulimit -f 0; heapwarden run --json r --"]
    {
        let outcome = Session::shell(&format!("({script} sh -c 'exit 3'; echo status $?; ls -A) 2>&1 | cat")).output();
        assert!(
            outcome.stdout.contains("the report was not saved") && outcome.stdout.ends_with("status 3\n"),
            "{}",
            outcome.stdout
        );
    }
}

#[test]
fn the_shared_memory_is_private_and_leaves_nothing_behind() {
    let running = Session::new("run").case(&Program::build("programs/sessions.c"), "wait_only").spawn();
    running.await_ready();
    let creator = running.pid().to_string();
    let mode = || {
        let table = fs::read_to_string("/proc/sysvipc/shm").unwrap();
        let mut rows = table.lines().map(|row| row.split_whitespace().map(str::to_owned).collect::<Vec<_>>());
        rows.find(|row| row[4] == creator).map(|row| row[2].clone())
    };
    // The leading 1 says that it is marked for removal.
    assert_eq!(mode().as_deref(), Some("1600"));
    running.finish().assert_clean();
    assert_eq!(mode(), None);
}
