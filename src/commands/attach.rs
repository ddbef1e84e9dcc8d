//! `heapwarden attach` and `heapwarden detach`

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use heapwarden_monitor::query::{self, Question};
use heapwarden_monitor::{Error, Result, Status, attach};
use heapwarden_report::text::{Renderer, escape};

use crate::flags::{HeapFlags, WatchFlags};
use crate::launch::RUN_LIBRARY;
use crate::quantities;

#[derive(clap::Args)]
#[command(mut_arg("halt", |flag| flag.hide(true)), mut_arg("library_dir", |flag| flag.hide(true)))]
pub struct Args {
    /// The process to watch
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i32::MAX as i64))]
    pid: u32,
    /// Watch for this long or until Ctrl-C, then print the answer and detach
    #[arg(long = "for", value_name = "DURATION", value_parser = quantities::interval)]
    duration: Option<Duration>,
    /// Print nothing but the answer
    #[arg(short, long)]
    quiet: bool,
    /// Write the report as JSON; %p is the pid, %n the program, %h the host, %t the time, %u unique
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    #[command(flatten)]
    watch: WatchFlags,
    #[command(flatten, next_help_heading = "Guards and aging")]
    heap: HeapFlags,
}

#[derive(clap::Args)]
pub struct DetachArgs {
    /// A process that was attached to; the children that it has forked since are let go too
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i32::MAX as i64))]
    pid: u32,
    /// Print nothing
    #[arg(short, long)]
    quiet: bool,
}

pub fn execute(args: Args) -> Result<Status> {
    if args.watch.halt {
        return Err(Error::wrong_flag("--halt would outlast `detach`; use it with `heapwarden run`"));
    }
    let pid = args.pid;
    let program = std::fs::read_to_string(format!("/proc/{pid}/comm")).unwrap_or_default();
    args.json.iter().try_for_each(|path| args.watch.protect_inputs_from(path))?;
    let mut settings = args.watch.settings_for("run", Some(program.trim_end()))?;
    (settings.json, settings.quiet) = (args.json.clone(), true);
    let report = args.json.as_deref().filter(|path| !path.starts_with("/dev") || path.starts_with("/dev/shm"));
    let beside_report = report.and_then(|path| if path.is_dir() { Some(path) } else { path.parent() });
    args.heap.apply(&mut settings, Path::new(".").join(beside_report.unwrap_or("".as_ref())))?;

    let attachment = attach::attach(pid, RUN_LIBRARY, settings, args.duration.is_some())?;
    let say = |text: String| _ = (!args.quiet).then(|| writeln!(io::stderr(), "heapwarden: {}", escape(&text)));
    say(format!(
        "attached to {} (pid {pid}), with a pause of {} ms",
        program.trim_end(),
        attachment.pause.as_micros().div_ceil(1000)
    ));
    if !attachment.takes_over {
        say("its allocator is left alone, so only its memory account, mappings, threads and descriptors are watched"
            .into());
    }
    if attachment.rejoined {
        say("it keeps the flags for guards, frames and aging of the first `attach`".into());
    }
    let Some(duration) = args.duration else {
        let report = attachment.report.as_ref().map(|path| format!("its findings go to {path}; ")).unwrap_or_default();
        say(format!("{report}ask with `heapwarden leaks {pid}`, and stop with `heapwarden detach {pid}`"));
        return Ok(Status::Code(0));
    };
    wait(duration, || attach::check_attached(pid).is_ok());
    if attach::check_attached(pid).is_err() {
        let report = attachment.report.as_ref().map(|path| format!("; any findings are in {path}")).unwrap_or_default();
        return Err(Error::new(format!("process {pid} ended, or was let go, before the time was up{report}")));
    }
    answer_and_detach(pid, true)?;
    attachment.await_report();
    Ok(Status::Code(0))
}

/// Returns early at Ctrl-C or SIGTERM, or once `goes_on` says no.
fn wait(duration: Duration, goes_on: impl Fn() -> bool) {
    let start = Instant::now();
    // SAFETY: the set and the timeout are plain data that outlive the calls.
    unsafe {
        let mut signals = std::mem::zeroed();
        [libc::SIGINT, libc::SIGTERM].into_iter().for_each(|signal| _ = libc::sigaddset(&mut signals, signal));
        libc::pthread_sigmask(libc::SIG_BLOCK, &signals, std::ptr::null_mut());
        while let Some(left) = duration.checked_sub(start.elapsed()).filter(|_| goes_on()) {
            let nap = libc::timespec { tv_sec: 0, tv_nsec: left.min(Duration::from_millis(500)).subsec_nanos().into() };
            if libc::sigtimedwait(&signals, std::ptr::null_mut(), &nap) > 0 {
                break;
            }
        }
        libc::pthread_sigmask(libc::SIG_UNBLOCK, &signals, std::ptr::null_mut());
    }
}

pub fn detach(args: DetachArgs) -> Result<Status> {
    attach::check_attached(args.pid)?;
    answer_and_detach(args.pid, !args.quiet).map(|()| Status::Code(0))
}

/// The snapshot is also what the final report has for the leaks. Without a monitor there is none, and that is no error.
fn answer_and_detach(pid: u32, prints: bool) -> Result<()> {
    let answer = query::snapshot(Question { pid, stale_after: None }, |_, _| {});
    attach::detach(pid)?;
    let _ = match answer {
        Ok(report) if prints => io::stdout().write_all(Renderer::for_stdout().snapshot(&report).as_bytes()),
        Err(error) if prints => writeln!(io::stderr(), "heapwarden: warning: {}", escape(&error.to_string())),
        _ => Ok(()),
    };
    Ok(())
}
