//! Command lines with no subcommand, and those that were written for Valgrind.

mod defaults;
mod flags;
mod session;

use std::ffi::OsString;
use std::path::Path;

use clap::{Args, Command};
use flags::Flags;
use heapwarden_export::valgrind::VALGRIND_VERSION;
use heapwarden_monitor::{Error, Result, find_program};
pub use session::execute;

use crate::commands::check;

const HELP: &str = "usage: valgrind [options] program [arguments]

This is heapwarden, standing in for Valgrind's Memcheck. It takes these of Valgrind's options:

  --tool=memcheck  -q  -v  -s  --error-exitcode=N  --exit-on-first-error=no|yes
  --leak-check=no|summary|full  --show-leak-kinds=KINDS  --errors-for-leak-kinds=KINDS
  --show-reachable=no|yes  --show-possibly-lost=no|yes  --leak-check-heuristics=LIST
  --track-origins=no|yes  --undef-value-errors=no|yes  --track-fds=no|yes|all
  --show-mismatched-frees=no|yes  --freelist-vol=BYTES  --malloc-fill=HEX  --free-fill=HEX
  --trace-children=no|yes  --trace-children-skip=PATTERNS  --child-silent-after-fork=no|yes
  --log-file=FILE  --log-fd=N  --log-socket=HOST:PORT  --time-stamp=no|yes  --error-markers=BEGIN,END
  --xml=no|yes  --xml-file=FILE  --xml-fd=N  --xml-socket=HOST:PORT  --xml-user-comment=TEXT
  --suppressions=FILE  --gen-suppressions=no|yes|all
  --num-callers=N  --demangle=no|yes  --fullpath-after=PREFIX  --extra-debuginfo-path=DIR
  --run-libc-freeres=no|yes  --main-stacksize=BYTES

and those of `heapwarden check`. More are read from ~/.valgrindrc, $VALGRIND_OPTS and ./.valgrindrc.
";

/// What a command line asks for.
pub enum Invocation {
    /// These words are for our own parser.
    Native(Vec<OsString>),
    /// The flags that were Valgrind's, and the words that are left for `check`.
    Valgrind(Box<Flags>, Vec<OsString>),
    Print(String),
}

impl Invocation {
    /// `subcommands` are the names that our own parser knows.
    pub fn of(mut words: Vec<OsString>, subcommands: &[&str]) -> Result<Self> {
        let name = words.first().and_then(|name| Path::new(name).file_name());
        let is_link = name.is_some_and(|name| name == "valgrind" || name == "valgrind.bin");
        let first = words.get(1).map(|word| word.to_string_lossy().into_owned()).unwrap_or_default();
        let names_check = first == "check" && !is_link;
        let is_ours =
            subcommands.contains(&&*first) || ["", "help", "-h", "--help", "-V", "--version"].contains(&&*first);
        // A mistyped subcommand is better met with a suggestion than with "no such program".
        let is_typo = || {
            !first.starts_with('-')
                && !first.contains('/')
                && find_program(first.as_ref()).is_err()
                && !Path::new(&first).is_file()
        };
        if !is_link && !names_check && (is_ours || is_typo()) {
            return Ok(Self::Native(words));
        }

        let given = &words[words.len().min(1 + usize::from(names_check))..];
        let (own, command) = given.split_at(program_position(given));
        let has = |flag: &str| own.iter().any(|word| word == flag);
        if is_link && has("--version") {
            return Ok(Self::Print(format!(
                "valgrind-{VALGRIND_VERSION} (heapwarden {})\n",
                env!("CARGO_PKG_VERSION")
            )));
        }
        let speaks_valgrind = is_link || !names_check || read(own, Vec::new(), false)?.0.is_valgrinds;
        let defaults = if speaks_valgrind && !has("--command-line-only=yes") { defaults::flags() } else { Vec::new() };
        let (mut flags, mut rest) = read(own, defaults, is_link)?;
        if !flags.is_valgrinds {
            words.splice(1..1, (!names_check).then(|| "check".into()));
            return Ok(Self::Native(words));
        }
        if has("-h") || has("--help") {
            return Ok(Self::Print(HELP.into()));
        }
        if command.is_empty() {
            return Err(Error::wrong_flag("name a program to run, after the flags; --help lists them"));
        }
        let text = |words: &[OsString]| words.iter().map(|word| word.to_string_lossy().into_owned()).collect();
        (flags.log.ours, flags.log.command) = (text(&words[..words.len() - command.len()]), text(command));
        rest.extend_from_slice(command);
        Ok(Self::Valgrind(Box::new(flags), rest))
    }
}

fn check_command() -> Command {
    check::Args::augment_args(Command::new("heapwarden check"))
}

/// Whether a flag of `check` takes the next word as its value. Valgrind's never do.
fn takes_next(check: &Command, word: &OsString) -> bool {
    let name = word.to_str().and_then(|word| word.strip_prefix("--"));
    name.is_some() && check.get_arguments().any(|flag| flag.get_long() == name && flag.get_action().takes_values())
}

fn program_position(words: &[OsString]) -> usize {
    let (check, mut position) = (check_command(), 0);
    while let Some(word) = words.get(position).filter(|word| word.as_encoded_bytes().starts_with(b"-")) {
        if word == "--" {
            return position + 1;
        }
        position += 1 + usize::from(takes_next(&check, word));
    }
    position.min(words.len())
}

/// Takes Valgrind's flags out of the defaults and the words.
fn read(words: &[OsString], defaults: Vec<(String, String)>, is_link: bool) -> Result<(Flags, Vec<OsString>)> {
    let (mut flags, mut rest) =
        (Flags { is_valgrinds: is_link || !defaults.is_empty(), ..Flags::default() }, Vec::new());
    for (flag, source) in defaults {
        let refuse = |why| Error::wrong_flag(format!("{why} (it is in {source})"));
        match flags.take(&flag).map_err(refuse)? {
            false if flag.starts_with("--suppressions=") => rest.push(flag.into()),
            false => {
                return Err(refuse(format!("{flag} is no flag of Valgrind's that heapwarden knows; leave it out")));
            }
            true => {}
        }
    }
    let (check, mut words) = (check_command(), words.iter());
    while let Some(word) = words.next() {
        if takes_next(&check, word) {
            rest.extend([word].into_iter().chain(words.next()).cloned());
        } else if !flags.take(&word.to_string_lossy()).map_err(Error::wrong_flag)? {
            rest.push(word.clone());
        }
    }
    Ok((flags, rest))
}
