//! `heapwarden leaks`

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::time::Duration;

use heapwarden_monitor::query::{self, Question};
use heapwarden_monitor::{Error, Result, Status};
use heapwarden_report::text::{Renderer, fit};
use heapwarden_report::{Gap, Report, check_writable, report_path};

use crate::quantities;

const CLEAR_LINE: &str = "\r\x1b[K";
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";
const BAR_WIDTH: u64 = 30;

#[derive(clap::Args)]
pub struct Args {
    /// A process under `run`, `env` or `attach`; the pid of `heapwarden run` stands for all that it watches
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i32::MAX as i64))]
    pid: u32,
    /// Save the snapshot as JSON; /dev/stdout prints it in place of the text
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Keep the answer up to date until the process ends
    #[arg(long)]
    watch: bool,
    /// The time between scans under --watch
    #[arg(long, value_name = "DURATION", default_value = "2s", value_parser = quantities::interval, requires = "watch")]
    every: Duration,
    /// Call memory stale once it has gone unused for this much CPU time [default: what the process was started with]
    #[arg(long, value_name = "DURATION", value_parser = quantities::interval)]
    stale_after: Option<Duration>,
    /// Print no stacks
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
    let mut report = match scan(&args, !args.quiet) {
        Ok(report) => report,
        Err(error) => {
            if let Some(report) = query::unwatched(args.pid) {
                json().map_or(Ok(()), |path| report.save(&path).map_err(|error| cannot_save(&path, error)))?;
                if json().is_none_or(|path| path.as_os_str() != "/dev/stdout") {
                    let _ = io::stdout().write_all(Renderer::for_stdout().growth(&report, false).as_bytes());
                }
            }
            return Err(error);
        }
    };
    loop {
        json().map_or(Ok(()), |path| report.save(&path).map_err(|error| cannot_save(&path, error)))?;
        let printed = json().is_some_and(|path| path.as_os_str() == "/dev/stdout") || print(&args, &report);
        if !args.watch || !printed {
            // A process that keeps its own allocator has no scan, and its memory account is all the answer there is.
            let is_answered = report.processes.iter().any(|process| process.leak_scan)
                || report.has_gap(Gap::OwnAllocator) && report.coverage().watched == 0 && !report.memory.is_empty();
            return Ok(Status::Code(u8::from(!is_answered)));
        }
        std::thread::sleep(args.every);
        report = match scan(&args, false) {
            Ok(report) => report,
            Err(_) if query::ends_soon(args.pid) => return Ok(Status::Code(0)),
            Err(error) => return Err(error),
        };
    }
}

fn scan(args: &Args, show_progress: bool) -> Result<Report> {
    let (mut stderr, pid) = (io::stderr(), args.pid);
    let redraws = show_progress && can_redraw(&stderr);
    let report = query::snapshot(Question { pid, stale_after: args.stale_after }, |done, total| {
        let percent = done.min(total).saturating_mul(100) / total.max(1);
        let bar = "=".repeat((percent * BAR_WIDTH / 100) as usize);
        if redraws {
            let _ = write!(stderr, "{CLEAR_LINE}scanning process {pid} [{bar:0$}] {percent}%", BAR_WIDTH as usize);
        }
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
    let brief = renderer.growth(report, false) + &table + if table.is_empty() || !args.watch { "" } else { "\n" };
    let text = match (args.watch, args.quiet) {
        (true, _) if can_redraw(&stdout) => {
            let (columns, rows) = terminal_size();
            format!("{CLEAR_SCREEN}{}", fit(&brief, &renderer.summary(report), columns, rows))
        }
        (true, _) => format!("\n{brief}{}", renderer.summary(report)),
        (false, true) => brief + &renderer.warnings(report),
        (false, false) => renderer.snapshot(report),
    };
    stdout.write_all(text.as_bytes()).is_ok()
}

/// Columns and rows, without bound where the terminal does not say.
fn terminal_size() -> (usize, usize) {
    let mut size = libc::winsize { ws_row: 0, ws_col: 0, ws_xpixel: 0, ws_ypixel: 0 };
    // SAFETY: this request writes one `winsize` and nothing else.
    unsafe { libc::ioctl(libc::STDOUT_FILENO, libc::TIOCGWINSZ, &raw mut size) };
    let known = |length: u16| if length == 0 { usize::MAX } else { length.into() };
    (known(size.ws_col), known(size.ws_row))
}

fn can_redraw(stream: &impl IsTerminal) -> bool {
    stream.is_terminal() && std::env::var_os("TERM").is_some_and(|terminal| terminal != "dumb")
}
