//! A session whose monitor is the program's parent.

use std::ffi::OsString;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{env, process};

use heapwarden_protocol::{DEBUG_VARIABLE, Gap, OPTIONS_VARIABLE, OnError, SESSION_VARIABLE};
use heapwarden_report::Process;

use crate::launch::{self, Side, Supervisor};
use crate::report_file::ReportFile;
use crate::shared::Shared;
use crate::watcher::{SHORT_TICK, Watcher};
use crate::{Error, Library, Result, Settings, Status, find_program, preload_list};

/// Processes that end this soon after the first, as after Ctrl-C, are waited for.
const GRACE: Duration = Duration::from_millis(100);

/// What to start.
pub struct Launch {
    pub command: Vec<OsString>,
    pub library: Library,
    pub library_dir: Option<PathBuf>,
    /// `name=value` settings for the runtime besides [`Settings::options`].
    pub extra_options: Vec<String>,
    pub extra_environment: Vec<(OsString, OsString)>,
}

/// Runs the command under watch and reports. Returns how this process should end.
///
/// Call it from the main thread. Any other thread must have all signals blocked, or it takes the program's.
pub fn run(launch: Launch, mut settings: Settings) -> Result<Status> {
    let name = launch.command.first().ok_or_else(|| Error::new("name a program to run, after --"))?;
    let program = find_program(name)?;
    let (name, json) = (name.to_string_lossy(), settings.json.take());
    let file = json.as_ref().map(|pattern| ReportFile::open(pattern, &name, process::id())).transpose()?;
    let shared = Shared::create().map_err(|error| {
        Error::new(format!("cannot make a System V shared memory segment: {error}; see the limits with `ipcs -l`"))
    })?;
    let environment = environment(&launch, &settings, shared)?;
    let (pauses, error_exit_code, fail_on) =
        (settings.options.on_error == OnError::Pause, settings.error_exit_code, settings.fail_on);
    let command = launch.command.iter().map(|word| word.to_string_lossy().into_owned()).collect();
    // Made first, so that `leaks` finds the socket as soon as there is a program to ask about.
    let mut watcher = Watcher::new(shared, settings, command, file);

    let pid = launch::spawn(&program, &launch.command, &environment)?;
    launch::release_descriptors();
    watcher.open_door();
    let supervisor = Supervisor::start(pid, pauses, move || shared.ring())
        .map_err(|error| Error::new(format!("cannot start a thread: {error}; process {pid} goes on unreported")))?;
    watcher.file.iter_mut().zip(&json).for_each(|(file, pattern)| file.rename(pattern, &name, pid));
    watcher.collector.expect_first(pid, &program);
    watcher.hooks.iter_mut().for_each(|hook| hook.started(pid));
    let status = watch_first_process(&mut watcher, supervisor);

    let others_remain = wait_for_others(&mut watcher);
    let mut report = watcher.report(others_remain);
    let needs_spare = others_remain && !watcher.file.as_ref().is_some_and(ReportFile::can_be_rewritten);
    let spare = needs_spare.then(|| spare_file(pid)).flatten();
    report.notes.extend(others_remain.then(|| note_on_survivors(spare.as_ref().or(watcher.file.as_ref()))));
    let found = watcher.hooks.iter().find_map(|hook| hook.fails(&report)).unwrap_or_else(|| report.has_fault(fail_on));
    let is_missed = |process: &Process| !process.watched && process.cause.as_deref() != Some(Gap::ChildSkipped.name());
    let missed = report.processes.iter().any(|process| process.pid == pid && is_missed(process))
        || error_exit_code.is_some() && report.has_failing_gap();

    watcher.conclude(&report);
    launch::become_interruptible();
    watcher.printer.print_end(&report, missed);
    if others_remain {
        spare.into_iter().for_each(|file| watcher.name_file(file));
        go_on_in_background(watcher);
    } else {
        // Freeing debug information takes longer than exiting does.
        std::mem::forget(watcher);
    }
    Ok(error_exit_code.filter(|_| found || missed).map_or(status, Status::Code))
}

/// A bug of ours must not cost the program its signals or its status.
fn watch_first_process(watcher: &mut Watcher, supervisor: Supervisor) -> Status {
    let watch = || {
        while supervisor.status().is_none() {
            watcher.step(Duration::MAX, |_| supervisor.status().is_some());
        }
    };
    if catch_unwind(AssertUnwindSafe(watch)).is_err() {
        watcher.collector.lose(Gap::MonitorFailed);
    }
    let status = supervisor.wait();
    watcher.collector.first_ended(status.into());
    status
}

fn environment(launch: &Launch, settings: &Settings, shared: Shared) -> Result<Vec<(OsString, OsString)>> {
    let library = match (launch.library.extract(launch.library_dir.as_deref()), &launch.library_dir) {
        (Err(error), None) => launch.library.in_memory().map_err(|_| error)?,
        (extracted, _) => extracted?,
    };
    let options = [settings.options.to_string()].into_iter().chain(launch.extra_options.clone()).collect::<Vec<_>>();
    let ours = [
        ("LD_PRELOAD".into(), preload_list(&library, env::var_os("LD_PRELOAD").as_deref())),
        (SESSION_VARIABLE.into(), shared.id.to_string().into()),
        (OPTIONS_VARIABLE.into(), options.join(",").into()),
    ];
    // The runtime looks there for the symbols of a built-in allocator.
    let debug_dirs = env::join_paths(&settings.debug_dirs).ok().filter(|dirs| !dirs.is_empty());
    Ok(ours
        .into_iter()
        .chain(debug_dirs.map(|dirs| (DEBUG_VARIABLE.into(), dirs)))
        .chain(launch.extra_environment.clone())
        .collect())
}

fn wait_for_others(watcher: &mut Watcher) -> bool {
    let start = Instant::now();
    while watcher.others_remain() {
        if start.elapsed() > GRACE {
            return true;
        }
        watcher.step(SHORT_TICK, |_| false);
    }
    false
}

/// A daemon's findings need somewhere to go, once standard error has been given up.
pub(crate) fn spare_file(pid: u32) -> Option<ReportFile> {
    Some(ReportFile::Spare(launch::private_directory()?.join(format!("report-{pid}.json"))))
}

fn note_on_survivors(file: Option<&ReportFile>) -> String {
    match file.filter(|file| file.can_be_rewritten()) {
        Some(file) => format!("what is still running stays watched, and its findings go to {}", file.path().display()),
        None => "what is still running stays watched: ask with `heapwarden leaks PID`".into(),
    }
}

fn go_on_in_background(mut watcher: Watcher) {
    watcher.detaching();
    match launch::detach() {
        Ok(Side::Foreground) => std::mem::forget(watcher),
        Ok(Side::Background) => {
            watcher.detached();
            watcher.watch_to_the_end(|_| false);
            process::exit(0);
        }
        Err(error) => watcher.printer.warn(&format!("cannot go on in the background, so watching ends here: {error}")),
    }
}
