//! A run of `check` that behaves and reports as Valgrind's flags say.

use std::ffi::OsString;

use clap::{Args, Command, FromArgMatches};
use heapwarden_export::valgrind::LeakCheck;
use heapwarden_monitor::hooks::{Destination, ValgrindLog};
use heapwarden_monitor::{Error, Result, Status, Text};

use super::flags::Flags;
use crate::commands::check;
use crate::flags::FRAMES_FOR_SUPPRESSIONS;

/// `rest` is the program, after any flags of `check`.
pub fn execute(mut flags: Flags, rest: Vec<OsString>) -> Result<Status> {
    let xml_to = match (flags.writes_xml, flags.xml_to.take()) {
        (true, None) => return Err(Error::wrong_flag("--xml=yes needs one of --xml-file, --xml-fd and --xml-socket")),
        (true, destination) => destination,
        (false, _) => None,
    };
    if flags.exits_on_first_error && flags.error_exit_code == 0 {
        return Err(Error::wrong_flag("--exit-on-first-error=yes needs an --error-exitcode other than 0"));
    }
    if xml_to.is_some() {
        flags.log.style.leak_check = LeakCheck::Full;
    }
    flags.log.names_parent = !matches!(flags.log_to, Destination::Descriptor(_));
    let (mut launch, mut settings) = check::prepare(native_arguments(&flags, rest))?;
    launch.extra_options.extend(runtime_options(&flags));
    flags.stack_bytes.into_iter().try_for_each(set_stack_limit)?;
    // A program that cannot be run leaves no log.
    heapwarden_monitor::find_program(&launch.command[0])?;
    let (log, xml) = (flags.log_to.open()?, xml_to.map(|destination| destination.open()).transpose()?);
    settings.hooks.push(Box::new(ValgrindLog::new(flags.log, log, xml)));
    (settings.text, settings.processes_apart) = (Text::None, true);
    heapwarden_monitor::run(launch, settings)
}

fn native_arguments(flags: &Flags, rest: Vec<OsString>) -> check::Args {
    let suppresses = rest.iter().any(|word| word.as_encoded_bytes().starts_with(b"--suppressions"));
    let frames = flags.log.style.callers.max(if suppresses { FRAMES_FOR_SUPPRESSIONS } else { 1 });
    let mut words = vec!["valgrind".to_owned(), "--stale-after=0".into(), format!("--frames={frames}")];
    words.extend((flags.error_exit_code != 0).then(|| format!("--error-exitcode={}", flags.error_exit_code)));
    words.extend(flags.exits_on_first_error.then(|| "--halt".into()));
    words.extend(flags.is_strict.then(|| "--uninit=strict".into()));
    words.extend((!flags.follows_values).then(|| "--uninit=off".into()));
    let skipped = if flags.traces_children { flags.skipped_programs.as_deref() } else { Some("*") };
    words.extend(skipped.map(|patterns| format!("--skip-children={patterns}")));
    let words = words.into_iter().chain(flags.native.clone()).map(OsString::from).chain(rest);
    let matches = check::Args::augment_args(Command::new("valgrind")).args_override_self(true).get_matches_from(words);
    check::Args::from_arg_matches(&matches).unwrap_or_else(|error| error.exit())
}

fn runtime_options(flags: &Flags) -> Vec<String> {
    let style = &flags.log.style;
    let switches = [
        ("possibly-lost", style.leak_check != LeakCheck::No),
        ("reachable", style.lists_reachable()),
        ("count-allocations", !style.quiet && !flags.writes_xml),
        ("free-libraries", flags.frees_libraries),
        ("lose-misfreed", true),
    ];
    let mut options = flags.runtime.clone();
    options.extend(switches.into_iter().filter(|&(_, on)| on).map(|(name, _)| format!("{name}=1")));
    options.extend(flags.descriptors.map(|all| format!("descriptors={}", if all { "all" } else { "1" })));
    options
}

/// The program inherits the limit. It is never lowered, since the monitor lives under it too.
fn set_stack_limit(bytes: u64) -> Result<()> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: both calls use only the local.
    let failed = unsafe {
        libc::getrlimit(libc::RLIMIT_STACK, &raw mut limit);
        limit.rlim_cur = limit.rlim_cur.max(bytes);
        libc::setrlimit(libc::RLIMIT_STACK, &raw const limit) != 0
    };
    if failed {
        return Err(Error::wrong_flag(format!("cannot honour --main-stacksize={bytes}: raise `ulimit -H -s` first")));
    }
    Ok(())
}
