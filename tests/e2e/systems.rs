//! What differs from one C library to the next. `.ci/systems` runs these on old and new ones.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use heapwarden_report::Kind;

use crate::harness::{Program, Session, eventually, have, source_path};
use crate::leaks::ask;

const MODES: &[&str] =
    if cfg!(feature = "check") { &["run", "run --guard all", "check"] } else { &["run", "run --guard all"] };

/// A shell script that has the sources of test programs in `$PROGRAMS`.
fn script(text: &str) -> Session {
    Session::shell(&format!("set -e; {text}")).env("PROGRAMS", source_path("programs/systems"))
}

#[test]
fn the_libraries_need_nothing_that_an_old_glibc_lacks() {
    for mode in MODES {
        let outcome = Session::new(mode).args(["sh", "-c", r#"readelf --version-info --wide "$LD_PRELOAD""#]).output();
        let versions = outcome.stdout.split("Name: GLIBC_").skip(1);
        let minors: Vec<Option<u32>> = versions.map(|rest| rest.split(['.', ' ']).nth(1)?.parse().ok()).collect();
        assert!(
            !minors.is_empty() && minors.iter().all(|minor| minor.is_some_and(|minor| minor <= 28)),
            "{}",
            outcome.stdout
        );
    }
}

#[test]
fn weak_references_find_what_they_find_without_us() {
    let build = "gcc $PROGRAMS/probes.c -o probes; ./probes >bare";
    for mode in MODES {
        script(&format!("{build}; heapwarden {mode} -- ./probes >watched; diff bare watched")).output().assert_code(0);
    }
}

#[test]
fn a_library_is_watched_from_its_constructor_on() {
    let build = "gcc -g -w -shared -fPIC -pthread $PROGRAMS/constructor.c -o early.so
        echo 'int main(void) {}' | gcc -xc - -xnone -Wl,--no-as-needed ./early.so -o early";
    for mode in MODES {
        let outcome = script(&format!("{build}; heapwarden {mode} --json report.json -- ./early")).output();
        outcome.assert_code(0);
        outcome.only(Kind::Overflow);
        assert!(outcome.stdout == "forked\n" && outcome.report().fully_watched(), "{}", outcome.stderr);
    }
}

#[test]
fn threads_that_come_with_a_plugin_are_watched_and_answer() {
    let plugin = Program::build_with("programs/systems/threads_plugin.c", "-shared -fPIC");
    let start = "gcc $PROGRAMS/host.c -ldl -o host; exec heapwarden $MODE --json report.json -- ./host $PLUGIN";
    for mode in MODES {
        let running = script(start).env("MODE", mode).env("PLUGIN", &plugin.path).spawn();
        plugin.assert_in(&ask(running.await_ready()).only(Kind::Leak).stacks.allocated, "lost");
        running.finish().assert_code(0);
    }
}

#[test]
fn stacks_are_walked_while_other_threads_unload_libraries() {
    let program = Program::build_with("programs/systems/unloading.c", "-ldl");
    let plugin = Program::build_with("cases/plugin.c", "-shared -fPIC");
    for mode in ["run", "run --guard all"] {
        Session::new(mode).args([&program.path, &plugin.path]).output().assert_clean();
    }
}

#[test]
fn a_musl_program_runs_unwatched() {
    if !have("musl-gcc") {
        return;
    }
    for (mode, wrapper) in MODES.iter().zip(["", "env", "sh -c"]) {
        let start = format!("PATH=$PWD:$PATH heapwarden {mode} --json report.json -- {wrapper} probes");
        let outcome = script(&format!("musl-gcc $PROGRAMS/probes.c -o probes; {start}")).output();
        outcome.assert_code(0);
        outcome.assert_says("linked to musl");
        assert!(outcome.stdout.ends_with("done\n") && !outcome.report().fully_watched(), "{}", outcome.stderr);
    }
}

/// Sends one inline command, and returns the last line of the reply.
fn redis(server: &mut BufReader<UnixStream>, command: &str) -> String {
    server.get_mut().write_all(format!("{command}\r\n").as_bytes()).unwrap();
    let mut lines = server.lines().map(Result::unwrap);
    let first = lines.next().expect("the server replies");
    if first.starts_with('$') && first != "$-1" { lines.next().expect("the value follows") } else { first }
}

#[test]
fn a_real_server_answers_rightly_under_snapshots() {
    if !have("redis-server") {
        return;
    }
    let server = "echo ready $$; exec redis-server --port 0 --unixsocket socket --io-threads 2";
    let running = Session::new("run").args(["sh", "-c", server]).spawn();
    let (pid, socket, done) = (running.await_ready(), running.path("socket"), AtomicBool::new(false));
    let connect = || BufReader::new(eventually("redis listens", || UnixStream::connect(&socket).ok()));
    let mut control = connect();
    std::thread::scope(|scope| {
        for client in 0..2 {
            let (mut server, done) = (connect(), &done);
            scope.spawn(move || {
                for round in (0..1_000_000).take_while(|_| !done.load(Relaxed)) {
                    let (key, value) =
                        (format!("{client}:{}", round % 500), format!("{round}.").repeat(1 + round % 900));
                    assert_eq!(redis(&mut server, &format!("SET {key} {value}")), "+OK");
                    assert_eq!(redis(&mut server, &format!("GET {key}")), value);
                }
            });
        }
        redis(&mut control, "BGSAVE");
        let answers: Vec<_> = (0..10).map(|_| ask(pid)).collect();
        done.store(true, Relaxed);
        for answer in answers {
            assert!(answer.report().snapshot && answer.report().coverage().scanned > 0, "{}", answer.stderr);
        }
    });
    control.get_mut().write_all(b"SHUTDOWN NOSAVE\r\n").unwrap();
    let outcome = running.finish();
    outcome.assert_code(0);
    assert!(outcome.report().findings.iter().all(|finding| finding.kind.is_waste()), "{}", outcome.stderr);
}
