//! Puts the embedded runtime library where the loader can find it and no other user can replace it.

use std::ffi::{OsStr, OsString};
use std::fs::{self, DirBuilder, File, Metadata, Permissions};
use std::io::{self, Read, Write};
use std::os::fd::IntoRawFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};
use std::{env, process};

use rustix::fs::{MemfdFlags, SealFlags, StatVfsMountFlags};
use rustix::process::geteuid;

use crate::{Error, Result, shared};

pub const LIBRARY_PREFIX: &str = "libheapwarden-";
/// The loader splits LD_PRELOAD at the first two and expands the third, with no way to escape them.
const SPECIAL_TO_LOADER: &[u8] = b" :$";
const WRITABLE_BY_OTHERS: u32 = 0o022;
const STICKY: u32 = 0o1000;

/// A shared library inside the executable.
#[derive(Clone, Copy)]
pub struct Library {
    pub name: &'static str,
    pub hash: &'static str,
    pub bytes: &'static [u8],
}

impl Library {
    /// The library's path, in `directory` or else in the first of the user's caches that is fit.
    pub fn extract(&self, directory: Option<&Path>) -> Result<PathBuf> {
        let refusal = |folder: &Path, error| format!("{}: {error}", folder.display());
        if let Some(folder) = directory {
            return self.place_in(folder, 0o755).map_err(|error| {
                Error::new(format!(
                    "cannot put the runtime library in {}; choose another --library-dir",
                    refusal(folder, error)
                ))
            });
        }
        let mut refusals = Vec::new();
        let places = public_caches().map(|folder| (folder, 0o755)).chain(caches().map(|folder| (folder, 0o700)));
        for (folder, mode) in places {
            match self.place_in(&folder, mode) {
                Ok(path) => return Ok(path),
                Err(error) => refusals.push(refusal(&folder, error)),
            }
        }
        Err(Error::new(format!(
            "found no place for the runtime library ({}); name one with --library-dir",
            refusals.join("; ")
        )))
    }

