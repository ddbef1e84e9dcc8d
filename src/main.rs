//! The `heapwarden` command.

mod commands;
mod flags;
mod launch;
mod quantities;

use std::io::Write;

use clap::{Parser, Subcommand};
use heapwarden_monitor::Status;
use heapwarden_report::text::escape;

/// Finds heap bugs and leaks in unmodified programs
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a program and report heap corruption, bad frees, leaks and stale memory
    Run(commands::run::Args),
    /// Ask a running program what it is leaking now
    Leaks(commands::leaks::Args),
    /// Print the variables that do `run` from a unit file or a container
    Env(commands::env::Args),
    /// Start the monitor for a directory; the runtime does this under `env`
    #[command(hide = true)]
    Monitor(commands::env::MonitorArgs),
}

fn main() {
    let outcome = match Cli::parse().command {
        Command::Run(args) => commands::run::execute(args),
        Command::Leaks(args) => commands::leaks::execute(args),
        Command::Env(args) => commands::env::execute(args),
        Command::Monitor(args) => commands::env::monitor(args),
    };
    let status = outcome.unwrap_or_else(|error| {
        let _ = writeln!(std::io::stderr(), "heapwarden: error: {}", escape(&error.to_string()));
        Status::Code(error.exit_code)
    });
    status.exit()
}
