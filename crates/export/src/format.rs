//! Every form that a stored report can be written in.

use std::path::{Path, PathBuf};

use heapwarden_report::Report;
use heapwarden_report::text::Renderer;

use crate::{html, pprof, sarif};

#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    Text,
    Html,
    Sarif,
    Pprof,
    Json,
}

impl Format {
    /// The format that a file's name asks for.
    pub fn of_file(path: &Path) -> Option<Self> {
        let endings = [
            (".html", Self::Html),
            (".sarif", Self::Sarif),
            (".sarif.json", Self::Sarif),
            (".json", Self::Json),
            (".pb.gz", Self::Pprof),
            (".pprof", Self::Pprof),
        ];
        endings.into_iter().find(|(ending, _)| path.to_string_lossy().ends_with(ending)).map(|(_, format)| format)
    }

    /// SARIF's paths are relative to `source_root`, or else to the top of the git checkout or the current directory.
    pub fn render(self, report: &Report, renderer: &Renderer, source_root: Option<&Path>) -> Vec<u8> {
        match self {
            Self::Text => {
                (heapwarden_model::stored::describe(report).unwrap_or_default() + &renderer.report(report)).into_bytes()
            }
            Self::Html => html::render(report).into_bytes(),
            Self::Sarif => {
                sarif::render(report, absolute_root(source_root).as_deref().and_then(Path::to_str)).into_bytes()
            }
            Self::Pprof => pprof::render(report),
            Self::Json => report.to_json().into_bytes(),
        }
    }
}

fn absolute_root(given: Option<&Path>) -> Option<PathBuf> {
    if let Some(root) = given {
        return root.canonicalize().or_else(|_| std::path::absolute(root)).ok();
    }
    let here = std::env::current_dir().ok()?;
    Some(here.ancestors().find(|directory| directory.join(".git").exists()).unwrap_or(&here).to_owned())
}
