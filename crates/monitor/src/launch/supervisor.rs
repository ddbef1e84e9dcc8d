//! Passes signals on to the program, stops when it stops, and takes its exit status.
//!
//! This is a thread of its own, so that a signal never waits for debug information to be read.

use std::ffi::CString;
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use libc::{SIGCHLD, SIGCONT, SIGHUP, SIGINT, SIGQUIT, SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU, SIGWINCH, siginfo_t};
use rustix::fs::{Mode, OFlags};
use rustix::process::{self, Pid, Signal, WaitOptions};

use super::Status;
use super::group_signals::GroupSignalDetector;
use super::signals::{self, SignalSet};

const SIGNALS_AT_ONCE: usize = 64;
const STOPPED_POLL: Duration = Duration::from_millis(50);

pub struct Supervisor {
    status: Arc<OnceLock<Status>>,
    thread: JoinHandle<Status>,
}

impl Supervisor {
    /// Every signal must be blocked. With `pauses`, the program stops itself and we must stay up to say why.
    pub fn start(program: u32, pauses: bool, on_end: impl FnOnce() + Send + 'static) -> std::io::Result<Self> {
        let status = Arc::new(OnceLock::new());
        let result = Arc::clone(&status);
        let program = Pid::from_raw(program as i32).expect("fork returns a positive pid");
        let thread = thread::Builder::new().stack_size(256 << 10).spawn(move || {
            let status = *result.get_or_init(|| {
                Relay { program, pauses, group_signals: GroupSignalDetector::new(), waker: None }.run()
            });
            on_end();
            status
        })?;
        Ok(Self { status, thread })
    }

    pub fn status(&self) -> Option<Status> {
        self.status.get().copied()
    }

    pub fn wait(self) -> Status {
        self.thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

struct Relay {
    program: Pid,
    pauses: bool,
    group_signals: GroupSignalDetector,
    waker: Option<Pid>,
}

impl Relay {
    fn run(mut self) -> Status {
        loop {
            let first = SignalSet::all().take(self.group_signals.time_until_upkeep());
            // A SIGCONT that is waiting must reach the program before we look whether it has stopped.
            let waiting = std::iter::from_fn(|| SignalSet::all().take(Some(Duration::ZERO))).take(SIGNALS_AT_ONCE);
            for signal in
                first.into_iter().chain(waiting).filter(|signal| signal.si_signo != SIGCHLD || signal.si_code <= 0)
            {
                self.relay(&signal);
            }
            if let Some(status) = self.reap() {
                return status;
            }
            self.group_signals.keep_up();
        }
    }

    fn reap(&mut self) -> Option<Status> {
        let options = WaitOptions::NOHANG | WaitOptions::UNTRACED;
        // As a container's first process we inherit its orphans.
        let next = |program| {
            if process::getpid().is_init() { process::wait(options) } else { process::waitpid(Some(program), options) }
        };
        while let Ok(Some((pid, status))) = next(self.program) {
            match (status.exit_status(), status.terminating_signal(), status.stopping_signal()) {
                _ if pid != self.program => {}
                (Some(code), ..) => return Some(Status::Code(code as u8)),
                (_, Some(signal), _) => return Some(Status::Signal(signal)),
                (.., Some(signal)) if signal != SIGSTOP || !self.pauses => self.stop(signal),
                _ => {}
            }
        }
        None
    }

    fn relay(&mut self, signal: &siginfo_t) {
        let (number, program) = (signal.si_signo, self.program.as_raw_pid());
        // SAFETY: a signal that a process sent has these fields; for others they are plain bytes that go unused.
        let (sender, value) =
            unsafe { (Pid::from_raw(signal.si_pid().max(0)).filter(|_| signal.si_code <= 0), signal.si_value()) };
        let ours = sender.is_some() && [Some(process::getpid()), self.waker].contains(&sender);
        let went_to_group = self.went_to_group(signal);
        let in_our_group = process::getpgid(Some(self.program)) == Ok(process::getpgrp());
        if ours || in_our_group && (sender == Some(self.program) || went_to_group) {
            return;
        }
        // SAFETY: no pointer is followed. The program has not been reaped, so the pid is still its own.
        unsafe {
            if signal.si_code == libc::SI_QUEUE {
                libc::sigqueue(program, number, value)
            } else {
                libc::kill(program, number)
            };
        }
    }

    fn went_to_group(&mut self, signal: &siginfo_t) -> bool {
        let seen_in_group = self.group_signals.saw(signal.si_signo);
        match (signal.si_code, signal.si_signo) {
            (libc::SI_KERNEL, SIGINT | SIGQUIT | SIGTSTP | SIGTTIN | SIGTTOU | SIGWINCH) => true,
            // A terminal that hangs up tells only the leader of its session.
            (libc::SI_KERNEL, SIGHUP | SIGCONT) => process::getsid(None) != Ok(process::getpid()),
            (libc::SI_USER, _) => seen_in_group,
            _ => false,
        }
    }

    /// Stops as the program did, so that the shell sees it. A helper wakes us should only the program be continued.
    fn stop(&mut self, signal: i32) {
        let stat = CString::new(format!("/proc/{}/stat", self.program.as_raw_pid())).expect("no NUL in a number");
        let monitor = process::getpid();
        // SAFETY: the child makes only system calls, and never returns.
        let pid = unsafe { libc::fork() };
        if pid == 0 {
            while process::getppid() == Some(monitor) {
                thread::sleep(STOPPED_POLL);
                if is_running(&stat) {
                    let _ = process::kill_process(monitor, Signal::CONT);
                }
            }
            // SAFETY: ends the process at once.
            unsafe { libc::_exit(0) };
        }
        self.waker = Pid::from_raw(pid.max(0));
        signals::suffer(signal);
        if let Some(waker) = self.waker {
            let _ = process::kill_process(waker, Signal::KILL);
            let _ = process::waitpid(Some(waker), WaitOptions::empty());
        }
    }
}

fn is_running(stat: &CString) -> bool {
    let mut buffer = [0; 64];
    let file = rustix::fs::open(stat, OFlags::RDONLY, Mode::empty());
    let line = &file.and_then(|file| rustix::io::read(file, &mut buffer)).map_or(&[][..], |length| &buffer[..length]);
    let state = line.iter().rposition(|&byte| byte == b')').and_then(|end_of_name| line.get(end_of_name + 2));
    state.is_some_and(|state| !b"Tt".contains(state))
}
