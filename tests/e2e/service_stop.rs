//! systemd's `KillMode=mixed`: once the main process has ended, the rest is killed, the monitor included.

use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, thread};

use heapwarden_report::{Kind, Report};

use crate::harness::{Program, Running, Session, eventually, send_signal};

const FROM_VARIABLES: &str = r#"exec env $(heapwarden env --dir "$PWD/out") "$@""#;

/// A session's monitor, stopped so that it cannot win the race with the kill by luck.
struct Monitor {
    pid: i32,
    reports: PathBuf,
}

impl Monitor {
    /// It is the only process with the scratch directory among its arguments.
    fn stop(running: &Running) -> Self {
        let reports = running.path("").canonicalize().unwrap().join("out");
        let is_ours = |pid: &i32| {
            let command = fs::read_to_string(format!("/proc/{pid}/cmdline")).unwrap_or_default();
            command.split('\0').any(|word| Path::new(word).starts_with(&reports))
        };
        let pid = eventually("the monitor is alone in the background", || {
            let pids =
                fs::read_dir("/proc").unwrap().filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
            let ours: Vec<i32> = pids.filter(is_ours).collect();
            (ours.len() == 1 && ours[0] != running.pid() && !stored(&reports).is_empty()).then(|| ours[0])
        });
        send_signal(pid, libc::SIGSTOP);
        Self { pid, reports }
    }

    /// What is on disk after the kill that follows the end of `main`.
    fn kill_after(self, main: i32) -> Report {
        thread::sleep(Duration::from_millis(300));
        assert!(!has_ended(main), "the main process did not wait for its report");
        send_signal(self.pid, libc::SIGCONT);
        eventually("the main process has ended", || has_ended(main).then_some(()));
        let reports = self.reports.clone();
        drop(self);
        let [report] = stored(&reports).try_into().expect("one report");
        report
    }
}

impl Drop for Monitor {
    fn drop(&mut self) {
        if !has_ended(self.pid) {
            send_signal(self.pid, libc::SIGKILL);
        }
    }
}

fn has_ended(pid: i32) -> bool {
    fs::read_to_string(format!("/proc/{pid}/status")).map_or(true, |status| status.contains("State:\tZ"))
}

fn stored(directory: &Path) -> Vec<Report> {
    let paths = fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path());
    paths.filter(|path| path.extension() == Some("json".as_ref())).filter_map(|path| Report::load(&path).ok()).collect()
}

fn has(report: &Report, kind: Kind) -> bool {
    report.findings.iter().any(|finding| finding.kind == kind)
}

#[test]
fn a_terminated_service_leaves_its_final_report() {
    let program = Program::build("programs/sessions.c");
    let running = Session::shell(FROM_VARIABLES).case(&program, "lose_then_wait").spawn();
    let (main, monitor) = (running.await_ready(), Monitor::stop(&running));
    send_signal(main, libc::SIGTERM);
    let report = monitor.kill_after(main);
    assert!(has(&report, Kind::Leak) && report.fully_watched() && !report.snapshot, "{report:#?}");
    assert_eq!(std::os::unix::process::ExitStatusExt::signal(&running.finish().status), Some(libc::SIGTERM));
}

#[test]
fn a_service_that_crashes_after_an_exec_leaves_the_crash() {
    let program = Program::build("programs/sessions.c");
    let wrapper = ["sh", "-c", r#"echo "ready $$"; read -r _; exec "$0" "$@""#];
    let mut running = Session::shell(FROM_VARIABLES).args(wrapper).case(&program, "give_up").spawn();
    let (main, monitor) = (running.await_ready(), Monitor::stop(&running));
    running.send_line();
    let report = monitor.kill_after(main);
    assert!(has(&report, Kind::Crash) && !report.snapshot, "{report:#?}");
    running.finish();
}

#[test]
fn a_daemonised_service_leaves_its_final_report() {
    let program = Program::build("programs/sessions.c");
    for script in [FROM_VARIABLES, r#"exec heapwarden run -q --json "$PWD/out/" -- "$@""#] {
        let running = Session::shell(script).case(&program, "daemonise").spawn();
        let main = running.await_ready();
        eventually("the first process has ended", || has_ended(running.pid()).then_some(()));
        let monitor = Monitor::stop(&running);
        fs::write(running.path("stop"), "").unwrap();
        let report = monitor.kill_after(main);
        assert!(has(&report, Kind::DoubleFree) && report.fully_watched() && !report.snapshot, "{report:#?}");
        running.finish().assert_code(0);
    }
}

#[test]
fn children_wait_for_nobody_and_a_report_without_the_last_of_them_says_so() {
    let program = Program::build("programs/sessions.c");
    // Ten waits for the stopped monitor would outlast the harness's patience.
    let service = r#"echo "ready $$"; read -r _; for _ in 0 1 2 3 4; do "$0" "$@"; setsid -w "$0" "$@"; done
                     sleep 60 & echo "worker $!""#;
    let mut running = Session::shell(FROM_VARIABLES).args(["sh", "-c", service]).case(&program, "free_twice").spawn();
    let (main, monitor) = (running.await_ready(), Monitor::stop(&running));
    running.send_line();
    let worker = running.await_stdout("worker ").parse().unwrap();
    let report = monitor.kill_after(main);
    send_signal(worker, libc::SIGKILL);
    let errors = report.findings.iter().filter(|finding| finding.kind == Kind::DoubleFree);
    assert_eq!(errors.map(|finding| finding.count).sum::<u64>(), 10);
    assert!(report.snapshot && !report.fully_watched(), "{report:#?}");
    running.finish().assert_code(0);
}
