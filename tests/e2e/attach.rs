//! `attach` and `detach`, on processes that the tests start bare.

use std::fs;
use std::time::{Duration, Instant};

use heapwarden_report::{Gap, Kind, Report};

use crate::built_in::{JEMALLOC, MIMALLOC, TCMALLOC};
use crate::harness::{
    HEAPWARDEN, Outcome, Program, Running, Session, eventually, have, have_root, machine_lacks, send_signal,
};

const SOURCE: &str = "programs/running.cpp";

fn start(program: &Program, case: &str, argument: i64) -> (Running, i32) {
    let running = Session::bare(&program.path).args([case, &argument.to_string()]).spawn();
    let pid = running.await_ready();
    (running, pid)
}

fn heapwarden(words: &str) -> Outcome {
    Session::bare(HEAPWARDEN).args(words.split(' ')).output()
}

fn serve(running: &mut Running, line: u32) {
    running.send_line();
    running.await_stdout(&format!("served {line}"));
}

#[track_caller]
fn assert_lost(report: &Report, program: &Program, blocks: u64) {
    let [leak] = &report.findings[..] else { panic!("{:#?}", report.findings) };
    program.assert_in(&leak.stacks.allocated, "lost");
    // A dead register or stack word may still hold the last one.
    assert!(leak.kind == Kind::Leak && [blocks - 1, blocks].contains(&leak.count), "{leak:#?}");
    assert!(report.has_gap(Gap::AttachedLate));
}

#[track_caller]
fn assert_ends_well(running: Running) {
    let outcome = running.finish();
    assert!(outcome.status.success() && outcome.stdout.ends_with("done\n"), "{}\n{}", outcome.status, outcome.stderr);
}

#[test]
fn only_what_is_allocated_while_attached_is_reported_whatever_the_allocator() {
    for allocator in ["", JEMALLOC, MIMALLOC, TCMALLOC] {
        let program = Program::build_with(SOURCE, &format!("-O1 {allocator}"));
        let (mut running, pid) = start(&program, "leaks", 24);
        let report = running.path("report.json");
        heapwarden(&format!("attach {pid} --json {}", report.display())).assert_code(0);
        heapwarden(&format!("attach {pid}")).assert_says("it is watched already");
        serve(&mut running, 1);
        assert_lost(&heapwarden(&format!("leaks {pid} --json report.json")).report(), &program, 10);
        heapwarden(&format!("detach {pid}")).assert_code(0);
        let last = running.await_report(|report| !report.snapshot);
        assert!(last.processes.iter().any(|process| process.pid == pid as u32 && process.leak_scan), "{last:#?}");
        heapwarden(&format!("detach {pid}")).assert_says("it is not attached to");

        serve(&mut running, 2);
        heapwarden(&format!("attach {pid}")).assert_code(0);
        serve(&mut running, 3);
        assert_lost(&heapwarden(&format!("leaks {pid} --json report.json")).report(), &program, 20);
        assert_ends_well(running);
    }
}

#[test]
fn no_watchpoint_outlasts_the_watching() {
    let doctor = heapwarden("doctor").stdout;
    if !doctor.lines().any(|line| line.contains("watchpoints") && line.split_whitespace().any(|word| word == "ok")) {
        return machine_lacks("watchpoints");
    }
    let (mut running, pid) = start(&Program::build_with(SOURCE, "-O1"), "overflows_once", 20);
    let has_watchpoint = || fs::read_to_string(format!("/proc/{pid}/maps")).unwrap().contains("[perf_event]");
    heapwarden(&format!("attach {pid} --json {}", running.path("report.json").display())).assert_code(0);
    serve(&mut running, 1);
    assert!(has_watchpoint());
    heapwarden(&format!("detach {pid}"));
    assert!(!has_watchpoint());
    assert_ends_well(running);
}

