//! Tells from an executable why the dynamic loader would not preload a library into it.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use heapwarden_protocol::OLDEST_GLIBC_MINOR;
use object::elf::{DT_SONAME, ELFCLASS32, ELFMAG, EM_X86_64, FileHeader64};
use object::read::elf::{Dyn, FileHeader, ProgramHeader, SectionHeader};
use object::{LittleEndian as LE, ReadCache};
use rustix::fs::{Mode, StatVfsMountFlags};
use rustix::process::{getgid, getuid};

use crate::elf::open_regular;

/// The kernel's limits on `#!` lines.
const MAX_INTERPRETER_DEPTH: usize = 5;
const MAX_SHEBANG_BYTES: usize = 256;

/// Why a program cannot be watched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// Statically linked, position-independent or not.
    Static,
    Setuid,
    Setgid,
    FileCapabilities,
    ThirtyTwoBit,
    ForeignMachine,
    /// Linked to musl, or to a glibc that is too old.
    UnsupportedLibc,
}

/// What keeps us out of the program at `path`, if anything is visible. A script is judged by its interpreter.
pub fn inspect(path: &Path) -> Option<Obstacle> {
    let mut path = path.to_path_buf();
    for _ in 0..MAX_INTERPRETER_DEPTH {
        // A setuid program need not be readable.
        let Some(file) = open_regular(&path) else { return privilege(&path) };
        let mut start = [0; MAX_SHEBANG_BYTES];
        let length = file.read_at(&mut start, 0).ok()?;
        match start[..length].strip_prefix(b"#!") {
            Some(line) => {
                let interpreter = line.trim_ascii_start().split(|byte| b" \t\n\0".contains(byte)).next()?;
                path = OsStr::from_bytes(interpreter).into();
            }
            None if !start.starts_with(&ELFMAG) => return None,
            None if start[ELFMAG.len()] == ELFCLASS32 => return Some(Obstacle::ThirtyTwoBit),
            None => return linkage(&file).or_else(|| privilege(&path)),
        }
    }
    None
}

/// Whether the file carries Go's runtime. Stripping leaves these sections.
pub fn is_go(path: &Path) -> bool {
    let Some(file) = open_regular(path) else { return false };
    let data = &ReadCache::new(&file);
    let names = || {
        let header = FileHeader64::<LE>::parse(data).ok()?;
        let table = header.section_headers(LE, data).ok()?.get(header.shstrndx(LE, data).ok()? as usize)?;
        (table.sh_size(LE) < 1 << 16).then(|| table.data(LE, data).ok())?
    };
    names().unwrap_or_default().split(|&byte| byte == 0).any(|name| name == b".go.buildinfo" || name == b".gopclntab")
}

fn linkage(file: &File) -> Option<Obstacle> {
    let data = &ReadCache::new(file);
    let header = FileHeader64::<LE>::parse(data).ok()?;
    if header.e_machine(LE) != EM_X86_64 {
        return Some(Obstacle::ForeignMachine);
    }
    let segments = header.program_headers(LE, data).ok()?;
    if let Some(loader) = segments.iter().find_map(|segment| segment.interpreter(LE, data).transpose()) {
        return is_unsupported(OsStr::from_bytes(loader.ok()?).as_ref()).then_some(Obstacle::UnsupportedLibc);
    }
    // The dynamic loader has no interpreter either, but unlike a static-pie program it has a library's name.
    let mut dynamic = segments.iter().filter_map(|segment| segment.dynamic(LE, data).ok().flatten()).flatten();
    (!dynamic.any(|entry| entry.tag32(LE) == Some(DT_SONAME))).then_some(Obstacle::Static)
}

/// Before 2.34, glibc's loader is a link to a file that is named for its version.
fn is_unsupported(loader: &Path) -> bool {
    let name = |path: &Path| path.file_name().unwrap_or_default().to_string_lossy().into_owned();
    let minor = || name(&loader.canonicalize().ok()?).strip_prefix("ld-2.")?.split('.').next()?.parse::<u64>().ok();
    name(loader).starts_with("ld-musl-") || minor().is_some_and(|minor| minor < OLDEST_GLIBC_MINOR)
}

/// The loader ignores LD_PRELOAD only when the program gains something that the caller lacks.
fn privilege(path: &Path) -> Option<Obstacle> {
    let metadata = path.metadata().ok()?;
    let mode = Mode::from_raw_mode(metadata.mode());
    let obstacle = if mode.contains(Mode::SUID) && metadata.uid() != getuid().as_raw() {
        Obstacle::Setuid
    } else if mode.contains(Mode::SGID | Mode::XGRP) && metadata.gid() != getgid().as_raw() {
        Obstacle::Setgid
    } else if !getuid().is_root() && rustix::fs::getxattr(path, "security.capability", &mut [0; 64]).is_ok() {
        Obstacle::FileCapabilities
    } else {
        return None;
    };
    let ignored = rustix::fs::statvfs(path).is_ok_and(|mount| mount.f_flag.contains(StatVfsMountFlags::NOSUID));
    (!ignored).then_some(obstacle)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loader_is_judged_by_the_file_that_it_names() {
        let folder = tempfile::tempdir().unwrap();
        for (file, unsupported) in [("ld-2.17.so", true), ("ld-2.27.so", true), ("ld-2.28.so", false), ("ld.so", false)]
        {
            let link = folder.path().join(format!("link-to-{file}"));
            File::create(folder.path().join(file)).unwrap();
            std::os::unix::fs::symlink(file, &link).unwrap();
            assert_eq!(is_unsupported(&link), unsupported, "{file}");
        }
    }
}
