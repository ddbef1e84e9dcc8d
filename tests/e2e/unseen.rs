//! What goes past the usual interposers is caught, or stated.

use heapwarden_report::Kind;

use crate::harness::{Outcome, Program, Session, have};

const MODES: &[&str] = if cfg!(feature = "check") { &["run", "check"] } else { &["run"] };

fn program() -> Program {
    Program::build_with("programs/unseen.c", "-ldl")
}

/// None if this system lacks what the case needs.
#[track_caller]
fn run(words: &str, case: &str, which: &str) -> Option<Outcome> {
    let outcome = Session::new(words).args([&program().path]).args([case, which]).output();
    if outcome.could_not_run() {
        return None;
    }
    assert!(outcome.status.success(), "{case} {which}: {}\n{}", outcome.status, outcome.stderr);
    Some(outcome)
}

#[track_caller]
fn assert_one_unwatched(outcome: &Outcome, reason: &str) {
    let processes = outcome.report().processes;
    let reasons: Vec<_> = processes.iter().filter(|process| !process.watched).map(|process| &process.reason).collect();
    assert!(matches!(reasons[..], [Some(given)] if given.contains(reason)), "{processes:#?}");
}

#[test]
fn every_way_of_starting_a_program_is_followed_or_stated() {
    // SAFETY: the name is terminated.
    let libc_has_pidfd_spawn = !unsafe { libc::dlsym(libc::RTLD_DEFAULT, c"pidfd_spawn".as_ptr()) }.is_null();
    let newer = ["pidfd_spawn", "pidfd_spawnp"].into_iter().filter(|_| libc_has_pidfd_spawn);
    for way in ["system", "popen", "wordexp", "execveat"].into_iter().chain(newer) {
        let Some(followed) = run("run", "start", way) else { continue };
        followed.assert_clean();
        assert_eq!(followed.report().processes.len(), 2, "{way}");
        assert_one_unwatched(&run("run", "start_cleared", way).unwrap(), "cleared environment");
    }
    run("run", "start_cleared", "quoted_wordexp").unwrap().assert_clean();
}

#[test]
fn a_freed_buffer_is_reported_and_the_call_succeeds() {
    let calls = "__read_chk __pread_chk __pread64_chk __recv_chk __recvfrom_chk __readlink_chk __readlinkat_chk \
        getcwd __getcwd_chk fread fread_unlocked __fread_chk __fread_unlocked_chk fwrite fwrite_unlocked \
        preadv2 preadv64v2 pwritev2 pwritev64v2 recvmmsg sendmmsg epoll_wait epoll_pwait";
    for call in calls.split(' ') {
        let finding = run("run --guard all", "transfer", call).unwrap().only(Kind::UseAfterFree);
        assert!(finding.notes.iter().any(|note| note == call), "{call}: {finding:#?}");
    }
}

#[test]
fn guards_work_in_locked_memory() {
    for words in ["run --guard all", "run --guard all --disable all"] {
        for outcome in ["future", "current", "block"].into_iter().filter_map(|which| run(words, "locked", which)) {
            program().assert_in(&outcome.only(Kind::UseAfterFree).stacks.at, "read when locked");
        }
    }
}

#[test]
fn placement_operators_excuse_no_mismatch() {
    let program = Program::build("programs/placement.cpp");
    for arguments in [&[][..], &["delete"]] {
        Session::new("run").args([&program.path]).args(arguments).output().only(Kind::MismatchedFree);
    }
}

#[test]
fn an_emulators_guest_is_left_alone_and_stated() {
    if !have("qemu-x86_64") {
        return;
    }
    for mode in MODES {
        let outcome = Session::new(mode).args(["qemu-x86_64"]).case(&program(), "held_by_a_global").output();
        assert_eq!(outcome.stdout, "done\n");
        assert_one_unwatched(&outcome, "emulator");
        let findings = outcome.report().findings;
        let in_guest = |finding: &heapwarden_report::Finding| {
            finding.stacks.allocated.iter().any(|frame| frame.module.as_deref() == program().path.to_str())
        };
        assert!(!findings.iter().any(in_guest), "{}", outcome.stderr);
    }
}

#[cfg(feature = "check")]
mod check {
    use super::*;

    #[test]
    fn fortified_string_functions_are_checked() {
        let functions = "memcpy memmove mempcpy memset explicit_bzero strcpy stpcpy strncpy stpncpy strcat strncat \
            wmemcpy wmemmove wmempcpy wmemset wcscpy wcpcpy wcsncpy wcpncpy wcscat wcsncat";
        for function in functions.split(' ') {
            let findings = run("check", "fortified", &format!("__{function}_chk")).unwrap().report().findings;
            assert!(!findings.is_empty() && findings.iter().all(|found| found.kind == Kind::Overflow), "{function}");
        }
    }

    #[test]
    fn asynchronous_reads_are_modelled() {
        let Some(correct) = run("check", "asynchronous", "correct") else { return };
        correct.assert_clean();
        let only = |which, kind| run("check", "asynchronous", which).unwrap().only(kind).stacks.at;
        program().assert_in(&only("uninitialized", Kind::Uninitialized), "decided after aio");
        program().assert_in(&only("freed", Kind::UseAfterFree), "submitted");
    }

    #[test]
    fn io_uring_is_not_called_clean() {
        let Some(outcome) = run("check", "asynchronous", "io_uring") else { return };
        outcome.assert_says("io_uring");
        assert!(!outcome.stderr.contains("heapwarden: no findings"), "{}", outcome.stderr);
    }

    #[test]
    fn only_an_instruction_that_runs_loses_track() {
        let unrun = run("check", "data_in_code", "").unwrap();
        unrun.assert_clean();
        assert!(!unrun.stderr.contains("unchecked"), "{}", unrun.stderr);
        run("check", "far_return", "").unwrap().assert_says("unchecked");
    }
}