    /// A path that works while this process lives, for machines with no fit directory at all.
    pub(crate) fn in_memory(&self) -> io::Result<PathBuf> {
        let mut file =
            File::from(rustix::fs::memfd_create(self.file_name(), MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?);
        file.write_all(self.bytes)?;
        rustix::fs::fcntl_add_seals(&file, SealFlags::WRITE | SealFlags::SHRINK | SealFlags::GROW)?;
        let path = PathBuf::from(format!("/proc/{}/fd/{}", process::id(), file.into_raw_fd()));
        path.metadata().map(|_| path)
    }

    fn file_name(&self) -> String {
        format!("{LIBRARY_PREFIX}{}-{}.so", self.name, self.hash)
    }

    /// The nanoseconds in the modification time of a file that has been compared and is on disk. Any write changes them.
    fn stamp(&self) -> u32 {
        self.hash.bytes().fold(0, |sum, byte| (sum * 31 + u64::from(byte)) % 999_999_937) as u32 | 1
    }

    /// Compares in pieces, since a buffer for the whole file costs more in page faults, and stamps a file that is right.
    fn verify(&self, mut file: File) -> bool {
        let mut buffer = [0; 16 << 10];
        let is_right = self.bytes.chunks(buffer.len()).all(|expected| {
            let found = &mut buffer[..expected.len()];
            file.read_exact(found).is_ok() && found == expected
        });
        if is_right && let Ok(found) = file.metadata() {
            let stamped = UNIX_EPOCH + Duration::new(found.mtime().max(1) as u64 - 1, self.stamp());
            let _ = file.sync_data().and_then(|()| file.set_modified(stamped));
        }
        is_right
    }

    fn place_in(&self, folder: &Path, mode: u32) -> io::Result<PathBuf> {
        let folder = prepare(folder, mode)?;
        let path = folder.join(self.file_name());
        let sound = |found: &Metadata| found.is_file() && is_protected(found) && found.len() == self.bytes.len() as u64;
        if let Some(found) = path.symlink_metadata().ok().filter(sound)
            && (found.mtime_nsec() == i64::from(self.stamp()) || File::open(&path).is_ok_and(|file| self.verify(file)))
        {
            return Ok(path);
        }
        let temporary = folder.join(format!(".{:016x}.tmp", shared::random()?));
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(&temporary)?;
        file.write_all(self.bytes)
            .and_then(|()| file.set_permissions(Permissions::from_mode(0o555)))
            .and_then(|()| fs::rename(&temporary, &path))
            .inspect_err(|_| _ = fs::remove_file(&temporary))?;
        Ok(path)
    }
}

/// A directory that only this user can change, if there is one.
pub fn private_directory() -> Option<PathBuf> {
    caches().find_map(|folder| prepare(&folder, 0o700).ok())
}

fn prepare(folder: &Path, mode: u32) -> io::Result<PathBuf> {
    DirBuilder::new().recursive(true).mode(mode).create(folder)?;
    let folder = folder.canonicalize()?;
    check_fit(&folder).map(|()| folder)
}

/// What root starts may change user and then exec, so root keeps the library where all can read it.
fn public_caches() -> impl Iterator<Item = PathBuf> {
    let is_wanted = geteuid().is_root() && env::var_os("XDG_CACHE_HOME").is_none();
    let folders = [
        "/var/cache/heapwarden",
        "/tmp/heapwarden-library",
        "/var/tmp/heapwarden-library",
        "/dev/shm/heapwarden-library",
    ];
    let is_there = |folder: &PathBuf| {
        // The umask may have kept others out.
        let is_new = fs::create_dir(folder).is_ok();
        is_new && fs::set_permissions(folder, Permissions::from_mode(0o755)).is_ok() || folder.is_dir()
    };
    folders.into_iter().filter(move |_| is_wanted).map(PathBuf::from).filter(is_there)
}

fn caches() -> impl Iterator<Item = PathBuf> {
    let variable = |name| env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    // Under sudo these may be another user's, where we must not leave directories of ours.
    let own = |path: &PathBuf| {
        path.ancestors().find_map(|part| part.metadata().ok()).is_some_and(|found| found.uid() == geteuid().as_raw())
    };
    let home = variable("HOME").filter(|home| home.is_dir()).map(|home| home.join(".cache"));
    let private = [variable("XDG_CACHE_HOME"), home, variable("XDG_RUNTIME_DIR")].into_iter().flatten().filter(own);
    let common = variable("TMPDIR").into_iter().chain(["/tmp", "/var/tmp", "/dev/shm"].map(PathBuf::from));
    let name = format!("heapwarden-{}", geteuid().as_raw());
    private.map(|folder| folder.join("heapwarden")).chain(common.map(move |folder| folder.join(&name)))
}

fn check_fit(folder: &Path) -> io::Result<()> {
    if folder.as_os_str().as_bytes().iter().any(|byte| SPECIAL_TO_LOADER.contains(byte)) {
        return Err(io::Error::other("LD_PRELOAD cannot name a path with a space, a colon or a dollar sign"));
    }
    if rustix::fs::statvfs(folder)?.f_flag.contains(StatVfsMountFlags::NOEXEC) {
        return Err(io::Error::other("it is mounted noexec"));
    }
    for part in folder.ancestors() {
        let found = part.metadata()?;
        // Others can add to a sticky directory such as /tmp, but cannot move what is ours.
        let sticky_parent = part != folder && found.mode() & STICKY != 0 && is_trusted(&found);
        if !is_protected(&found) && !sticky_parent {
            return Err(io::Error::other(format!("another user can change {}", part.display())));
        }
    }
    Ok(())
}

fn is_protected(found: &Metadata) -> bool {
    is_trusted(found) && found.mode() & WRITABLE_BY_OTHERS == 0
}

/// The owner of `/` is root, under whatever number a user namespace shows it.
fn is_trusted(found: &Metadata) -> bool {
    [0, geteuid().as_raw()].contains(&found.uid()) || fs::metadata("/").is_ok_and(|root| root.uid() == found.uid())
}

/// LD_PRELOAD with `library` first, the user's own entries kept, and any other runtime of ours left out.
pub fn preload_list(library: &Path, existing: Option<&OsStr>) -> OsString {
    let is_ours = |entry: &[u8]| {
        entry.rsplit(|&byte| byte == b'/').next().is_some_and(|name| name.starts_with(LIBRARY_PREFIX.as_bytes()))
    };
    let entries = existing.unwrap_or_default().as_bytes().split(|byte| b" :".contains(byte));
    let kept = entries.filter(|entry| !entry.is_empty() && !is_ours(entry));
    OsString::from_vec([library.as_os_str().as_bytes()].into_iter().chain(kept).collect::<Vec<_>>().join(&b':'))
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIBRARY: Library = Library { name: "test", hash: "01", bytes: b"the real one" };

    #[test]
    fn a_planted_or_damaged_file_is_replaced() {
        let folder = tempfile::tempdir().unwrap();
        let path = LIBRARY.extract(Some(folder.path())).unwrap();
        fs::remove_file(&path).unwrap();
        fs::write(&path, b"a false one!").unwrap();
        assert_eq!(fs::read(LIBRARY.extract(Some(folder.path())).unwrap()).unwrap(), LIBRARY.bytes);

        let elsewhere = folder.path().join("elsewhere");
        fs::rename(&path, &elsewhere).unwrap();
        std::os::unix::fs::symlink(&elsewhere, &path).unwrap();
        assert!(!LIBRARY.extract(Some(folder.path())).unwrap().is_symlink());
    }

    #[test]
    fn a_file_is_compared_until_it_is_stamped_and_again_once_it_is_written_to() {
        let folder = tempfile::tempdir().unwrap();
        let extract = || LIBRARY.extract(Some(folder.path())).unwrap();
        let is_stamped = |path: PathBuf| path.metadata().unwrap().mtime_nsec() == i64::from(LIBRARY.stamp());
        assert!(!is_stamped(extract()) && is_stamped(extract()));
        fs::set_permissions(extract(), Permissions::from_mode(0o755)).unwrap();
        fs::write(extract(), b"a false one!").unwrap();
        assert_eq!(fs::read(extract()).unwrap(), LIBRARY.bytes);
    }

    #[test]
    fn a_directory_that_others_can_change_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        fs::set_permissions(&folder, Permissions::from_mode(0o777)).unwrap();
        for directory in [folder.path(), &folder.path().join("below")] {
            assert!(LIBRARY.extract(Some(directory)).unwrap_err().to_string().contains("another user can change"));
        }
    }

    #[test]
    fn the_copy_in_memory_can_be_read_and_not_written() {
        let path = LIBRARY.in_memory().unwrap();
        assert!(fs::write(&path, b"changed").is_err());
        assert_eq!(fs::read(&path).unwrap(), LIBRARY.bytes);
    }

    #[test]
    fn the_users_own_preloads_are_kept() {
        let existing = OsStr::new("/a/libheapwarden-run-00.so libx.so:/b/liby.so");
        assert_eq!(preload_list("/c/new.so".as_ref(), Some(existing)), "/c/new.so:libx.so:/b/liby.so");
    }
}
