//! Garbage-collected heaps, of which we see only the mappings.

use heapwarden_report::Report;

use crate::growth::answer_when;
use crate::harness::{Session, have, source_path};

fn assert_heap_is_named(session: Session, heap: &str, tool: &str) {
    let running = session.spawn();
    let has_it = |report: &Report| report.growth.iter().any(|it| it.holds.as_deref() == Some(heap));
    let answer = answer_when(running.await_ready(), has_it);
    assert!(has_it(&answer.report()) && answer.stdout.contains(&format!("most likely {heap}")), "{}", answer.stdout);
    let last_line = answer.stdout.lines().last().unwrap();
    assert!(last_line.contains(&format!("cannot see into {heap}, but `{tool}")), "{last_line}");
    running.finish().assert_code(0);
}

#[test]
fn the_javascript_heap_is_named() {
    if have("node") {
        let session = Session::new("run").args(["node"]).args([source_path("programs/collected.js")]);
        assert_heap_is_named(session, "the JavaScript heap", "node --heapsnapshot-signal");
    }
}

#[test]
fn gos_heap_is_named_in_a_stripped_program() {
    if have("go") {
        let build = Session::bare("go").args(["build", "-ldflags=-s -w", "-o", "service"]);
        let built = build.args([source_path("programs/collected.go")]).output();
        built.assert_code(0);
        let session = Session::new("run").args([built.folder.path().join("service")]);
        assert_heap_is_named(session, "Go's collected heap", "go tool pprof");
    }
}
