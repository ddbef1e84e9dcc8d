//! Writing a stored report in the format that was asked for.

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

use clap::{Args, ValueEnum};
use heapwarden_export::{html, pprof, sarif};
use heapwarden_monitor::{Error, Result};
use heapwarden_report::text::Renderer;
use heapwarden_report::{Report, check_writable, write_atomically};

use super::{cannot_write, print, refuse_overwrite};

#[derive(Args)]
pub struct OutputFlags {
    /// What to write [default: what the output's extension says, or text]
    #[arg(long)]
    format: Option<Format>,
    /// Write to this file, not to standard output
    #[arg(short, long, value_name = "FILE")]
    pub output: Option<PathBuf>,
    /// SARIF's paths are relative to this [default: the top of the git checkout, or the current directory]
    #[arg(long, value_name = "DIR")]
    source_root: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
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
        let bytes = match self.format() {
            Format::Text if self.output.is_some() => text(Renderer::plain(), report),
            Format::Text => text(Renderer::for_stdout(), report),
            Format::Html => html::render(report).into_bytes(),
            Format::Sarif => sarif::render(report, self.source_root().as_deref().and_then(Path::to_str)).into_bytes(),
            Format::Pprof => pprof::render(report),
            Format::Json => report.to_json().into_bytes(),
        };
        match &self.output {
            Some(path) => write_atomically(path, &bytes).map_err(|error| cannot_write(path, &error)),
            None => print(&bytes),
        }
    }

    fn format(&self) -> Format {
        let name = self.output.as_deref().map(Path::to_string_lossy).unwrap_or_default();
        let endings = [
            (".html", Format::Html),
            (".sarif", Format::Sarif),
            (".sarif.json", Format::Sarif),
            (".json", Format::Json),
            (".pb.gz", Format::Pprof),
            (".pprof", Format::Pprof),
        ];
        let implied = endings.into_iter().find(|(ending, _)| name.ends_with(ending)).map(|(_, format)| format);
        self.format.or(implied).unwrap_or(Format::Text)
    }

    fn source_root(&self) -> Option<PathBuf> {
        if let Some(root) = &self.source_root {
            return root.canonicalize().or_else(|_| std::path::absolute(root)).ok();
        }
        let here = std::env::current_dir().ok()?;
        Some(here.ancestors().find(|directory| directory.join(".git").exists()).unwrap_or(&here).to_owned())
    }
}

fn text(renderer: Renderer, report: &Report) -> Vec<u8> {
    let text = renderer.report(report);
    #[cfg(feature = "check")]
    let text = crate::commands::model::statistics::describe(report).unwrap_or_default() + &text;
    text.into_bytes()
}
