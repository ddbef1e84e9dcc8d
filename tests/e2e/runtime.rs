//! The runtime in corners of the process model.

use std::path::Path;

use crate::cases::score;
use crate::harness::{Program, Session, skip};
use crate::leaks::ask;

#[test]
fn corners_under_run() {
    score("programs/corners.cpp", "run", "run", |_| true);
}

#[test]
fn corners_under_guards() {
    score("programs/corners.cpp", "guard", "run --guard all", |_| true);
}

#[test]
fn snapshots_see_what_a_fork_would_not_and_interrupt_no_call() {
    let program = Program::build_with("programs/corners.cpp", "-O2");
    let running = Session::new("run").case(&program, "serving_from_memory_that_a_fork_does_not_copy").spawn();
    let pid = running.await_ready();
    for _ in 0..3 {
        ask(pid).assert_clean();
    }
    running.finish().assert_clean();
}

#[test]
fn thousands_of_stacks_in_one_mapping_are_scanned() {
    let outcome = Session::new("run").args([&Program::build("programs/crowd.c").path]).output();
    if outcome.could_not_run() {
        return;
    }
    outcome.assert_clean();
}

#[test]
fn jemallocs_own_functions_take_blocks_from_malloc() {
    const LIBRARY: &str = "/usr/lib/x86_64-linux-gnu/libjemalloc.so.2";
    if !Path::new(LIBRARY).exists() {
        return skip("jemalloc is not installed");
    }
    Session::new("run").args([&Program::build_with("programs/jemalloc.c", LIBRARY).path]).output().assert_clean();
}
