//! Signals, the terminal, pipes and daemons behave as they do without heapwarden.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::process::ExitStatusExt;
use std::ptr;

use heapwarden_report::{Kind, Report};

use crate::harness::{HEAPWARDEN, Program, Session, eventually, send_signal};

fn is_stopped(pid: i32) -> bool {
    fs::read_to_string(format!("/proc/{pid}/status")).unwrap().contains("State:\tT")
}

/// Signals to the whole group are told apart once the monitor has its second child.
fn await_witness(monitor: i32) {
    let children = |task: fs::DirEntry| {
        fs::read_to_string(task.path().join("children")).unwrap_or_default().split_whitespace().count()
    };
    let count = || fs::read_dir(format!("/proc/{monitor}/task")).unwrap().flatten().map(children).sum::<usize>();
    eventually("the witness runs", || (count() == 2).then_some(()));
}

#[test]
fn a_signal_to_the_monitor_reaches_the_program_once() {
    let running = Session::new("run").case(&Program::build("programs/sessions.c"), "print_signals").spawn();
    running.await_ready();
    for signal in [libc::SIGHUP, libc::SIGINT, libc::SIGUSR1, libc::SIGTERM] {
        send_signal(running.pid(), signal);
        running.await_stdout(&format!("got {signal}"));
    }
    assert!(running.finish().stdout.ends_with("\ngot 1\ngot 2\ngot 10\ngot 15\ndone\n"));
}

#[test]
fn a_signal_to_the_group_is_not_doubled() {
    let running = Session::new("run").case(&Program::build("programs/sessions.c"), "print_signals").spawn();
    running.await_ready();
    await_witness(running.pid());
    // Real-time signals do not merge, so a second copy would show; the next must not be taken for a copy either.
    let signal = libc::SIGRTMIN() + 1;
    send_signal(-running.pid(), signal);
    send_signal(running.pid(), signal);
    send_signal(running.pid(), signal + 1);
    running.await_stdout(&format!("got {}", signal + 1));
    assert_eq!(running.finish().stdout.matches(&format!("got {signal}")).count(), 2);
}

#[test]
fn sigterm_ends_the_program_with_a_leak_scan() {
    let running = Session::new("run").case(&Program::build("programs/sessions.c"), "lose_then_wait").spawn();
    running.await_ready();
    send_signal(running.pid(), libc::SIGTERM);
    running.await_report(|report| report.exit.is_some());
    let outcome = running.finish();
    assert_eq!(outcome.status.signal(), Some(libc::SIGTERM));
    outcome.only(Kind::Leak);
}

fn open_terminal() -> (File, File) {
    let (mut keyboard, mut terminal) = (0, 0);
    // SAFETY: the two pointers are valid, and the descriptors that they receive are ours alone.
    unsafe {
        assert_eq!(libc::openpty(&mut keyboard, &mut terminal, ptr::null_mut(), ptr::null(), ptr::null()), 0);
        let ends = (File::from_raw_fd(keyboard), File::from_raw_fd(terminal));
        for end in [&ends.0, &ends.1] {
            libc::fcntl(end.as_raw_fd(), libc::F_SETFD, libc::FD_CLOEXEC);
        }
        ends
    }
}

#[test]
fn ctrl_c_and_ctrl_z_work_in_a_shell() {
    let program = Program::build("programs/sessions.c");
    let (mut keyboard, terminal) = open_terminal();
    // Job control needs the terminal as standard error.
    let script = format!(
        "set -m; {HEAPWARDEN} run -q -- {} print_signals 1; echo stopped $?; fg; echo ended $?",
        program.path.display()
    );
    let mut shell = Session::bare("setsid").args([
        "--wait",
        "--ctty",
        "bash",
        "-c",
        &format!("exec bash -c '{script}' 2>/dev/tty"),
    ]);
    shell.command.stdin(terminal);
    let running = shell.spawn();
    let pid = running.await_ready();
    keyboard.write_all(b"\x03").unwrap();
    running.await_stdout("got 2");
    keyboard.write_all(b"\x1a").unwrap();
    assert_eq!(running.await_stdout("stopped "), "148");
    eventually("the program goes on", || (!is_stopped(pid)).then_some(()));
    writeln!(keyboard).unwrap();
    assert_eq!(running.await_stdout("ended "), "0");
    assert_eq!(running.finish().stdout.matches("got 2").count(), 1);
}

#[test]
fn the_monitor_stops_and_continues_with_the_program() {
    let running = Session::new("run").case(&Program::build("programs/sessions.c"), "wait_only").spawn();
    let pid = running.await_ready();
    for (stopped, continued) in [(pid, pid), (pid, running.pid()), (-running.pid(), running.pid())] {
        send_signal(stopped, libc::SIGSTOP);
        eventually("the monitor stops", || is_stopped(running.pid()).then_some(()));
        send_signal(continued, libc::SIGCONT);
        eventually("both go on", || (!is_stopped(pid) && !is_stopped(running.pid())).then_some(()));
    }
    running.finish().assert_clean();
}

#[test]
fn a_pipe_ends_when_the_program_closes_it() {
    let reader = "heapwarden run -q -- sh -c 'exec >&- 5>&-; read line' 5>&1 | { cat; echo end of output; }";
    let running = Session::shell(reader).spawn();
    running.await_stdout("end of output");
    running.finish().assert_code(0);
    let writer = Session::shell("heapwarden run -q -- yes | head -1; echo ${PIPESTATUS[0]}").output();
    assert_eq!(writer.stdout, "y\n141\n");
}

#[test]
fn a_daemon_frees_the_shell_and_stays_watched() {
    let program = Program::build("programs/sessions.c");
    let outcome =
        Session::shell(r#"heapwarden run --json report.json -- "$@" 2>&1 | cat"#).case(&program, "daemonise").output();
    assert!(outcome.stdout.contains("it was still running"), "{}", outcome.stdout);
    assert!(outcome.report().snapshot && !outcome.report().fully_watched());

    fs::write(outcome.folder.path().join("stop"), "").unwrap();
    let path = outcome.folder.path().join("report.json");
    let report = eventually("the report is final", || Report::load(&path).ok().filter(|report| !report.snapshot));
    assert!(report.fully_watched(), "{:?}", report.gaps());
    program.assert_in(&outcome.only(Kind::DoubleFree).stacks.at, "twice at");
}

#[test]
fn a_daemons_findings_are_kept_without_json_too() {
    let program = Program::build("programs/sessions.c");
    let script = r#"XDG_CACHE_HOME=$PWD heapwarden run -- "$@" 2>&1 | cat; touch stop"#;
    let outcome = Session::shell(script).case(&program, "daemonise").output();
    let path = outcome.stdout.lines().find_map(|line| line.split_once("its findings go to ")).unwrap().1;
    let report =
        eventually("the report is final", || Report::load(path.as_ref()).ok().filter(|report| !report.snapshot));
    assert_eq!(report.findings[0].kind, Kind::DoubleFree);
}