#[test]
fn threads_that_are_busy_in_malloc_lose_nothing() {
    for allocator in ["", JEMALLOC] {
        let (running, pid) = start(&Program::build_with(SOURCE, &format!("-O1 {allocator}")), "busy", 0);
        let descriptors = || fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count();
        let before = descriptors();
        for _ in 0..2 {
            let outcome = heapwarden(&format!("attach {pid} --for 100ms"));
            outcome.assert_code(0);
            assert!(outcome.stdout.contains("no findings"), "{}", outcome.stdout);
        }
        assert_eq!(descriptors(), before);
        send_signal(pid, libc::SIGUSR1);
        assert_ends_well(running);
    }
}

#[test]
fn blocked_calls_do_not_notice() {
    let (mut running, pid) = start(&Program::build_with(SOURCE, "-O1 "), "blocked", 0);
    heapwarden(&format!("attach {pid} --for 100ms")).assert_code(0);
    running.send_line();
    assert_ends_well(running);
}

#[test]
fn a_session_for_a_duration_ends_with_its_command() {
    let (running, pid) = start(&Program::build_with(SOURCE, "-O1 "), "leaks", 24);
    let asking = Session::bare(HEAPWARDEN).args(["attach", &pid.to_string(), "--for", "1h"]).spawn();
    asking.await_stderr("attached to");
    send_signal(asking.pid(), libc::SIGKILL);
    asking.finish();
    eventually("it is let go", || {
        (!fs::read_to_string(format!("/proc/{pid}/maps")).unwrap().contains("/SYSV")).then_some(())
    });
    assert_ends_well(running);
}

#[test]
fn a_process_is_sound_wherever_its_tracer_is_killed() {
    for delay in [0, 0, 100, 1000, 5000] {
        let (mut running, pid) = start(&Program::build_with(SOURCE, "-O1 "), "leaks", 24);
        let descriptors = || fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count();
        let before = descriptors();
        let asking = Session::bare(HEAPWARDEN).args(["attach", &pid.to_string(), "--for", "1h"]).spawn();
        let children = format!("/proc/{0}/task/{0}/children", asking.pid());
        let monitor = eventually("it forks", || fs::read_to_string(&children).ok()?.trim().parse().ok());
        let file = |name| fs::read_to_string(format!("/proc/{pid}/{name}")).unwrap();
        let start = Instant::now();
        while file("status").contains("TracerPid:\t0")
            && !file("maps").contains("/SYSV")
            && start.elapsed().as_secs() < 5
        {}
        std::thread::sleep(Duration::from_micros(delay));
        [monitor, asking.pid()].into_iter().for_each(|ours| send_signal(ours, libc::SIGKILL));
        asking.finish();
        serve(&mut running, 1);
        assert_eq!(descriptors(), before);
        assert_ends_well(running);
    }
}

#[test]
fn a_process_of_another_user_in_namespaces_of_its_own_with_a_read_only_root() {
    if !have_root() || !have("unshare") {
        return;
    }
    let program = Program::build_with(SOURCE, "-O1 ");
    let script = r#"mkdir root; exec unshare --mount --pid --ipc --net --fork --kill-child sh -ec '
        mount -t tmpfs -o mode=755 none root; cd root; mkdir usr proc; cp "$0" service; mount --bind -o ro /usr usr
        ln -s usr/lib lib; ln -s usr/lib64 lib64; mount -t proc none proc; mount -o remount,ro .
        exec chroot --userspec 65534:65534 . /service leaks 24' "$1""#;
    let mut running = Session::shell(script).args([&program.path]).spawn();
    assert_eq!(running.await_ready(), 1);
    let children = fs::read_to_string(format!("/proc/{0}/task/{0}/children", running.pid())).unwrap();
    heapwarden(&format!("attach {}", children.trim())).assert_code(0);
    serve(&mut running, 1);
    assert_lost(&heapwarden(&format!("leaks {} --json report.json", children.trim())).report(), &program, 10);
    heapwarden(&format!("detach {}", children.trim())).assert_code(0);
    assert_ends_well(running);
}

