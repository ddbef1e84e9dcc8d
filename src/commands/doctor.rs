//! `heapwarden doctor`

use std::ffi::OsString;

use clap::ValueHint;
use heapwarden_monitor::{Result, Status, find_program};

use crate::doctor::{Check, Health, kernel, program, trial};
use crate::reporting::print;

#[derive(clap::Args)]
pub struct Args {
    /// A program to examine as well; it is not run, and its arguments are ignored
    #[arg(trailing_var_arg = true, value_name = "PROGRAM", value_hint = ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

pub fn execute(args: Args) -> Result<Status> {
    let path = args.command.first().map(|name| find_program(name)).transpose()?;
    let mut sections = vec![(kernel::name(), [trial::check()].into_iter().chain(kernel::checks()).collect::<Vec<_>>())];
    sections.extend(path.map(|path| (path.display().to_string(), program::checks(&path))));
    let text: Vec<String> = sections.iter().map(|(title, checks)| Check::table(title, checks)).collect();
    print(text.join("\n").as_bytes())?;
    let blocked = sections.iter().flat_map(|(_, checks)| checks).any(|check| check.health == Health::Blocked);
    Ok(Status::Code(blocked.into()))
}
