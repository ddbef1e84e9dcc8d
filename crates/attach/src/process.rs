//! Another process, as /proc shows it.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;

use crate::refusal::{Refusal, Result};

const CAP_SYS_PTRACE: u32 = 19;

pub struct Process {
    pub pid: u32,
    /// That of a thread that has not ended, which the first may have.
    folder: PathBuf,
    memory: File,
}

pub struct Mapping {
    pub range: Range<usize>,
    pub offset: u64,
    pub name: String,
}

/// The value of a line in the status of a process or a thread.
pub fn status(id: impl std::fmt::Display, field: &str) -> Option<String> {
    let text = fs::read(format!("/proc/{id}/status")).ok()?;
    let text = String::from_utf8_lossy(&text);
    text.lines().find_map(|line| Some(line.strip_prefix(field)?.strip_prefix(':')?.trim().to_owned()))
}

pub fn number(id: impl std::fmt::Display, field: &str) -> Option<u32> {
    status(id, field)?.parse().ok()
}

pub fn has_ended(thread: u32) -> bool {
    status(thread, "State").is_none_or(|state| state.starts_with(['Z', 'X']))
}

pub fn threads(pid: u32) -> Vec<u32> {
    let entries = fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect()
}

pub fn mappings(pid: u32) -> Vec<Mapping> {
    let read = |thread| fs::read(format!("/proc/{pid}/task/{thread}/maps")).ok().filter(|text| !text.is_empty());
    let parse = |line: &str| {
        let fields: Vec<&str> = line.splitn(6, ' ').collect();
        let (start, end) = fields.first()?.split_once('-')?;
        Some(Mapping {
            range: usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?,
            offset: u64::from_str_radix(fields.get(2)?, 16).ok()?,
            name: fields.get(5).map_or("", |name| name.trim_start()).to_owned(),
        })
    };
    String::from_utf8_lossy(&threads(pid).into_iter().find_map(read).unwrap_or_default())
        .lines()
        .filter_map(parse)
        .collect()
}

/// Why the kernel will not let us trace a thread.
pub fn why_forbidden(thread: u32) -> Refusal {
    let capabilities = status("self", "CapEff").and_then(|set| u64::from_str_radix(&set, 16).ok()).unwrap_or(0);
    let is_privileged = capabilities >> CAP_SYS_PTRACE & 1 != 0;
    let scope = fs::read_to_string("/proc/sys/kernel/yama/ptrace_scope").ok().and_then(|text| text.trim().parse().ok());
    let owner = |id: &dyn std::fmt::Display| fs::metadata(format!("/proc/{id}/mem")).map(|file| file.uid()).ok();
    match (number(thread, "TracerPid"), scope) {
        (None, _) => Refusal::NoSuchProcess,
        (Some(by @ 1..), _) => Refusal::Traced { by, name: status(by, "Name").unwrap_or_default() },
        (_, Some(scope @ 3..)) => Refusal::Yama(scope),
        _ if is_privileged => Refusal::TracingForbidden,
        _ if status(thread, "Uid") != status("self", "Uid") => Refusal::AnotherUser,
        (_, Some(scope @ 1..)) => Refusal::Yama(scope),
        _ if owner(&thread) != owner(&"self") || status(thread, "CapPrm") > status("self", "CapPrm") => {
            Refusal::NotDumpable
        }
        _ => Refusal::TracingForbidden,
    }
}

impl Process {
    pub fn open(pid: u32) -> Result<Self> {
        match number(pid, "Tgid").ok_or(Refusal::NoSuchProcess)? {
            process if process != pid => return Err(Refusal::ThreadOf(process)),
            _ => {}
        }
        let thread = threads(pid).into_iter().find(|&thread| !has_ended(thread)).ok_or(Refusal::NoSuchProcess)?;
        if number(thread, "TracerPid") != Some(0) {
            return Err(why_forbidden(thread));
        } else if status(thread, "State").is_some_and(|state| state.starts_with('T')) {
            return Err(Refusal::Stopped);
        } else if status(thread, "x86_Thread_features").is_some_and(|features| features.contains("shstk")) {
            return Err(Refusal::ShadowStack);
        }
        let folder = PathBuf::from(format!("/proc/{thread}"));
        match File::options().read(true).write(true).open(folder.join("mem")) {
            Ok(memory) => Ok(Self { pid, folder, memory }),
            Err(error) if error.kind() == ErrorKind::PermissionDenied => Err(why_forbidden(thread)),
            Err(error) => Err(Refusal::while_trying("open its memory")(error)),
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.join(name)
    }

    pub fn read(&self, address: usize, length: usize) -> io::Result<Vec<u8>> {
        const LONGEST: usize = 1 << 30;
        let mut bytes = vec![0; Some(length).filter(|&length| length <= LONGEST).ok_or(ErrorKind::InvalidData)?];
        self.memory.read_exact_at(&mut bytes, address as u64).map(|()| bytes)
    }

    /// As much as is mapped there.
    pub fn read_some(&self, address: usize, buffer: &mut [u8]) -> usize {
        self.memory.read_at(buffer, address as u64).unwrap_or(0)
    }

    pub fn array<const N: usize>(&self, address: usize) -> Option<[u8; N]> {
        let mut bytes = [0; N];
        self.memory.read_exact_at(&mut bytes, address as u64).ok().map(|()| bytes)
    }

    pub fn word(&self, address: usize) -> Option<usize> {
        self.array(address).map(usize::from_ne_bytes)
    }

    /// It works on code too, whatever the process itself may do.
    pub fn write(&self, address: usize, bytes: &[u8]) -> Result<()> {
        self.memory.write_all_at(bytes, address as u64).map_err(Refusal::while_trying("write to its memory"))
    }

    /// A value of its auxiliary vector.
    pub fn auxiliary(&self, key: u64) -> Option<usize> {
        let bytes = fs::read(self.path("auxv")).ok()?;
        let pair = bytes.as_chunks::<16>().0.iter().find(|pair| pair[..8] == key.to_ne_bytes())?;
        Some(usize::from_ne_bytes(*pair.last_chunk()?))
    }
}
