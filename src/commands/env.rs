//! `heapwarden env`, and the hidden `heapwarden monitor` that the runtime starts when it finds those variables.

use std::env;
use std::ffi::{OsStr, OsString};
use std::io::{self, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use clap::{Parser, ValueEnum};
use heapwarden_monitor::{Error, Result, Settings, Status, preload_list, service};
use heapwarden_protocol::{DIRECTORY_VARIABLE, MONITOR_VARIABLE, OPTIONS_VARIABLE};
use heapwarden_report::units::shell_word;

use crate::flags::{HeapFlags, WatchFlags, writable_directory};
use crate::launch::RUN_LIBRARY;

/// The directory that `env` ran in and its flags, for the monitor to parse again.
const FLAGS_VARIABLE: &str = "HEAPWARDEN_FLAGS";

#[derive(Parser)]
pub struct Args {
    /// Where reports go
    #[arg(long, value_name = "DIR", default_value = "heapwarden-reports")]
    dir: PathBuf,
    /// How to print the variables
    #[arg(long, default_value = "plain")]
    format: Format,
    #[command(flatten)]
    watch: WatchFlags,
    #[command(flatten, next_help_heading = "Guards and aging")]
    heap: HeapFlags,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    /// NAME=value, for systemd's EnvironmentFile=, docker's --env-file and env(1)
    Plain,
    /// export NAME='value'
    Shell,
}

#[derive(clap::Args)]
pub struct MonitorArgs {
    directory: PathBuf,
}

impl Args {
    fn settings(&self, directory: &Path) -> Result<Settings> {
        let mut settings = self.watch.settings("run")?;
        self.heap.apply(&mut settings, directory.into())?;
        Ok(settings)
    }
}

pub fn execute(args: Args) -> Result<Status> {
    let directory = writable_directory(args.dir.clone())?;
    let options = args.settings(&directory)?.options;
    let library = RUN_LIBRARY.extract(args.watch.library_dir.as_deref())?;
    let unknown = |error| Error::new(format!("cannot tell where heapwarden is running: {error}"));
    let flags = [env::current_dir().map_err(unknown)?.into()].into_iter().chain(env::args_os().skip(2));
    let variables: [(&str, OsString); 5] = [
        ("LD_PRELOAD", preload_list(&library, env::var_os("LD_PRELOAD").as_deref())),
        (DIRECTORY_VARIABLE, directory.into()),
        (MONITOR_VARIABLE, env::current_exe().map_err(unknown)?.into()),
        (OPTIONS_VARIABLE, options.to_string().into()),
        (FLAGS_VARIABLE, flags.map(|word: OsString| encode(&word)).collect::<Vec<_>>().join(",").into()),
    ];
    let mut text = String::new();
    for (name, value) in variables {
        let plain = value.to_str().filter(|value| !value.contains(char::is_control));
        let value = plain
            .ok_or_else(|| Error::new(format!("{value:?} cannot go in an environment file; use a plainer path")))?;
        text += &match args.format {
            Format::Plain => format!("{name}={value}\n"),
            Format::Shell => format!("export {name}={}\n", shell_word(value)),
        };
    }
    io::stdout()
        .write_all(text.as_bytes())
        .map_err(|error| Error::new(format!("cannot print the variables: {error}")))?;
    Ok(Status::Code(0))
}

pub fn monitor(args: MonitorArgs) -> Result<Status> {
    let directory = std::path::absolute(&args.directory).unwrap_or(args.directory);
    service::ensure_monitor(&directory, || {
        let words: Vec<OsString> = env::var(FLAGS_VARIABLE).unwrap_or_default().split(',').map(decode).collect();
        // Inside a container the directory may not exist, and then only relative paths suffer.
        let _ = env::set_current_dir(&words[0]);
        // Nobody sees our standard error, so a flag that no longer works must not cost the whole report.
        Args::try_parse_from(&words).map_err(Error::new).and_then(|args| args.settings(&directory)).or_else(|error| {
            let mut settings = Args::parse_from(["env"]).settings(&directory)?;
            settings
                .notes
                .push(format!("the flags given to `heapwarden env` were not applied to this report: {error}"));
            Ok(settings)
        })
    })?;
    Ok(Status::Code(0))
}

/// Leaves nothing that a shell, systemd or docker would split or expand.
fn encode(word: &OsStr) -> String {
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"/._-=:".contains(&byte);
    word.as_bytes()
        .iter()
        .map(|&byte| if plain(byte) { char::from(byte).to_string() } else { format!("+{byte:02x}") })
        .collect()
}

fn decode(text: &str) -> OsString {
    let mut pieces = text.split('+');
    let mut bytes = pieces.next().unwrap_or_default().as_bytes().to_vec();
    for (code, rest) in pieces.filter_map(|piece| piece.split_at_checked(2)) {
        bytes.extend(u8::from_str_radix(code, 16).into_iter().chain(rest.bytes()));
    }
    OsString::from_vec(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_word_survives_the_environment() {
        let word = OsString::from_vec((1..=255).collect());
        assert_eq!(decode(&encode(&word)), word);
        assert!(!encode(&word).contains([' ', ',', '%', '$', '*', '\\', '"']));
    }
}
