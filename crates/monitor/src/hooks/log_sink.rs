//! Where Valgrind's flags send a log.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Write};
use std::net::TcpStream;
use std::os::fd::{FromRawFd, OwnedFd};
use std::path::PathBuf;

use heapwarden_report::check_writable;

use crate::console::tell;
use crate::{Error, Result};

/// The port of Valgrind's own listener.
const DEFAULT_PORT: u16 = 1500;

#[derive(Clone)]
pub enum Destination {
    Descriptor(i32),
    /// `%p` is the pid, `%q{NAME}` a variable, and `%%` a percent sign.
    File(String),
    Socket(String),
}

enum Target {
    Shared(File),
    /// The parts of a name, between which the pid goes.
    PerProcess(Vec<String>),
    Closed,
}

pub struct Sink {
    target: Target,
    /// The processes that have a file by now.
    begun: HashSet<u32>,
}

/// Splits the name where it has `%p`.
fn expand(pattern: &str) -> io::Result<Vec<String>> {
    let (mut parts, mut part, mut rest) = (Vec::new(), String::new(), pattern);
    while let Some((plain, after)) = rest.split_once('%') {
        part += plain;
        let variable = after.strip_prefix("q{").and_then(|after| after.split_once('}'));
        match (after.chars().next(), variable) {
            (Some('p'), _) => parts.push(std::mem::take(&mut part)),
            (Some('%'), _) => part.push('%'),
            (Some('n'), _) => part.push('1'),
            (_, Some((name, _))) => {
                part +=
                    &std::env::var(name).map_err(|_| io::Error::other(format!("the variable {name} is not set")))?;
            }
            _ => return Err(io::Error::other("only p, n, q{NAME} or % may follow %")),
        }
        rest = variable.map_or(&after[1..], |(_, after)| after);
    }
    parts.push(part + rest);
    if !parts[0].starts_with('/') {
        // The monitor leaves its directory when it goes to the background.
        parts[0] = format!("{}/{}", std::env::current_dir()?.display(), parts[0]);
    }
    Ok(parts)
}

fn path(parts: &[String], pid: u32) -> PathBuf {
    parts.join(&pid.to_string()).into()
}

impl Destination {
    fn target(&self) -> io::Result<Target> {
        Ok(match self {
            Self::Descriptor(number) => {
                // SAFETY: copying a descriptor harms no owner of it, and the copy is new and ours.
                match unsafe { libc::fcntl(*number, libc::F_DUPFD_CLOEXEC, 3) } {
                    -1 => return Err(io::Error::last_os_error()),
                    // SAFETY: as above.
                    copy => Target::Shared(unsafe { File::from_raw_fd(copy) }),
                }
            }
            Self::Socket(address) => {
                let address = if address.contains(':') { address.clone() } else { format!("{address}:{DEFAULT_PORT}") };
                Target::Shared(OwnedFd::from(TcpStream::connect(address)?).into())
            }
            Self::File(pattern) => match expand(pattern)?.as_slice() {
                [name] => Target::Shared(File::create(name)?),
                parts => check_writable(&path(parts, std::process::id())).map(|()| Target::PerProcess(parts.into()))?,
            },
        })
    }

    /// Fails before the program runs, not after.
    pub fn open(&self) -> Result<Sink> {
        let target = self.target().map_err(|error| {
            let name = match self {
                Self::Descriptor(number) => format!("descriptor {number}"),
                Self::File(name) | Self::Socket(name) => name.clone(),
            };
            Error::new(format!("cannot write the log to {name}: {error}; give another destination"))
        })?;
        Ok(Sink { target, begun: HashSet::new() })
    }
}

impl Sink {
    pub fn is_per_process(&self) -> bool {
        matches!(self.target, Target::PerProcess(_))
    }

    /// Whether text for this process would be the first in its file.
    pub fn is_blank(&self, pid: u32) -> bool {
        if self.is_per_process() { !self.begun.contains(&pid) } else { self.begun.is_empty() }
    }

    pub fn write(&mut self, pid: u32, text: &str) {
        let is_new = self.begun.insert(pid);
        let written = match &mut self.target {
            Target::Shared(file) => file.write_all(text.as_bytes()),
            Target::PerProcess(parts) => {
                let file =
                    File::options().create(true).write(true).truncate(is_new).append(!is_new).open(path(parts, pid));
                file.and_then(|mut file| file.write_all(text.as_bytes()))
            }
            Target::Closed => Ok(()),
        };
        if let Err(error) = written {
            tell("warning", &format!("the log cannot be written, and ends here: {error}"));
            self.close();
        }
    }

    pub fn close(&mut self) {
        self.target = Target::Closed;
    }

    /// A reader of a pipe or a socket waits for its end, and must not wait for a monitor in the background.
    pub fn close_unless_file(&mut self) {
        if matches!(&self.target, Target::Shared(file) if !file.metadata().is_ok_and(|found| found.is_file())) {
            self.close();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_expanded_as_valgrind_does() {
        let name = |pattern| expand(pattern).map(|parts| path(&parts, 41)).map_err(|error| error.to_string());
        assert_eq!(name("/log/%q{CARGO_PKG_NAME}.%p.100%%"), Ok("/log/heapwarden-monitor.41.100%".into()));
        assert_eq!(name("/%q{NO_SUCH_VARIABLE}"), Err("the variable NO_SUCH_VARIABLE is not set".into()));
        assert!(["/log%", "/%é", "/%q{open"].into_iter().all(|pattern| name(pattern).is_err()));
    }
}
