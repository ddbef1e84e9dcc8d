//! `heapwarden man` and `heapwarden completions`, both made from the flag definitions.

use std::io;

use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;
use heapwarden_monitor::{Error, Result, Status};

use crate::Cli;
use crate::reporting::print;

const EXIT_STATUS: &str = r".SH EXIT STATUS
A watched program's own, death by signal included, unless \fB\-\-error\-exitcode\fR applies.
\fBdiff\fR exits with 1 when something is new or has grown, and \fBdoctor\fR when something cannot be watched.
2 means bad usage, 125 a failure of heapwarden itself, 126 a program that cannot be run, and 127 one that is not found.
";

#[derive(clap::Args)]
pub struct CompletionArgs {
    /// The shell to write them for
    shell: Shell,
}

pub fn completions(args: CompletionArgs) -> Result<Status> {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "heapwarden", &mut script);
    print(&script).map(|()| Status::Code(0))
}

pub fn man() -> Result<Status> {
    let page = page(Cli::command().disable_help_subcommand(true));
    print(page.map_err(Error::new)?.as_bytes()).map(|()| Status::Code(0))
}

/// One page, with a section for each subcommand.
fn page(mut command: Command) -> io::Result<String> {
    command.build();
    let top = Man::new(command.clone());
    let mut page = Vec::new();
    top.render_title(&mut page)?;
    top.render_name_section(&mut page)?;
    top.render_synopsis_section(&mut page)?;
    let mut page = String::from_utf8_lossy(&page).into_owned();
    for subcommand in command.get_subcommands().filter(|subcommand| !subcommand.is_hide_set()) {
        let (man, mut section) = (Man::new(subcommand.clone()), Vec::new());
        man.render_description_section(&mut section)?;
        man.render_synopsis_section(&mut section)?;
        man.render_options_section(&mut section)?;
        let section = String::from_utf8_lossy(&section).replace(".SH DESCRIPTION\n", "").replace(".SH ", ".SS ");
        page += &format!(".SH \"HEAPWARDEN {}\"\n{section}", subcommand.get_name().to_uppercase());
    }
    Ok(page + EXIT_STATUS)
}
