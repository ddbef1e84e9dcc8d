//! Writing files so that a reader sees all of one or nothing, under names that need not collide.

use std::ffi::OsString;
use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use crate::Report;

impl Report {
    pub fn to_json(&self) -> String {
        serde_json::to_string_pretty(self).expect("a report has only string keys") + "\n"
    }

    pub fn save(&self, path: &Path) -> io::Result<()> {
        write_atomically(path, self.to_json().as_bytes())
    }
}

/// Replaces the file in one step; on failure the old one stays. Pipes and devices are written in place.
pub fn write_atomically(path: &Path, bytes: &[u8]) -> io::Result<()> {
    if is_stream(path) {
        return File::options().append(true).open(path)?.write_all(bytes);
    }
    let target = resolve(path)?;
    let (temporary, mut file) = create_beside(&target)?;
    let written = fs::metadata(&target)
        .map_or(Ok(()), |old| file.set_permissions(old.permissions()))
        .and_then(|()| file.write_all(bytes))
        .and_then(|()| fs::rename(&temporary, &target));
    if written.is_err() {
        let _ = fs::remove_file(&temporary);
    }
    written
}

/// Fails as `write_atomically` would, but leaves nothing behind.
pub fn check_writable(path: &Path) -> io::Result<()> {
    if is_stream(path) {
        return Ok(());
    }
    fs::remove_file(create_beside(&resolve(path)?)?.0)
}

fn is_stream(path: &Path) -> bool {
    ["/dev/stdout", "/dev/stderr", "/dev/fd", "/proc/self/fd"].iter().any(|stream| path.starts_with(stream))
        || fs::metadata(path).is_ok_and(|found| !found.is_file() && !found.is_dir())
}

/// Follows links, so that the file is replaced and the link stays.
fn resolve(path: &Path) -> io::Result<PathBuf> {
    match fs::canonicalize(path) {
        Ok(target) if target.is_dir() => Err(io::ErrorKind::IsADirectory.into()),
        Err(error) if error.kind() == io::ErrorKind::NotFound && path.file_name().is_some() => Ok(path.to_owned()),
        other => other,
    }
}

fn create_beside(target: &Path) -> io::Result<(PathBuf, File)> {
    let temporary = target.with_file_name(format!(".heapwarden-{}.tmp", unique()));
    File::create_new(&temporary).map(|file| (temporary, file))
}

/// Process ids repeat, over time and between containers, so uniqueness comes from random bits.
fn unique() -> String {
    format!("{:016x}", RandomState::new().hash_one((std::process::id(), SystemTime::now())))
}

pub fn host_name() -> Option<String> {
    Some(fs::read_to_string("/proc/sys/kernel/hostname").ok()?.trim().to_owned())
}

/// Expands `%n` (the program's name), `%p` (pid), `%h` (host), `%t` (time), `%u` (unique) and `%%`.
/// A directory stands for `DIRECTORY/%n.%p.%u.json`; one written with a final slash is created.
pub fn report_path(pattern: &Path, program: &str, pid: u32) -> PathBuf {
    let expand = |pattern: &[u8]| {
        let mut expanded = Vec::new();
        let mut rest = pattern;
        while let [first, tail @ ..] = rest {
            let value = tail.first().filter(|_| *first == b'%').and_then(|&letter| placeholder(letter, program, pid));
            expanded.extend(value.as_ref().map_or(&rest[..1], |value| value.as_bytes()));
            rest = &tail[usize::from(value.is_some())..];
        }
        PathBuf::from(OsString::from_vec(expanded))
    };
    let path = expand(pattern.as_os_str().as_bytes());
    if path.as_os_str().as_bytes().ends_with(b"/") {
        // A failure shows, with its cause, when the report's path is checked.
        let _ = fs::create_dir_all(&path);
    } else if !path.is_dir() {
        return path;
    }
    path.join(expand(b"%n.%p.%u.json"))
}

fn placeholder(letter: u8, program: &str, pid: u32) -> Option<String> {
    let tame = |name: &str| {
        let keep = |c: char| if c.is_ascii_alphanumeric() || "._-+".contains(c) { c } else { '_' };
        name.trim_start_matches('.').chars().take(100).map(keep).collect()
    };
    Some(match letter {
        b'n' => tame(program.rsplit('/').next().unwrap_or(program)),
        b'p' => pid.to_string(),
        b'h' => tame(&host_name().unwrap_or_default()),
        b't' => SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs().to_string(),
        b'u' => unique(),
        b'%' => "%".to_owned(),
        _ => return None,
    })
}
