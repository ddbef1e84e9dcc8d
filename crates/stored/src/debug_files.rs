//! Finding a debug file by its build id, whatever it is called.

use std::cell::OnceCell;
use std::collections::HashMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use object::read::elf::ElfFile64;
use object::{LittleEndian, Object, ReadCache};

/// Somebody will pass `/`.
const MAX_ENTRIES: usize = 200_000;

pub struct DebugFiles {
    directories: Vec<PathBuf>,
    index: OnceCell<HashMap<Vec<u8>, PathBuf>>,
}

impl DebugFiles {
    pub fn new(directories: Vec<PathBuf>) -> Self {
        Self { directories, index: OnceCell::new() }
    }

    pub fn find(&self, build_id: &[u8]) -> Option<PathBuf> {
        let hex = heapwarden_symbols::hex(build_id);
        let standard = format!(".build-id/{}/{}.debug", hex.get(..2)?, &hex[2..]);
        let found = self.directories.iter().map(|directory| directory.join(&standard)).find(|path| path.is_file());
        found.or_else(|| self.index.get_or_init(|| index(self.directories.clone())).get(build_id).cloned())
    }
}

/// Where files share a build id, the one with DWARF wins over one with only symbols, and that over a stripped one.
fn index(mut directories: Vec<PathBuf>) -> HashMap<Vec<u8>, PathBuf> {
    let mut found = Vec::new();
    let mut entries = 0;
    while let Some(directory) = directories.pop() {
        for entry in fs::read_dir(directory).into_iter().flatten().flatten().take(MAX_ENTRIES - entries) {
            entries += 1;
            if !entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                found.extend(identify(&entry.path()).map(|(build_id, detail)| (detail, build_id, entry.path())));
            } else if entry.file_name() != ".build-id" {
                directories.push(entry.path());
            }
        }
    }
    found.sort();
    found.into_iter().map(|(_, build_id, path)| (build_id, path)).collect()
}

/// An ELF file's build id, and whether it has DWARF and symbols.
pub fn identify(path: &Path) -> Option<(Vec<u8>, [bool; 2])> {
    let data = ReadCache::new(path.is_file().then(|| File::open(path))?.ok()?);
    let elf = ElfFile64::<LittleEndian, _>::parse(&data).ok()?;
    Some((elf.build_id().ok()??.to_vec(), [elf.has_debug_symbols(), elf.symbol_table().is_some()]))
}
