//! The `heapwarden` command.

mod commands;
mod doctor;
mod flags;
mod launch;
mod quantities;
mod reporting;
#[cfg(feature = "check")]
mod valgrind;

use std::ffi::OsString;
use std::io::Write;
use std::path::Path;

use clap::{Args, FromArgMatches, Parser, Subcommand};
use heapwarden_monitor::{Result, Status};
use heapwarden_report::text::escape;

#[cfg(feature = "check")]
const SHORT_FORMS: &str = "`heapwarden PROGRAM` is `heapwarden check PROGRAM`. With Valgrind's flags, or through a link \
                           named valgrind, it writes Valgrind's log.";

/// Finds heap bugs and leaks in unmodified programs
#[derive(Parser)]
#[command(version)]
#[cfg_attr(feature = "check", command(after_help = SHORT_FORMS))]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a program and report heap corruption, bad frees, leaks and stale memory
    Run(commands::run::Args),
    /// Run a program and check every load and store, byte for byte, and every use of an uninitialised value
    #[cfg(feature = "check")]
    Check(commands::check::Args),
    /// Run a program behind a model of HeapMon's or Pesticide's hardware, and estimate what that would cost
    #[cfg(feature = "check")]
    Model(commands::model::Args),
    /// Start to watch a process that is already running
    Attach(commands::attach::Args),
    /// Print the answer for a process that was attached to, and stop watching it
    Detach(commands::attach::DetachArgs),
    /// Ask a running program why it is growing, and what it is leaking
    Leaks(commands::leaks::Args),
    /// Render stored reports as text, HTML, SARIF, pprof or JSON, merging several into one
    Report(commands::report::Args),
    /// Show what is new, grown and fixed between two reports
    Diff(commands::diff::Args),
    /// Print the variables that do `run` from a unit file or a container
    Env(commands::env::Args),
    /// Say what this kernel and a given program allow, and how to get more
    Doctor(commands::doctor::Args),
    /// Print the manual page; read it with `heapwarden man | man -l -`
    Man,
    /// Print completions for a shell
    Completions(commands::manual::CompletionArgs),
    /// Start the monitor for a directory; the runtime does this under `env`
    #[command(hide = true)]
    Monitor(commands::env::MonitorArgs),
}

#[cfg(feature = "check")]
fn execute(words: Vec<OsString>) -> Result<Status> {
    use clap::CommandFactory;
    use valgrind::Invocation;
    let cli = Cli::command();
    match Invocation::of(words, &cli.get_subcommands().map(clap::Command::get_name).collect::<Vec<_>>())? {
        Invocation::Native(words) => execute_subcommand(words),
        Invocation::Valgrind(flags, rest) => valgrind::execute(*flags, rest),
        Invocation::Print(text) => reporting::print(text.as_bytes()).map(|()| Status::Code(0)),
    }
}

#[cfg(not(feature = "check"))]
use execute_subcommand as execute;

fn execute_subcommand(words: Vec<OsString>) -> Result<Status> {
    match Cli::parse_from(words).command {
        Command::Run(args) => commands::run::execute(args),
        #[cfg(feature = "check")]
        Command::Check(args) => commands::check::execute(args),
        #[cfg(feature = "check")]
        Command::Model(args) => commands::model::execute(args),
        Command::Attach(args) => commands::attach::execute(args),
        Command::Detach(args) => commands::attach::detach(args),
        Command::Leaks(args) => commands::leaks::execute(args),
        Command::Env(args) => commands::env::execute(args),
        Command::Report(args) => commands::report::execute(args),
        Command::Diff(args) => commands::diff::execute(args),
        Command::Doctor(args) => commands::doctor::execute(args),
        Command::Man => commands::manual::man(),
        Command::Completions(args) => commands::manual::completions(args),
        Command::Monitor(args) => commands::env::monitor(args),
    }
}

/// The flags of a well-formed `heapwarden run`. Describing the other subcommands takes longer than a short program does.
fn plain_run(words: &[OsString]) -> Option<commands::run::Args> {
    let name = Path::new(words.first()?).file_name()?;
    (!name.as_encoded_bytes().starts_with(b"valgrind") && words.get(1)? == "run").then_some(())?;
    let parser = commands::run::Args::augment_args(clap::Command::new("run"));
    commands::run::Args::from_arg_matches_mut(&mut parser.try_get_matches_from(&words[1..]).ok()?).ok()
}

fn main() {
    let words: Vec<OsString> = std::env::args_os().collect();
    let status = plain_run(&words).map_or_else(|| execute(words), commands::run::execute).unwrap_or_else(|error| {
        let _ = writeln!(std::io::stderr(), "heapwarden: error: {}", escape(&error.to_string()));
        Status::Code(error.exit_code)
    });
    status.exit()
}
