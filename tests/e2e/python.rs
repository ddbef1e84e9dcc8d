//! A Python program's own lines, in errors, leaks and growth.
//!
//! `HEAPWARDEN_TEST_PYTHONS` lists other interpreters to try, separated by colons.

use std::{env, fs};

use heapwarden_report::{Frame, Kind, Report};

use crate::harness::{HEAPWARDEN, Session, eventually, source_path};

const SCRIPT: &str = "programs/lines.py";

fn sessions(function: &str) -> impl Iterator<Item = Session> {
    let pythons = env::var("HEAPWARDEN_TEST_PYTHONS").unwrap_or("/usr/bin/python3".into());
    let session = |python| Session::new("run").args([python]).args([source_path(SCRIPT)]).args([function]);
    Vec::from_iter(pythons.split(':').map(session)).into_iter()
}

fn line(mark: &str) -> u32 {
    let text = fs::read_to_string(source_path(SCRIPT)).unwrap();
    text.lines().position(|line| line.ends_with(&format!("# {mark}"))).unwrap() as u32 + 1
}

fn lines(stack: &[Frame]) -> Vec<u32> {
    let is_ours = |frame: &&Frame| frame.script && frame.file.as_deref() == source_path(SCRIPT).to_str();
    stack.iter().filter(is_ours).filter_map(|frame| frame.line).collect()
}

#[test]
fn an_error_and_a_leak_in_an_extension_have_the_scripts_lines() {
    for session in sessions("extension") {
        let outcome = session.output();
        let findings = outcome.report().findings;
        let error = findings.iter().find(|finding| finding.kind == Kind::DoubleFree).expect(&outcome.stderr);
        assert_eq!(lines(&error.stacks.at)[..2], [line("frees twice"), line("calls")], "{}", outcome.stderr);
        assert!(error.stacks.at.iter().any(|frame| frame.function.as_deref() == Some("größe")));
        let leaks = Vec::from_iter(findings.iter().filter(|finding| finding.bytes > 0 && finding.bytes % 4321 == 0));
        assert_eq!(leaks.iter().map(|leak| leak.count).sum::<u64>(), 3, "{}", outcome.stderr);
        assert!(
            leaks.iter().all(|leak| lines(&leak.stacks.allocated).starts_with(&[line("leaks")])),
            "{}",
            outcome.stderr
        );
    }
}

#[test]
fn pooled_objects_grow_at_the_line_that_takes_them_from_the_free_list() {
    for running in Vec::from_iter(sessions("recycled").map(Session::spawn)) {
        let (pid, path) = (running.await_ready().to_string(), running.path("leaks.json"));
        let cause = eventually("something grows", || {
            Session::bare(HEAPWARDEN).args(["leaks", &pid, "--json"]).args([&path]).output();
            Report::load(&path).unwrap().growth.into_iter().next()
        });
        assert_eq!(lines(&cause.stacks.allocated).first(), Some(&line("grows")), "{cause:?}");
        running.finish().assert_code(0);
    }
}

#[test]
fn samples_leave_pythons_count_of_its_blocks_alone() {
    sessions("counted").for_each(|session| session.output().assert_code(0));
}
