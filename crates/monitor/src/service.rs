//! A session that the runtime itself asks for, when a program is started with the variables from `heapwarden env`.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use heapwarden_protocol::SessionId;
use rustix::fs::{FlockOperation, flock};
use rustix::process::geteuid;

use crate::launch::{self, Side};
use crate::report_file::ReportFile;
use crate::shared::Shared;
use crate::watcher::Watcher;
use crate::{Error, Result, Settings};

/// How long a new monitor waits for the process that asked for it.
const FIRST_PROCESS_WAIT: Duration = Duration::from_secs(5);

/// Makes sure that `directory` has a monitor for this user, leaving a detached one behind if it had none.
pub fn ensure_monitor(directory: &Path, settings: impl FnOnce() -> Result<Settings>) -> Result<()> {
    let failed = |error: io::Error| Error::new(format!("cannot keep reports in {}: {error}", directory.display()));
    fs::create_dir_all(directory).map_err(failed)?;
    let directory = directory.canonicalize().map_err(failed)?;
    let link = directory.join(format!(".session-{}", geteuid().as_raw()));
    let lock = lock(&directory).map_err(failed)?;
    if session_at(&link).is_some_and(Shared::is_open) {
        return Ok(());
    }
    let settings = settings()?;
    let shared = Shared::create().map_err(failed)?;
    publish(&link, shared.id).map_err(failed)?;
    let watcher = Watcher::new(shared, settings, Vec::new(), None);
    drop(lock);
    launch::release_descriptors();
    match launch::detach().map_err(failed)? {
        Side::Foreground => std::mem::forget(watcher),
        Side::Background => serve(watcher, &directory, &link),
    }
    Ok(())
}

fn serve(mut watcher: Watcher, directory: &Path, link: &Path) {
    watcher.detached();
    let start = Instant::now();
    while watcher.collector.earliest.is_none() && start.elapsed() < FIRST_PROCESS_WAIT {
        watcher.step(Duration::MAX, |_| false);
    }
    let (pid, command) = watcher.collector.earliest.clone().unwrap_or_default();
    // The directory's own name is no pattern.
    let pattern = PathBuf::from(directory.to_string_lossy().replace('%', "%%"));
    let name = heapwarden_report::report_path(&pattern, command.first().map_or("unknown", String::as_str), pid);
    watcher.name_file(ReportFile::Named(directory.join(name.file_name().unwrap_or_default())));
    watcher.watch_to_the_end(|watcher| {
        let _lock = lock(directory);
        let closing = &watcher.shared.segment.header.closing;
        closing.store(1, SeqCst);
        let joined = watcher.others_remain();
        if joined {
            closing.store(0, SeqCst);
        } else if session_at(link) == Some(watcher.shared.id) {
            let _ = fs::remove_file(link);
        }
        joined
    });
}

fn lock(directory: &Path) -> io::Result<File> {
    let lock = File::open(directory)?;
    // Some network file systems have no locks; two monitors then mean two reports, nothing worse.
    let _ = flock(&lock, FlockOperation::LockExclusive);
    Ok(lock)
}

fn session_at(link: &Path) -> Option<SessionId> {
    SessionId::parse(fs::read_link(link).ok()?.to_str()?)
}

fn publish(link: &Path, session: SessionId) -> io::Result<()> {
    let temporary = link.with_extension(session.shm_id.to_string());
    symlink(session.to_string(), &temporary)?;
    fs::rename(&temporary, link).inspect_err(|_| _ = fs::remove_file(&temporary))
}
