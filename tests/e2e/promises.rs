//! A correct program behaves as it does without us, and nothing is reported that is not there.

use heapwarden_report::Kind;

use crate::cases::score;
use crate::harness::{Program, Session, have_root};
use crate::leaks::ask;

const SOURCE: &str = "programs/promises.cpp";

fn program() -> Program {
    Program::build_with(SOURCE, "-O2")
}

fn stands_alone(name: &str) -> bool {
    !name.starts_with("serving") && !name.starts_with("set_up")
}

#[test]
fn under_run() {
    score(SOURCE, "run", "run", stands_alone);
}

#[test]
fn under_guards() {
    score(SOURCE, "guard", "run --guard all", |name| stands_alone(name) && !name.contains("child"));
}

#[cfg(feature = "check")]
#[test]
fn under_check() {
    score(SOURCE, "check", "check", |name| stands_alone(name) && name.contains("holds"));
}

#[test]
fn snapshots_leave_no_child_and_mistake_no_call() {
    for case in [
        "serving_as_a_subreaper",
        "serving_through_one_instruction",
        "serving_while_ignored_signals_arrive",
        "serving_with_a_collector_that_suspends_threads",
    ] {
        let running = Session::new("run").case(&program(), case).spawn();
        let pid = running.await_ready();
        (0..4).for_each(|_| ask(pid).assert_clean());
        running.finish().assert_clean();
    }
}

#[test]
fn the_loader_may_allocate_with_arguments_in_vector_registers() {
    let library = Program::build_with("programs/thread_local.c", "-O2 -shared -fPIC -mtls-dialect=gnu2");
    let session = Session::new("run").case(&program(), "set_up_floats_for_a_library_with_tls_descriptors");
    session.env("THREAD_LOCAL", library.path).output().assert_clean();
}

#[test]
fn sites_without_blocks_make_room_and_the_others_keep_their_stacks() {
    let program = Program::build(SOURCE);
    let report =
        Session::new("run --frames 12").case(&program, "set_up_more_stacks_than_the_table_holds").output().report();
    assert!(report.fully_watched() && report.notes.is_empty(), "{report:?}");
    let [late, early] = &report.findings[..] else { panic!("{:?}", report.findings) };
    program.assert_in(&late.stacks.allocated, "lost late");
    program.assert_in(&early.stacks.allocated, "lost early");
}

#[test]
fn watched_pages_keep_their_place_in_the_reclaim_order() {
    let case = "set_up_watched_pages_that_the_kernel_reclaims_as_usual";
    let outcome = Session::new("run --stale-after 100ms").case(&program(), case).output();
    outcome.assert_code(0);
    assert!(outcome.report().findings.iter().any(|finding| finding.kind == Kind::Stale));
}

#[test]
fn locking_all_memory_does_not_fill_what_is_shared_with_the_monitor() {
    if have_root() {
        Session::new("run").case(&program(), "set_up_all_memory_locked").output().assert_clean();
    }
}
