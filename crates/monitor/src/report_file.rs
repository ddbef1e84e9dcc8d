//! Where the JSON report goes.

use std::fs::File;
use std::io::{self, Write};
use std::path::{self, Path, PathBuf};

use heapwarden_report::{Report, check_writable, report_path};

use crate::{Error, Result};

pub enum ReportFile {
    /// Replaced as often as there is news.
    Named(PathBuf),
    /// Not asked for, so written only if there are findings or growth.
    Spare(PathBuf),
    /// A pipe, a device or an inherited descriptor, opened before we close those. It gets one report, at the end.
    Stream(PathBuf, Option<File>),
}

impl ReportFile {
    /// Fails now if saving would fail later.
    pub fn open(pattern: &Path, program: &str, pid: u32) -> Result<Self> {
        let path = report_path(pattern, program, pid);
        let is_stream =
            ["/dev/stdout", "/dev/stderr", "/dev/fd", "/proc/self/fd"].iter().any(|name| path.starts_with(name))
                || path.metadata().is_ok_and(|found| !found.is_file());
        let opened = if is_stream {
            File::options().append(true).open(&path).map(|file| Self::Stream(path.clone(), Some(file)))
        } else {
            check_writable(&path).and_then(|()| path::absolute(&path)).map(Self::Named)
        };
        opened.map_err(|error| {
            Error::new(format!("cannot write the report to {}: {error}; give another path", path.display()))
        })
    }

    /// Puts the program's pid, once it is known, where the pattern asks for it.
    pub fn rename(&mut self, pattern: &Path, program: &str, pid: u32) {
        if let (Self::Named(path), Ok(named)) = (self, path::absolute(report_path(pattern, program, pid))) {
            *path = named;
        }
    }

    pub fn path(&self) -> &Path {
        let (Self::Named(path) | Self::Spare(path) | Self::Stream(path, _)) = self;
        path
    }

    pub fn can_be_rewritten(&self) -> bool {
        !matches!(self, Self::Stream(..))
    }

    pub fn save(&mut self, report: &Report) -> io::Result<()> {
        match self {
            Self::Spare(_) if report.findings.is_empty() && report.growth.is_empty() => Ok(()),
            Self::Named(path) | Self::Spare(path) => report.save(path),
            Self::Stream(_, file) => file.take().map_or(Ok(()), |mut file| file.write_all(report.to_json().as_bytes())),
        }
    }
}
