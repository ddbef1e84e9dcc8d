//! Finds separate debug files, in the places where gdb looks.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::elf::Elf;
use crate::hex;

/// A debug link is checked by reading the whole file, so a larger one needs a build id.
const MAX_CHECKSUMMED_BYTES: u64 = 4 << 30;

pub(crate) fn by_build_id(build_id: &[u8], dirs: &[PathBuf]) -> Option<Elf> {
    let (first, rest) = build_id.split_first()?;
    let name = format!(".build-id/{first:02x}/{}.debug", hex(rest));
    dirs.iter().filter_map(|dir| Elf::open(&dir.join(&name))).find(|debug| debug.build_id == build_id)
}

pub(crate) fn by_link(binary: &Elf, dirs: &[PathBuf]) -> Option<Elf> {
    let (name, crc) = binary.debug_link.as_ref()?;
    let folder = real_folder(&binary.path)?;
    let mirrored = folder.strip_prefix("/").unwrap_or(&folder);
    let folders = [folder.clone(), folder.join(".debug")];
    let folders = folders.into_iter().chain(dirs.iter().flat_map(|dir| [dir.join(mirrored), dir.clone()]));
    folders.filter_map(|folder| Elf::open(&folder.join(name))).find(|debug| {
        if binary.build_id.is_empty() {
            checksum(debug.file()) == Some(*crc)
        } else {
            debug.build_id == binary.build_id
        }
    })
}

/// The file that holds the entries which dwz found common to several debug files.
pub(crate) fn supplement(debug: &Elf, dirs: &[PathBuf]) -> Option<Elf> {
    let (name, build_id) = debug.alt_link.as_ref()?;
    let relocated =
        name.strip_prefix("/usr/lib/debug").into_iter().flat_map(|rest| dirs.iter().map(move |dir| dir.join(rest)));
    let paths = real_folder(&debug.path).map(|folder| folder.join(name)).into_iter().chain(relocated);
    let mut named = paths.filter_map(|path| Elf::open(&path));
    named.find(|supplement| supplement.build_id == *build_id).or_else(|| by_build_id(build_id, dirs))
}

fn real_folder(path: &Path) -> Option<PathBuf> {
    Some(path.canonicalize().ok()?.parent()?.into())
}

fn checksum(file: &File) -> Option<u32> {
    let length = file.metadata().ok().filter(|metadata| metadata.len() <= MAX_CHECKSUMMED_BYTES)?.len();
    let (mut crc, mut buffer) = (flate2::Crc::new(), vec![0; 1 << 16]);
    for offset in (0..length).step_by(buffer.len()) {
        let chunk = &mut buffer[..(length - offset).min(1 << 16) as usize];
        file.read_exact_at(chunk, offset).ok()?;
        crc.update(chunk);
    }
    Some(crc.sum())
}
