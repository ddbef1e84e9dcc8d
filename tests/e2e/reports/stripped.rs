//! Naming the frames of a stripped program afterwards.

use std::io::Write;
use std::net::TcpStream;
use std::time::Duration;
use std::{fs, io, thread};

use heapwarden_report::Report;

use super::server::{Server, ipv6_loopback, send_head};
use super::{assert_has, free_port, script, succeed};
use crate::harness::{Outcome, Program, Session};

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

/// A debuginfod that has the recorded program's debug file, and gives it to `send` after the head.
fn debuginfod(recorded: &Outcome, host: &str, send: fn(&[u8], &mut TcpStream) -> io::Result<()>) -> Server {
    let build_id = recorded.load("full.json").findings[0].stacks.culprit().unwrap().build_id.clone().unwrap();
    let file = fs::read(recorded.folder.path().join("symbols/deep/anything")).unwrap();
    Server::start(host, move |head, stream| {
        if head.starts_with(&format!("GET /buildid/{build_id}/debuginfo ")) {
            send_head(stream, "302 Found\r\nLocation: /file", 0);
        } else if head.starts_with("GET /file ") {
            send_head(stream, "200 OK", file.len());
            let _ = send(&file, stream);
        } else {
            send_head(stream, "404 Not Found", 0);
        }
    })
}

fn report_with(recorded: &Outcome, url: &str, cache: &str) -> Session {
    let session = script("heapwarden report $OLD/stripped.json --format json").env("OLD", recorded.folder.path());
    session.env("DEBUGINFOD_CACHE_PATH", recorded.folder.path().join(cache)).env("DEBUGINFOD_URLS", url)
}

#[test]
fn debuginfod_supplies_debug_files_and_a_dead_one_is_survived() {
    let recorded = record();
    let server = debuginfod(&recorded, ipv6_loopback(), |file, stream| stream.write_all(file));
    let (live, dead) =
        (format!("http://me:secret@{}/", server.address), format!("me:secret@127.0.0.1:{}", free_port()));
    assert_named(&recorded, &succeed(report_with(&recorded, &live, "cache")));
    let received = server.received();
    assert_eq!(received.matches("Basic bWU6c2VjcmV0").count(), received.matches("GET ").count(), "{received}");
    assert_named(&recorded, &succeed(report_with(&recorded, &dead, "cache")));
    let warnings = succeed(report_with(&recorded, &dead, "empty")).stderr;
    assert_has(&warnings, &["debuginfod at http://127.0.0.1", "no debug information for stripped"]);
    assert!(!warnings.contains("secret"), "{warnings}");
    succeed(report_with(&recorded, &live, "empty").env("DEBUGINFOD_MAXSIZE", "99")).assert_says("larger than 99 bytes");
}

#[test]
fn the_debuginfod_timeout_limits_a_stall_and_not_a_slow_download() {
    let recorded = record();
    let slow = debuginfod(&recorded, "127.0.0.1", |file, stream| {
        file.chunks(file.len() / 25).try_for_each(|piece| {
            thread::sleep(Duration::from_millis(100));
            stream.write_all(piece)
        })
    });
    let stalled = debuginfod(&recorded, "127.0.0.1", |file, stream| {
        stream.write_all(&file[..100])?;
        io::copy(stream, &mut io::sink()).map(drop)
    });
    let report = |server: &Server, limit: &str, seconds: &str| {
        succeed(report_with(&recorded, &server.address.to_string(), "cache").env(limit, seconds))
    };
    report(&stalled, "DEBUGINFOD_TIMEOUT", "1").assert_says("did not answer in time");
    report(&slow, "DEBUGINFOD_MAXTIME", "1").assert_says("did not answer in time");
    assert_named(&recorded, &report(&slow, "DEBUGINFOD_TIMEOUT", "2"));
}