#[test]
fn a_refusal_names_its_cause_and_leaves_the_process_as_it_was() {
    let program = Program::build_with(SOURCE, "-O1 ");
    let refused = |(mut running, pid): (Running, i32), command: &str, cause: &str| {
        let maps = || fs::read_to_string(format!("/proc/{pid}/maps")).unwrap();
        let before = maps();
        let outcome = Session::shell(command).env("PID", pid.to_string()).output();
        outcome.assert_code(125);
        outcome.assert_says(cause);
        assert_eq!(maps(), before);
        serve(&mut running, 1);
        assert_ends_well(running);
    };
    let attach = "heapwarden attach $PID";
    let idle = || start(&program, "fragmented", 0);
    refused(start(&Program::build_with(SOURCE, "-O1 -static"), "leaks", 24), attach, "statically linked");
    let stopped =
        "kill -STOP $PID; until grep -q '(stopped)' /proc/$PID/status; do :; done; trap 'kill -CONT $PID' EXIT";
    refused(idle(), &format!("{stopped}; {attach}"), "kill -CONT");
    refused(idle(), &format!("prlimit -p $PID --nofile=3:; {attach}"), "prlimit");
    if have("gdb") {
        let traced =
            "gdb -q -nx -batch -readnever -p $PID -ex 'shell heapwarden attach $PID' -ex 'quit $_shell_exitcode'";
        refused(idle(), traced, "another tracer, gdb");
    }
    if have_root() {
        refused(start(&program, "sandboxed", libc::SYS_memfd_create), attach, "seccomp filter forbids memfd_create");
        let nobody = format!("cp {HEAPWARDEN} .; chmod 755 .; chroot --skip-chdir --userspec 65534:65534 / ./{attach}");
        refused(idle(), &nobody, "another user");
    }
    heapwarden("attach 2147483647").assert_says("no such process");
}

#[test]
fn a_filter_that_allows_the_loading_is_obeyed_afterwards() {
    if have_root() {
        let program = Program::build_with(SOURCE, "-O1 ");
        let (mut running, pid) = start(&program, "sandboxed", libc::SYS_madvise);
        heapwarden(&format!("attach {pid}")).assert_code(0);
        serve(&mut running, 1);
        assert_lost(&heapwarden(&format!("leaks {pid} --json report.json")).report(), &program, 10);
        assert_ends_well(running);
    }
}

#[test]
fn the_heap_from_before_is_split_into_used_and_free_with_or_without_attaching() {
    let (running, pid) = start(&Program::build_with(SOURCE, "-O1 "), "fragmented", 0);
    let assert_split = |outcome: &Outcome| {
        let parts = &outcome.report().memory[0].parts;
        let megabytes = ["unwatched_heap", "unwatched_heap_free"].map(|part| parts[part] / 1_000_000);
        assert!(megabytes == [10, 30] && outcome.stdout.contains("free in that heap"), "{parts:?}\n{}", outcome.stdout);
    };
    let unwatched = heapwarden(&format!("leaks {pid} --json report.json"));
    unwatched.assert_says(&format!("`heapwarden attach {pid}`"));
    assert_split(&unwatched);
    heapwarden(&format!("attach {pid}")).assert_code(0);
    assert_split(&heapwarden(&format!("leaks {pid} --json report.json")));
    assert_ends_well(running);
}

#[test]
fn a_program_that_changes_user_and_then_execs_is_watched() {
    if have_root() {
        let script = r#"cp "$1" p; chmod 755 .; echo | heapwarden run --json report.json -- \
            chroot --skip-chdir --userspec 65534:65534 / sh -c './p sandboxed 999; true'"#;
        let program = Program::build_with(SOURCE, "-O1 ");
        let outcome = Session::shell(script).args([&program.path]).output();
        program.assert_in(&outcome.only(Kind::Leak).stacks.allocated, "lost");
        assert!(outcome.report().fully_watched(), "{}", outcome.stderr);
    }
}
