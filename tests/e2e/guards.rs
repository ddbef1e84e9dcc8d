//! The flags that choose guarded blocks, and `--pause`.

use heapwarden_report::Kind;

use crate::harness::{Program, Session, have, send_signal};

#[test]
fn guard_site_catches_what_would_be_missed() {
    let program = Program::build("programs/sessions.c");
    let run =
        |flags: &str| Session::new(&format!("run --guard off {flags}")).case(&program, "late_read_after_free").output();
    let mistyped = run("--guard-site another_function");
    mistyped.assert_clean();
    mistyped.assert_says("another_function has matched no");
    for pattern in ["make_rec*", &format!("sessions.c:{}", program.line("record"))] {
        program.assert_in(&run(&format!("--guard-site {pattern}")).only(Kind::UseAfterFree).stacks.at, "late read");
    }
}

#[test]
fn guard_from_names_the_writer_of_an_earlier_finding() {
    let program = Program::build("programs/sessions.c");
    let run = |flags: &str| {
        Session::new(&format!("run --guard off {flags}")).case(&program, "late_write_after_free").output()
    };
    let earlier = run("");
    assert_eq!(earlier.only(Kind::UseAfterFree).stacks.at, []);
    let later = run(&format!("--guard-from {}/report.json", earlier.folder.path().display()));
    program.assert_in(&later.only(Kind::UseAfterFree).stacks.at, "late write");
}

#[test]
fn guard_rate_one_guards_every_block() {
    let program = Program::build("programs/sessions.c");
    let outcome = Session::new("run --guard-rate 1 --seed 1").case(&program, "late_read_after_free").output();
    program.assert_in(&outcome.only(Kind::UseAfterFree).stacks.at, "late read");
}

#[test]
fn a_spent_budget_is_stated() {
    let outcome = Session::new("run --guard all --guard-budget 1M")
        .case(&Program::build("programs/sessions.c"), "many_live_blocks")
        .output();
    outcome.assert_clean();
    outcome.assert_says("went over to sampling");
}

#[test]
fn a_feature_that_is_switched_off_is_not_used() {
    let program = Program::build("programs/sessions.c");
    let by_flag = Session::new("run --guard all --disable all");
    let by_variable = Session::new("run --guard all").env("HEAPWARDEN_DISABLE", "all");
    for session in [by_flag, by_variable] {
        let outcome = session.case(&program, "late_read_after_free").output();
        outcome.only(Kind::UseAfterFree);
        assert_eq!(outcome.report().features, [""; 0]);
    }
}

#[test]
fn gdb_attaches_to_a_paused_program_at_the_faulting_line() {
    if !have("gdb") {
        return;
    }
    let program = Program::build("programs/sessions.c");
    let running = Session::new("run --guard all --pause").case(&program, "late_read_in_a_thread").spawn();
    let attach = running.await_stderr("attach with:");
    let gdb = Session::shell(&format!("{attach} -nx -batch -ex 'info line *$pc' -ex 'print i'"))
        .env("DEBUGINFOD_URLS", "")
        .output();
    let transcript = format!("{}{}", gdb.stdout, gdb.stderr);
    assert!(
        transcript.contains(&format!("Line {} of", program.line("late read"))) && transcript.contains("= 299"),
        "{transcript}"
    );
    send_signal(running.await_stderr("kill -CONT ").parse().unwrap(), libc::SIGCONT);
    let outcome = running.finish();
    assert_eq!(outcome.stdout, "done\n");
}
