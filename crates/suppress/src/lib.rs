//! Suppressions: Valgrind's and LeakSanitizer's files as they are, and a `Heapwarden:KIND` entry for the findings that
//! those cannot express.
#![forbid(unsafe_code)]

mod filter;
mod generate;
mod glob;
mod parse;
mod rule;
mod stack;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::{error, fmt};

pub use filter::Filter;
pub use generate::{generate, save_generated};
use heapwarden_report::text::escape;
use heapwarden_report::{Finding, Kind, Report, Suppressed, decode_text, read_limited};
use rule::Rule;

/// Larger files are refused unread.
pub const MAX_FILE_BYTES: u64 = 16 << 20;

/// A file that cannot be used, and why.
#[derive(Debug)]
pub struct Error {
    pub path: PathBuf,
    pub line: Option<usize>,
    pub cause: String,
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (path, cause) = (self.path.to_string_lossy(), escape(&self.cause));
        match self.line {
            Some(line) => write!(out, "{}:{line}: bad suppression: {cause}", escape(&path)),
            None => write!(out, "cannot read the suppressions {}: {cause}", escape(&path)),
        }
    }
}

impl error::Error for Error {}

/// The rules of any number of files. The first that matches a finding gets the credit.
#[derive(Default)]
pub struct Suppressions {
    rules: Vec<Rule>,
}

impl Suppressions {
    pub fn load(paths: &[PathBuf]) -> Result<Self, Error> {
        let mut suppressions = Self::default();
        for path in paths {
            let unreadable = |error: std::io::Error| Error { path: path.clone(), line: None, cause: error.to_string() };
            suppressions.add(path, &read_limited(path, MAX_FILE_BYTES).map_err(unreadable)?)?;
        }
        Ok(suppressions)
    }

    /// Adds the rules of a file's contents. `path` is only for the error.
    pub fn add(&mut self, path: &Path, bytes: &[u8]) -> Result<(), Error> {
        let error = |line, cause| Error { path: path.to_owned(), line, cause };
        let text = decode_text(bytes).map_err(|cause| error(None, cause))?;
        self.rules.extend(parse::rules(&text).map_err(|(line, cause)| error(Some(line), cause))?);
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }

    /// The name of the rule that hides the finding.
    pub fn matching(&self, finding: &Finding) -> Option<&str> {
        self.rules.iter().find(|rule| rule.matches(finding)).map(|rule| rule.name.as_str())
    }

    /// Removes the findings and the growth that a rule hides, and counts them in the report.
    pub fn apply(&self, report: &mut Report) {
        let mut names: Vec<Option<&str>> = report.findings.iter().map(|finding| self.matching(finding)).collect();
        if report.merged.is_none() {
            hide_dependants(&report.findings, &mut names);
        }
        let mut counts = BTreeMap::new();
        counts.extend(report.suppressed.drain(..).map(|earlier| (earlier.name.clone(), earlier)));
        let mut hide = |name: &str, finding: &Finding| {
            let blank = || Suppressed { name: name.to_owned(), ..Suppressed::default() };
            let total = counts.entry(name.to_owned()).or_insert_with(blank);
            total.findings = total.findings.saturating_add(1);
            total.count = total.count.saturating_add(finding.count);
            total.bytes = total.bytes.saturating_add(finding.bytes);
        };
        for (finding, name) in std::mem::take(&mut report.findings).into_iter().zip(names) {
            match name {
                Some(name) => hide(name, &finding),
                None => report.findings.push(finding),
            }
        }
        report.growth.retain(|growth| {
            let finding = growth.as_finding();
            self.matching(&finding).inspect(|name| hide(name, &finding)).is_none()
        });
        report.suppressed = counts.into_values().collect();
    }
}

/// Whether only other leaked blocks point to the finding's blocks.
pub fn is_indirect_leak(finding: &Finding) -> bool {
    let blocks = |share: &Option<heapwarden_report::LeakShare>| share.as_ref().map_or(0, |share| share.count);
    finding.kind == Kind::Leak && blocks(&finding.direct) == 0 && blocks(&finding.indirect) > 0
}

/// Files written for the other tools name only a leaked structure's head. When every direct leak of a process is
/// suppressed, its indirect leaks can only hang from those.
fn hide_dependants(findings: &[Finding], names: &mut [Option<&str>]) {
    let processes = |finding: &Finding| -> Vec<u32> { finding.pid.iter().chain(&finding.pids).copied().collect() };
    let (mut hidden, mut leaking) = (HashMap::new(), HashSet::new());
    for (finding, name) in findings.iter().zip(&*names) {
        if finding.kind == Kind::Leak && !is_indirect_leak(finding) {
            match name {
                Some(name) => hidden.extend(processes(finding).into_iter().map(|pid| (pid, *name))),
                None => leaking.extend(processes(finding)),
            }
        }
    }
    for (finding, name) in findings.iter().zip(names).filter(|(finding, _)| is_indirect_leak(finding)) {
        let pids = processes(finding);
        if name.is_none() && pids.iter().all(|pid| hidden.contains_key(pid) && !leaking.contains(pid)) {
            *name = pids.first().map(|pid| hidden[pid]);
        }
    }
}
