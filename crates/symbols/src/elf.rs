//! Bounded reading of one 64-bit ELF file.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use object::read::elf::ElfFile64;
use object::{LittleEndian, Object, ObjectSection, ReadCache};
use rustix::fs::{Mode, OFlags};

/// A larger section is treated as absent.
pub(crate) const MAX_SECTION_BYTES: u64 = 2 << 30;

pub(crate) type Parsed<'a> = ElfFile64<'a, LittleEndian, &'a ReadCache<&'a File>>;

/// Opens `path` if it is a regular file. A FIFO would block us and a device may act on being opened.
pub(crate) fn open_regular(path: &Path) -> Option<File> {
    path.metadata().ok().filter(std::fs::Metadata::is_file)?;
    let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK | OFlags::NOCTTY;
    let file = File::from(rustix::fs::open(path, flags, Mode::empty()).ok()?);
    file.metadata().ok()?.is_file().then_some(file)
}

/// An ELF file and what it says about its debug information.
pub(crate) struct Elf {
    file: File,
    pub path: PathBuf,
    pub build_id: Vec<u8>,
    pub has_dwarf: bool,
    /// Name and CRC-32 of the separate debug file.
    pub debug_link: Option<(PathBuf, u32)>,
    /// Name and build id of the file that dwz moved shared entries to.
    pub alt_link: Option<(PathBuf, Vec<u8>)>,
}

impl Elf {
    pub fn open(path: &Path) -> Option<Self> {
        let file = open_regular(path)?;
        let name = |bytes: &[u8]| PathBuf::from(OsStr::from_bytes(bytes));
        let (build_id, has_dwarf, debug_link, alt_link) = parse(&file, |parsed| {
            (
                parsed.build_id().ok().flatten().unwrap_or_default().to_vec(),
                parsed.section_by_name(".debug_info").is_some_and(|section| section.file_range().is_some()),
                parsed.gnu_debuglink().ok().flatten().map(|(link, crc)| (name(link), crc)),
                parsed.gnu_debugaltlink().ok().flatten().map(|(link, id)| (name(link), id.to_vec())),
            )
        })?;
        Some(Self { file, path: path.into(), build_id, has_dwarf, debug_link, alt_link })
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    /// The same file, with a position of its own.
    pub fn reopen(&self) -> Option<File> {
        open_regular(Path::new(&format!("/proc/self/fd/{}", self.file.as_raw_fd())))
    }

    /// Parses the file for the length of `read`; what was read from disk is dropped afterwards.
    pub fn with<T>(&self, read: impl FnOnce(&Parsed) -> T) -> Option<T> {
        parse(&self.file, read)
    }
}

fn parse<T>(file: &File, read: impl FnOnce(&Parsed) -> T) -> Option<T> {
    let cache = ReadCache::new(file);
    Parsed::parse(&cache).ok().map(|parsed| read(&parsed))
}

/// The contents of a section, decompressed.
pub(crate) fn section(parsed: &Parsed, name: &str) -> Option<Vec<u8>> {
    let section = parsed.section_by_name(name)?;
    let range = section.compressed_file_range().ok()?;
    if range.compressed_size.max(range.uncompressed_size) > MAX_SECTION_BYTES {
        return None;
    }
    Some(section.uncompressed_data().ok()?.into_owned())
}
