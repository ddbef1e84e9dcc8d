//! Writing a stored report in the format that was asked for.

use std::io::{self, IsTerminal};
use std::path::PathBuf;

use clap::{Args, ValueEnum};
use heapwarden_export::Format;
use heapwarden_monitor::{Error, Result};
use heapwarden_report::text::Renderer;
use heapwarden_report::{Report, check_writable, write_atomically};

use super::{cannot_write, print, refuse_overwrite};

#[derive(Args)]
pub struct OutputFlags {
    /// What to write [default: what the output's extension says, or text]
    #[arg(long)]
    format: Option<FormatName>,
    /// Write to this file, not to standard output
    #[arg(short, long, value_name = "FILE")]
    pub output: Option<PathBuf>,
    /// SARIF's paths are relative to this [default: the top of the git checkout, or the current directory]
    #[arg(long, value_name = "DIR")]
    source_root: Option<PathBuf>,
}

#[derive(Clone, Copy, ValueEnum)]
enum FormatName {
    /// For reading in a terminal
    Text,
    /// One self-contained page
    Html,
    /// SARIF 2.1.0, for code scanning
    Sarif,
    /// A heap profile for `go tool pprof`
    Pprof,
    /// A report that heapwarden can read again
    Json,
}

impl OutputFlags {
    /// Fails before the work does, not after.
    pub fn check(&self, inputs: &[PathBuf]) -> Result<()> {
        match &self.output {
            // Symbolising a report in place, or adding to a running total, loses nothing.
            Some(path) if self.format() != Format::Json => {
                refuse_overwrite(path, inputs.iter().map(PathBuf::as_path), "--output")?;
            }
            None if self.format() == Format::Pprof && io::stdout().is_terminal() => {
                return Err(Error::new("a profile is binary; add --output heap.pb.gz"));
            }
            _ => {}
        }
        self.output.iter().try_for_each(|path| check_writable(path).map_err(|error| cannot_write(path, &error)))
    }

    pub fn write(&self, report: &Report) -> Result<()> {
        let renderer = if self.output.is_some() { Renderer::plain() } else { Renderer::for_stdout() };
        let bytes = self.format().render(report, &renderer, self.source_root.as_deref());
        match &self.output {
            Some(path) => write_atomically(path, &bytes).map_err(|error| cannot_write(path, &error)),
            None => print(&bytes),
        }
    }

    fn format(&self) -> Format {
        match self.format {
            Some(FormatName::Text) => Format::Text,
            Some(FormatName::Html) => Format::Html,
            Some(FormatName::Sarif) => Format::Sarif,
            Some(FormatName::Pprof) => Format::Pprof,
            Some(FormatName::Json) => Format::Json,
            None => self.output.as_deref().and_then(Format::of_file).unwrap_or(Format::Text),
        }
    }
}
