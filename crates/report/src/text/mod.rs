//! The report for a terminal. Every method returns whole lines.

mod finding;
mod fit;
mod growth;
mod summary;
mod table;

use std::io::{self, IsTerminal};

pub use fit::fit;

pub use crate::escape::escape;
use crate::source::Sources;
use crate::{Kind, Report};

#[derive(Clone, Copy)]
enum Style {
    Error,
    Warning,
    Good,
    Strong,
    Margin,
    Faint,
}

/// Renders findings one at a time, or whole reports.
pub struct Renderer {
    colour: bool,
    /// Paths under it are shown relative to it.
    directory: Option<String>,
    sources: Sources,
}

impl Renderer {
    pub fn plain() -> Self {
        Self::with_colour(false)
    }

    pub fn for_stderr() -> Self {
        Self::with_colour(io::stderr().is_terminal() && colour_allowed())
    }

    pub fn for_stdout() -> Self {
        Self::with_colour(io::stdout().is_terminal() && colour_allowed())
    }

    pub fn with_colour(colour: bool) -> Self {
        let directory = std::env::current_dir().ok().and_then(|path| path.into_os_string().into_string().ok());
        Self { colour, directory, sources: Sources::default() }
    }

    /// What `leaks` prints: the answer first, and stale memory only in brief when something grows.
    pub fn snapshot(&self, report: &Report) -> String {
        let is_brief = !report.growth.is_empty();
        let findings = report.findings.iter().filter(|finding| !is_brief || finding.kind != Kind::Stale);
        let findings: String =
            findings.map(|finding| self.finding_from(finding, report.directory.as_deref())).collect();
        let table = if is_brief { String::new() } else { self.leak_table(report) };
        let gap = if table.is_empty() { "" } else { "\n" };
        format!("{}{table}{gap}{findings}{}", self.growth(report, true), self.summary(report))
    }

    /// Every finding, what grows, then the summary.
    pub fn report(&self, report: &Report) -> String {
        let findings = report.findings.iter().map(|finding| self.finding_from(finding, report.directory.as_deref()));
        findings.chain([self.growth(report, true), self.summary(report)]).collect()
    }

    /// Escapes the text, and colours it if we may.
    fn paint(&self, style: Style, text: &str) -> String {
        let code = match style {
            Style::Error => "1;31",
            Style::Warning => "1;33",
            Style::Good => "1;32",
            Style::Strong => "1",
            Style::Margin => "1;34",
            Style::Faint => "2",
        };
        if self.colour { format!("\x1b[{code}m{}\x1b[0m", escape(text)) } else { escape(text).into_owned() }
    }
}

fn colour_allowed() -> bool {
    std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
        && std::env::var_os("TERM").is_none_or(|terminal| terminal != "dumb")
}
