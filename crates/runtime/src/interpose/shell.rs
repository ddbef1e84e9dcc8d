//! `system`, `popen` and `wordexp`, which start a shell by a call that cannot be interposed.

use core::ffi::{CStr, c_char, c_void};

use heapwarden_arch::{Call, entry};
use heapwarden_host::{self as host, next, startup};
use heapwarden_link::ExecNotice;
use heapwarden_protocol::{Preload, some_child_of};
use heapwarden_sys::{file, process};

use super::children::is_skipped;
use super::descriptors;
use super::exec::{LONGEST_PATH, environ, library_is_unreadable, names_library, preload_for, without_library};
use super::resources::may_record;
use crate::parts::{LINK, MEMORY};

const SHELL: &CStr = c"/bin/sh";

/// A shell that is about to be started.
struct Shell {
    preload: Preload,
    sequence: u64,
}

impl Shell {
    /// None if there is no shell, or nobody to tell of it.
    fn prepare() -> Option<Self> {
        let preload = if host::late::is_late() {
            Preload::Attached
        } else if is_skipped(SHELL, None::<core::iter::Empty<_>>) {
            withhold_library();
            Preload::Skipped
        } else if library_is_unreadable() {
            withhold_library();
            Preload::Withheld
        } else {
            // SAFETY: `environ` is a valid array, which the program may not change during these calls.
            preload_for(unsafe { startup::strings(environ) }, None)
        };
        let exists = || file::check_access(SHELL, libc::F_OK) != Err(heapwarden_sys::Errno(libc::ENOENT));
        (LINK.segment().is_some() && exists()).then(|| Self { preload, sequence: ExecNotice::sequence(&LINK) })
    }

    fn started_as(self, pid: u32) {
        ExecNotice::post(&LINK, pid, self.sequence, SHELL.to_bytes(), self.preload);
    }

    /// Only once the shell has announced itself, if it ever will.
    fn started(self) {
        self.started_as(some_child_of(process::id()));
    }
}

/// The shell gets `environ`, so that itself has to change.
fn withhold_library() -> Option<()> {
    // SAFETY: `environ` is a valid array, and the program may no more change it during these calls than we.
    unsafe {
        let (index, entry) = startup::strings(environ).enumerate().find(|(_, entry)| names_library(entry))?;
        let (replacement, copy) = (without_library(entry), MEMORY.take_slice::<u8>(LONGEST_PATH)?);
        copy[..replacement.as_bytes().len()].copy_from_slice(replacement.as_bytes());
        environ.cast_mut().add(index).write(copy.as_ptr().cast());
    }
    Some(())
}

#[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
pub unsafe extern "C" fn system(command: *const c_char) -> i32 {
    // Without a command it only asks whether there is a shell.
    let mut shell = Shell::prepare().filter(|_| !command.is_null());
    // The command may run for as long as we do, so what is known already is said at once.
    shell.take_if(|shell| shell.preload != Preload::Passed).into_iter().for_each(Shell::started);
    // SAFETY: the type and contract are those of `system`.
    let status = unsafe { next!(fn(*const c_char) -> i32, c"system")(command) };
    shell.into_iter().for_each(Shell::started);
    status
}

entry! { popen(2) => open_recorded_pipe; }

unsafe extern "C" fn open_recorded_pipe(command: *const c_char, mode: *const c_char, call: &Call) -> usize {
    // SAFETY: the arguments are those of `popen`.
    let (open, arguments) = (|| unsafe { open_pipe(command, mode) } as usize, [0; 6]);
    if may_record(&arguments) { descriptors::stream(&arguments, call, &open) } else { open() }
}

unsafe fn open_pipe(command: *const c_char, mode: *const c_char) -> *mut c_void {
    let shell = Shell::prepare();
    // SAFETY: the type and contract are those of `popen`.
    unsafe {
        let stream = next!(fn(*const c_char, *const c_char) -> *mut c_void, c"popen")(command, mode);
        if let Some(shell) = shell.filter(|_| !stream.is_null()) {
            shell.started_as(host::pid_of_pipe(stream));
        }
        stream
    }
}

#[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
pub unsafe extern "C" fn wordexp(words: *const c_char, result: *mut c_void, flags: i32) -> i32 {
    const WRDE_NOCMD: i32 = 4;
    // SAFETY: the caller passes a string.
    let text = unsafe { CStr::from_ptr(words) }.to_bytes();
    let may_run_commands = flags & WRDE_NOCMD == 0 && (text.contains(&b'`') || text.windows(2).any(|two| two == b"$("));
    let shell = may_run_commands.then(Shell::prepare).flatten().map(|shell| (shell, faults_of_children()));
    // SAFETY: the type and contract are those of `wordexp`.
    let error = unsafe { next!(fn(*const c_char, *mut c_void, i32) -> i32, c"wordexp")(words, result, flags) };
    // What looks like a command may be quoted, or arithmetic.
    if let Some((shell, _)) = shell.filter(|&(_, before)| before.is_none() || before != faults_of_children()) {
        shell.started();
    }
    error
}

/// Rises whenever a child that has run is waited for.
fn faults_of_children() -> Option<i64> {
    // SAFETY: `rusage` is plain integers, which the kernel fills.
    unsafe {
        let mut usage: libc::rusage = core::mem::zeroed();
        heapwarden_sys::syscall!(SYS_getrusage, libc::RUSAGE_CHILDREN, &raw mut usage).ok().map(|_| usage.ru_minflt)
    }
}
