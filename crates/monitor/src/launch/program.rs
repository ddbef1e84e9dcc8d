//! Finding the program, starting it, and ending as it did.

use std::ffi::{CString, OsStr, OsString};
use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{env, ptr};

use heapwarden_report::Exit;
use rustix::fs::Access;
use rustix::pipe::{PipeFlags, pipe_with};
use rustix::process::{DumpableBehavior, Pid, Resource, Rlimit, WaitOptions};

use super::inherited;
use super::signals::{self, SignalSet};
use crate::{Error, Result};

/// How a process ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Code(u8),
    Signal(i32),
}

impl Status {
    /// Ends this process in the same way.
    pub fn exit(self) -> ! {
        let code = match self {
            Self::Code(code) => code.into(),
            Self::Signal(signal) => {
                // A core dump of ours would overwrite the program's.
                let _ = rustix::process::setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) });
                let _ = rustix::process::set_dumpable_behavior(DumpableBehavior::NotDumpable);
                signals::suffer(signal);
                128 + signal
            }
        };
        std::process::exit(code)
    }
}

impl From<Status> for Exit {
    fn from(status: Status) -> Self {
        match status {
            Status::Code(code) => Self { code: Some(code.into()), ..Self::default() },
            Status::Signal(signal) => Self { signal: Some(signal), ..Self::default() },
        }
    }
}

/// Searches PATH as a shell does. The result has a slash in it.
pub fn find_program(name: &OsStr) -> Result<PathBuf> {
    let shown = name.display();
    if name.as_bytes().contains(&b'/') {
        return match check_executable(name.as_ref()) {
            Ok(()) => Ok(name.into()),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                Err(Error::not_found(format!("cannot run {shown}: no such file")))
            }
            Err(error) => Err(cannot_execute(name.as_ref(), &error)),
        };
    }
    let search = env::var_os("PATH").unwrap_or_else(|| "/bin:/usr/bin".into());
    let candidates = || env::split_paths(&search).map(|folder| Path::new(".").join(folder).join(name));
    if let Some(found) = candidates().find(|path| check_executable(path).is_ok()) {
        return Ok(found);
    }
    if let Some(file) = candidates().find(|path| path.is_file()) {
        return Err(cannot_execute(&file, &ErrorKind::PermissionDenied.into()));
    }
    let hint = if Path::new(name).is_file() { format!("; for the file here, write ./{shown}") } else { String::new() };
    Err(Error::not_found(format!("cannot run {shown}: there is no such program in PATH{hint}")))
}

fn check_executable(path: &Path) -> io::Result<()> {
    if path.metadata()?.is_dir() {
        return Err(ErrorKind::IsADirectory.into());
    }
    Ok(rustix::fs::access(path, Access::EXEC_OK)?)
}

fn cannot_execute(path: &Path, error: &io::Error) -> Error {
    let hint = match error.kind() {
        ErrorKind::PermissionDenied => "; it needs chmod +x, and a file system without noexec",
        ErrorKind::NotFound => "; its interpreter is missing: check its #! line, or its loader with ldd",
        _ => "",
    };
    Error::cannot_execute(format!("cannot run {}: {error}{hint}", path.display()))
}

/// Starts the program with the signal state that we were given, and `changes` made to the environment.
///
/// Leaves every signal blocked in the calling thread, for the [`Supervisor`](super::Supervisor) to take.
pub fn spawn(path: &Path, arguments: &[OsString], changes: &[(OsString, OsString)]) -> Result<u32> {
    let kept = env::vars_os().filter(|(name, _)| changes.iter().all(|(changed, _)| changed != name));
    let variables = kept.chain(changes.iter().cloned()).map(|(name, value)| [name, value].join(OsStr::new("=")));
    let (file, arguments, variables) =
        (Strings::new([path.into()]), Strings::new(arguments.to_vec()), Strings::new(variables));
    let cannot_start = |error: io::Error| Error::new(format!("cannot start a process: {error}"));
    let (failure, failure_input) = pipe_with(PipeFlags::CLOEXEC).map_err(|error| cannot_start(error.into()))?;

    let mask = SignalSet::all().block();
    // With SIGCHLD ignored, the kernel would discard the program's status.
    let children_were_ignored = signals::set_ignored(libc::SIGCHLD, false);
    // SAFETY: the child makes only async-signal-safe calls, on strings made before the fork, and never returns.
    let pid = unsafe {
        let pid = libc::fork();
        if pid == 0 {
            inherited::restore();
            signals::set_ignored(libc::SIGCHLD, children_were_ignored);
            mask.block();
            libc::execvpe(file.pointers[0], arguments.pointers.as_ptr(), variables.pointers.as_ptr());
            let _ = rustix::io::write(&failure_input, &(*libc::__errno_location()).to_ne_bytes());
            libc::_exit(126);
        }
        pid
    };
    if pid < 0 {
        return Err(cannot_start(io::Error::last_os_error()));
    }
    drop(failure_input);
    let mut errno = [0; 4];
    if File::from(failure).read_exact(&mut errno).is_ok() {
        let _ = rustix::process::waitpid(Pid::from_raw(pid), WaitOptions::empty());
        return Err(cannot_execute(path, &io::Error::from_raw_os_error(i32::from_ne_bytes(errno))));
    }
    Ok(pid as u32)
}

/// A null-terminated array of C strings.
struct Strings {
    pointers: Vec<*const libc::c_char>,
    _storage: Vec<CString>,
}

impl Strings {
    fn new(strings: impl IntoIterator<Item = OsString>) -> Self {
        let storage: Vec<CString> =
            strings.into_iter().filter_map(|string| CString::new(string.as_bytes()).ok()).collect();
        Self {
            pointers: storage.iter().map(|string| string.as_ptr()).chain([ptr::null()]).collect(),
            _storage: storage,
        }
    }
}
