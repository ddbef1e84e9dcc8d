//! Builds test programs and runs them under heapwarden.
//!
//! ```ignore
//! let program = Program::build("programs/bugs.c");
//! let outcome = Session::new("run --halt").case(&program, "overflow").output();
//! program.assert_in(&outcome.only(Kind::Overflow).stacks.allocated, "overflow allocated");
//! ```

mod program;
mod running;

use std::ffi::OsStr;
use std::fs::File;
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};
use std::{env, io, thread};

use heapwarden_report::{Finding, Kind, Report};
pub use program::{Program, source_path};
pub use running::{Running, send_signal};
use tempfile::TempDir;

pub const HEAPWARDEN: &str = env!("CARGO_BIN_EXE_heapwarden");
/// CI sets it to the file that lists the features that tests found missing.
const LACKS_VARIABLE: &str = "HEAPWARDEN_TEST_LACKS";
/// The exit code of `LACKS` in `tests/cases/lacks.h`.
const CANNOT_RUN: i32 = 77;
/// Only a hang takes this long.
const PATIENCE: Duration = Duration::from_secs(60);

/// A command with a scratch directory of its own, in a process group of its own.
pub struct Session {
    pub command: Command,
    pub folder: TempDir,
}

impl Session {
    /// `heapwarden WORDS --json report.json --`, to be given a program.
    pub fn new(words: &str) -> Self {
        Self::bare(HEAPWARDEN).args(words.split_whitespace()).args(["--json", "report.json", "--"])
    }

    /// A shell script in which `heapwarden` is the executable under test.
    pub fn shell(script: &str) -> Self {
        let ours = PathBuf::from(HEAPWARDEN).with_file_name("");
        let search = env::var_os("PATH").unwrap_or_default();
        let search = env::join_paths([ours].into_iter().chain(env::split_paths(&search))).unwrap();
        Self::bare("bash").args(["-c", script, "script"]).env("PATH", search)
    }

    /// Any program, with no heapwarden around it.
    pub fn bare(program: impl AsRef<OsStr>) -> Self {
        let (mut command, folder) = (Command::new(program), TempDir::new().unwrap());
        command.current_dir(&folder).stdin(Stdio::piped()).process_group(0).env_remove("LD_LIBRARY_PATH");
        Self { command, folder }
    }

    pub fn args(mut self, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.command.args(arguments);
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    /// Adds the arguments that run one case of `program`, with blocks of 24 bytes.
    pub fn case(self, program: &Program, name: &str) -> Self {
        self.args([&program.path]).args([name, "24"])
    }

    pub fn spawn(self) -> Running {
        Running::start(self)
    }

    pub fn output(self) -> Outcome {
        self.spawn().finish()
    }
}

pub struct Outcome {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
    pub folder: TempDir,
}

impl Outcome {
    /// Whether the program found that it cannot run here; if so, that has been announced.
    #[track_caller]
    pub fn could_not_run(&self) -> bool {
        let refused = self.status.code() == Some(CANNOT_RUN);
        match self.stderr.lines().find_map(|line| line.strip_prefix("this machine lacks ")) {
            _ if !refused => {}
            Some(feature) => machine_lacks(feature),
            None => skip("its program cannot run here, and names no missing feature"),
        }
        refused
    }

    #[track_caller]
    pub fn report(&self) -> Report {
        self.load("report.json")
    }

    #[track_caller]
    pub fn load(&self, name: &str) -> Report {
        Report::load(&self.folder.path().join(name)).unwrap_or_else(|error| panic!("{error}\n{}", self.stderr))
    }

    /// The finding, when there is exactly one and it is of this kind.
    #[track_caller]
    pub fn only(&self, kind: Kind) -> Finding {
        let mut findings = self.report().findings;
        assert_eq!(findings.iter().map(|finding| &finding.kind).collect::<Vec<_>>(), [&kind], "{}", self.stderr);
        findings.remove(0)
    }

    /// The program succeeded, all of it was watched and scanned, and nothing was found.
    #[track_caller]
    pub fn assert_clean(&self) {
        let report = self.report();
        assert!(
            self.status.success() && report.findings.is_empty() && report.fully_watched(),
            "{}\n{}",
            self.status,
            self.stderr
        );
    }

    #[track_caller]
    pub fn assert_says(&self, text: &str) {
        assert!(self.stderr.contains(text), "{text:?} is not in:\n{}", self.stderr);
    }

    #[track_caller]
    pub fn assert_code(&self, code: i32) {
        assert_eq!(self.status.code(), Some(code), "{}\n{}{}", self.status, self.stdout, self.stderr);
    }
}

/// Polls until `probe` yields something.
#[track_caller]
pub fn eventually<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(2).max(start.elapsed() / 20));
    }
}

/// Says that a test cannot run here, for want of something that could be installed or granted. In CI that is a failure.
#[track_caller]
pub fn skip(why: &str) {
    assert!(env::var_os(LACKS_VARIABLE).is_none(), "no test may be skipped in CI: {why}");
    // Past the test runner's capture of output.
    let _ = writeln!(io::stderr(), "\nSKIPPED {}: {why}", test_name());
}

/// Says that a test needs a feature that this processor or kernel lacks. CI lists those at its end.
pub fn machine_lacks(feature: &str) {
    let Some(list) = env::var_os(LACKS_VARIABLE) else { return skip(&format!("this machine lacks {feature}")) };
    let mut list = File::options().create(true).append(true).open(list).unwrap();
    list.write_all(format!("{feature}: {}\n", test_name()).as_bytes()).unwrap();
}

fn test_name() -> String {
    thread::current().name().unwrap_or("a test").to_owned()
}

/// Whether `tool` is in PATH; if not, the test is announced as skipped.
pub fn have(tool: &str) -> bool {
    let found = heapwarden_monitor::find_program(tool.as_ref()).is_ok();
    if !found {
        skip(&format!("{tool} is not installed"));
    }
    found
}

/// Whether we are root; if not, the test is announced as skipped.
pub fn have_root() -> bool {
    // SAFETY: geteuid takes nothing and cannot fail.
    let root = unsafe { libc::geteuid() } == 0;
    if !root {
        skip("it needs root, to act as a second user");
    }
    root
}
