//! `heapwarden leaks`

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::time::Duration;

use heapwarden_monitor::{Error, Result, Status, query};
use heapwarden_report::text::Renderer;
use heapwarden_report::{Report, check_writable, report_path};

use crate::quantities;

const CLEAR_LINE: &str = "\r\x1b[K";
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";
const BAR_WIDTH: u64 = 30;

#[derive(clap::Args)]
pub struct Args {
    /// A process under `run` or `env`; the pid of `heapwarden run` stands for all that it watches
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i32::MAX as i64))]
    pid: u32,
    /// Save the snapshot as JSON; /dev/stdout prints it in place of the text
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Keep a table up to date until the process ends
    #[arg(long)]
    watch: bool,
    /// The time between scans under --watch
    #[arg(long, value_name = "DURATION", default_value = "2s", value_parser = quantities::interval, requires = "watch")]
    every: Duration,
    /// Print only the table
    #[arg(short, long)]
    quiet: bool,
}

pub fn execute(args: Args) -> Result<Status> {
    let program = std::fs::read_to_string(format!("/proc/{}/comm", args.pid)).unwrap_or_default();
    let json = || args.json.as_ref().map(|pattern| report_path(pattern, program.trim_end(), args.pid));
    let cannot_save = |path: &PathBuf, error| {
        Error::new(format!("cannot write the snapshot to {}: {error}; give another path", path.display()))
    };
    json().map_or(Ok(()), |path| check_writable(&path).map_err(|error| cannot_save(&path, error)))?;
    let mut report = scan(args.pid, !args.quiet)?;
    loop {
        json().map_or(Ok(()), |path| report.save(&path).map_err(|error| cannot_save(&path, error)))?;
        let printed = json().is_some_and(|path| path.as_os_str() == "/dev/stdout") || print(&args, &report);
        if !args.watch || !printed {
            return Ok(Status::Code(u8::from(!report.processes.iter().any(|process| process.leak_scan))));
        }
        std::thread::sleep(args.every);
        report = match scan(args.pid, false) {
            Ok(report) => report,
            Err(_) if query::ends_soon(args.pid) => return Ok(Status::Code(0)),
            Err(error) => return Err(error),
        };
    }
}

fn scan(pid: u32, show_progress: bool) -> Result<Report> {
    let (mut stderr, mut calls) = (io::stderr(), 0);
    let redraws = show_progress && can_redraw(&stderr);
    let report = query::snapshot(pid, |done, total| {
        let percent = done.min(total).saturating_mul(100) / total.max(1);
        let bar = "=".repeat((percent * BAR_WIDTH / 100) as usize);
        calls += 1;
        // A log gets a line about once a second.
        let _ = match (redraws, show_progress && calls % 10 == 0) {
            (true, _) => write!(stderr, "{CLEAR_LINE}scanning process {pid} [{bar:0$}] {percent}%", BAR_WIDTH as usize),
            (false, true) => writeln!(stderr, "scanning process {pid}: {percent}%"),
            (false, false) => Ok(()),
        };
    });
    if redraws {
        let _ = write!(stderr, "{CLEAR_LINE}");
    }
    report
}

/// False when nobody reads it.
fn print(args: &Args, report: &Report) -> bool {
    let (mut stdout, renderer) = (io::stdout(), Renderer::for_stdout());
    let table = renderer.leak_table(report);
    let gap = if table.is_empty() { "" } else { "\n" };
    let text = match (args.watch, args.quiet) {
        (true, _) => {
            format!("{}{table}{gap}{}", if can_redraw(&stdout) { CLEAR_SCREEN } else { "\n" }, renderer.summary(report))
        }
        (false, true) => table + &renderer.warnings(report),
        (false, false) => format!("{table}{gap}{}", renderer.report(report)),
    };
    stdout.write_all(text.as_bytes()).is_ok()
}

fn can_redraw(stream: &impl IsTerminal) -> bool {
    stream.is_terminal() && std::env::var_os("TERM").is_some_and(|terminal| terminal != "dumb")
}
