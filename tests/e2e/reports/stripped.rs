//! Naming the frames of a stripped program afterwards.

use heapwarden_report::Report;

use super::{Daemon, assert_has, free_port, get, script, succeed};
use crate::harness::{Outcome, Program, eventually, have};

/// Leaves a report from a stripped program that is gone, its debug file under another name, and the full report.
fn record() -> Outcome {
    succeed(script(
        "heapwarden run -q --json full.json -- $SHOP labels
         mkdir -p symbols/deep; objcopy --only-keep-debug $SHOP symbols/deep/anything
         strip $SHOP -o stripped; heapwarden run -q --json stripped.json -- ./stripped labels; rm stripped",
    ))
}

fn assert_named(recorded: &Outcome, named: &Outcome) {
    assert_eq!(recorded.load("stripped.json").findings[0].stacks.culprit().unwrap().function, None);
    let leak = &Report::from_json(named.stdout.as_bytes()).unwrap().findings[0];
    Program::build("programs/shop.c").assert_in(&leak.stacks.allocated, "label lost");
    assert_eq!(leak.fingerprint, recorded.load("full.json").findings[0].fingerprint);
}

#[test]
fn a_debug_directory_is_searched_by_build_id() {
    let recorded = record();
    let report = |text| succeed(script(text).env("OLD", recorded.folder.path()));
    assert_named(&recorded, &report("heapwarden report $OLD/stripped.json --debug-dir $OLD/symbols --format json"));
    let other_build = report("gcc -w -g -O1 $SOURCE -o stripped; heapwarden report $OLD/stripped.json --debug-dir .");
    other_build.assert_says("no debug information for stripped");
    assert!(!other_build.stdout.contains("print_labels"));
}

#[test]
fn the_real_debuginfod_supplies_debug_files_and_a_dead_one_is_survived() {
    if !have("debuginfod") {
        return;
    }
    let (recorded, port) = (record(), free_port());
    let report = |cache: &str| {
        let session = script("heapwarden report $OLD/stripped.json --format json").env("OLD", recorded.folder.path());
        let session = session.env("DEBUGINFOD_CACHE_PATH", recorded.folder.path().join(cache));
        succeed(session.env("DEBUGINFOD_URLS", format!("http://127.0.0.1:{port}/")))
    };
    let server = Daemon::start(recorded.folder.path(), &format!("debuginfod -d :memory: -p {port} -F symbols"));
    let build_id = recorded.load("full.json").findings[0].stacks.culprit().unwrap().build_id.clone().unwrap();
    let path = format!("/buildid/{build_id}/debuginfo");
    eventually("debuginfod has indexed the file", || get(port, &path).filter(|answer| answer.contains(" 200 OK")));
    assert_named(&recorded, &report("cache"));
    drop(server);
    assert_named(&recorded, &report("cache"));
    assert_has(&report("empty").stderr, &["debuginfod at http://127.0.0.1", "no debug information for stripped"]);
}
