//! Silence is never called clean.

use crate::harness::{Outcome, Program, Session, have_root};

#[track_caller]
fn assert_unwatched(outcome: &Outcome, reason: &str, code: i32) {
    outcome.assert_code(code);
    outcome.assert_says(reason);
    assert!(!outcome.stderr.contains("no findings;"), "{}", outcome.stderr);
    let processes = outcome.report().processes;
    let unwatched: Vec<_> = processes.iter().filter(|process| !process.watched).collect();
    assert!(unwatched.len() == 1 && unwatched[0].reason.as_ref().unwrap().contains(reason), "{processes:#?}");
}

#[test]
fn a_static_program_fails_as_first_process_or_child() {
    let program = Program::build_with("programs/sessions.c", "-static");
    assert_unwatched(&Session::new("run -q").case(&program, "nothing").output(), "statically linked", 0);
    for wrapper in [&[][..], &["env"], &["sh", "-c", r#""$@"; true"#, "sh"], &["xargs", "-a", "/dev/null"]] {
        let outcome = Session::new("run -q --error-exitcode 7").args(wrapper).case(&program, "nothing").output();
        assert_eq!(outcome.stdout, "done\n");
        assert_unwatched(&outcome, "statically linked", 7);
    }
}

#[test]
fn a_built_in_allocator_fails() {
    let program = Program::build("programs/own_allocator.c");
    assert_unwatched(&Session::new("run --error-exitcode 7").args([&program.path]).output(), "its own allocator", 7);
}

#[test]
fn a_setuid_program_fails() {
    if have_root() {
        let script =
            "cp /bin/true s; chown 65534 s; chmod u+s s; heapwarden run --error-exitcode 7 --json report.json -- ./s";
        assert_unwatched(&Session::shell(script).output(), "setuid", 7);
    }
}

#[test]
fn a_cleared_environment_fails_only_in_the_first_process() {
    let first = Session::new("run --error-exitcode 7").args(["env", "-i", "/bin/true"]).output();
    assert_unwatched(&first, "cleared environment", 7);
    let child = Session::new("run --error-exitcode 7").args(["sh", "-c", "env -i /bin/true; true"]).output();
    assert_unwatched(&child, "cleared environment", 0);
}

#[test]
fn failed_execs_and_long_chains_are_all_watched() {
    let outcome = Session::new("run")
        .args(["sh", "-c", "./missing 2>/dev/null; /bin/true | /bin/true; exec nice nice true"])
        .output();
    let report = outcome.report();
    assert!(report.fully_watched(), "{}", outcome.stderr);
    assert!(matches!(report.processes.len(), 3 | 4), "{:#?}", report.processes);
}

#[test]
fn a_killed_child_is_stated() {
    let outcome = Session::new("run").args(["sh", "-c", "sh -c 'kill -9 $$'; true"]).output();
    outcome.assert_says("was not scanned for leaks: it was killed");
    assert!(!outcome.report().fully_watched());
}
