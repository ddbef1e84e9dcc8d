//! Reading any number of stored reports as one.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};

use heapwarden_report::{Gap, GapRecord, Merger, Report, stable_hash};

use crate::symbolise::Symboliser;
use crate::{Result, Warn};

pub struct Loader {
    symboliser: Option<Symboliser>,
    keep_going: bool,
    warn: Warn,
}

/// The latest word from one run. Its earlier snapshots describe the same blocks, and must not be added again.
#[derive(Default)]
struct Run<'a> {
    has_ended: bool,
    latest: f64,
    snapshots: Vec<&'a Path>,
}

impl Loader {
    /// Takes the reports as they are.
    pub fn plain() -> Self {
        Self { symboliser: None, keep_going: false, warn: |_| {} }
    }

    /// Looks for the debug files of unnamed frames in `debug_dirs`, then on the debuginfod `servers`.
    pub fn new(debug_dirs: &[PathBuf], servers: &[String], keep_going: bool, warn: Warn) -> Result<Self> {
        Ok(Self { symboliser: Symboliser::new(debug_dirs, servers, warn)?, keep_going, warn })
    }

    /// One file is loaded as it is. Several, or a directory's, are merged.
    pub fn load(&mut self, paths: &[PathBuf]) -> Result<Report> {
        let files = files(paths)?;
        if let [file] = &files[..] {
            let mut report = self.name_frames(Report::load(file).map_err(|error| error.to_string())?);
            report.finish();
            return Ok(report);
        }
        let mut merger = Merger::default();
        let mut runs = HashMap::<u64, Run>::new();
        for file in &files {
            let report = self.read(file)?;
            let Some(run) = run_of(&report).filter(|_| file.is_file()).map(|run| runs.entry(run).or_default()) else {
                merger.add(self.name_frames(report));
                continue;
            };
            let time = report.ended.unwrap_or_default();
            if !report.snapshot {
                run.has_ended = true;
                merger.add(self.name_frames(report));
            } else if time > run.latest {
                (run.latest, run.snapshots) = (time, vec![file.as_path()]);
            } else if time == run.latest {
                run.snapshots.push(file);
            }
        }
        let mut latest: Vec<&Path> =
            runs.into_values().filter(|run| !run.has_ended).flat_map(|run| run.snapshots).collect();
        latest.sort();
        for file in latest {
            let report = self.read(file)?;
            merger.add(self.name_frames(report));
        }
        Ok(merger.finish())
    }

    fn read(&self, file: &Path) -> Result<Report> {
        Report::load(file).or_else(|error| {
            if !self.keep_going {
                return Err(format!("{error} (--keep-going skips such files)"));
            }
            (self.warn)(&error.to_string());
            let mut report = Report::default();
            report.add_gap(GapRecord::counted(Gap::UnreadableReport, 1));
            Ok(report)
        })
    }

    fn name_frames(&mut self, mut report: Report) -> Report {
        self.symboliser.iter_mut().for_each(|symboliser| symboliser.report(&mut report));
        report
    }
}

/// A snapshot of one process stands only for that process's part of the run, but it is the same run.
fn run_of(report: &Report) -> Option<u64> {
    let started = report.started.filter(|_| report.merged.is_none())?.to_string();
    Some(stable_hash([&started].into_iter().chain(&report.host).chain(&report.command)))
}

/// The paths, with each directory replaced by the `.json` files below it.
fn files(paths: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for path in paths {
        let before = files.len();
        if path.is_dir() {
            collect(path, &mut files).map_err(|error| format!("cannot list {}: {error}", path.display()))?;
            files[before..].sort();
        } else {
            files.push(if path.as_os_str() == "-" { "/dev/stdin".into() } else { path.clone() });
        }
        if files.len() == before {
            return Err(format!("there is no .json report in {}; did anything run?", path.display()));
        }
    }
    Ok(files)
}

fn collect(directory: &Path, files: &mut Vec<PathBuf>) -> std::io::Result<()> {
    for entry in fs::read_dir(directory)? {
        let (entry, path) = entry.map(|entry| (entry.file_type(), entry.path()))?;
        if entry?.is_dir() {
            collect(&path, files)?;
        } else if path.extension().is_some_and(|extension| extension == "json") && path.is_file() {
            files.push(path);
        }
    }
    Ok(())
}
