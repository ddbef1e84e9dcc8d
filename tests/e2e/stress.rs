//! Threads, signals, every way of forking, blocking calls and checksummed blocks, under continuous snapshots.
//!
//! `HEAPWARDEN_TEST_SEED` picks another schedule, and `HEAPWARDEN_TEST_SNAPSHOTS` a longer run.

use crate::harness::{Program, Session};
use crate::leaks::ask;

fn setting(name: &str, usual: u64) -> u64 {
    std::env::var(name).map_or(usual, |text| text.parse().unwrap())
}

#[test]
fn no_byte_is_wrong_and_no_call_fails() {
    let (program, seed) = (Program::build_with("programs/stress.c", "-O2 -ldl"), setting("HEAPWARDEN_TEST_SEED", 1));
    let running = Session::new("run --stale-after 1d").args([&program.path]).args([seed.to_string()]).spawn();
    let pid = running.await_ready();
    let is_answered = |_: &u64| {
        let answer = ask(pid);
        if !answer.status.success() {
            eprintln!("{}{}", answer.stdout, answer.stderr);
        }
        assert!(!answer.stdout.contains("error["), "{}", answer.stdout);
        answer.status.success()
    };
    let wanted = setting("HEAPWARDEN_TEST_SNAPSHOTS", 25);
    let answered = (0..wanted).take_while(is_answered).count() as u64;
    let outcome = running.finish();
    outcome.assert_code(0);
    assert_eq!((answered, outcome.report().findings), (wanted, vec![]));
}
