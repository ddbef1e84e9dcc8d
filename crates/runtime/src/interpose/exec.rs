//! Starting other programs. The monitor is told of each, so that it can name those that never announce themselves;
//! and our library is kept from one whose loader would only complain about it.

use core::ffi::{CStr, c_char, c_void};

use heapwarden_arch::listed_arguments;
use heapwarden_host::{self as host, Next, next, set_errno, startup};
use heapwarden_link::ExecNotice;
use heapwarden_protocol::{DIRECTORY_VARIABLE, Preload, SESSION_VARIABLE, some_child_of};
use heapwarden_sys::syscall::call_for_program;
use heapwarden_sys::text::{Text, leading_number};
use heapwarden_sys::{file, process};

use super::children::is_skipped;
use crate::exit;
use crate::parts::LINK;

type Strings = *const *const c_char;

pub(super) const LONGEST_PATH: usize = 1024;
const MOST_VARIABLES: usize = 1024;

unsafe extern "C" {
    pub(super) static mut environ: Strings;
}

fn library() -> &'static CStr {
    host::own_object().name()
}

fn preloads(entry: &CStr) -> Option<impl Iterator<Item = &[u8]> + Clone> {
    Some(startup::value_of("LD_PRELOAD", entry)?.split(|byte| b": ".contains(byte)))
}

pub(super) fn names_library(entry: &CStr) -> bool {
    preloads(entry).is_some_and(|mut names| names.any(|name| name == library().to_bytes()))
}

/// The entry with only the user's own libraries.
pub(super) fn without_library(entry: &CStr) -> Text<LONGEST_PATH> {
    let mut text = Text::new();
    text.push(b"LD_PRELOAD=");
    for (index, name) in preloads(entry).into_iter().flatten().filter(|&name| name != library().to_bytes()).enumerate()
    {
        text.push(if index == 0 { b"" } else { b":" });
        text.push(name);
    }
    text
}

pub(super) fn library_is_unreadable() -> bool {
    // SAFETY: the path is NUL-terminated.
    let readable = unsafe { heapwarden_sys::syscall!(SYS_faccessat, libc::AT_FDCWD, library().as_ptr(), libc::R_OK) };
    readable.is_err_and(|error| error != heapwarden_sys::seccomp::FORBIDDEN)
}

fn is_32_bit(path: &CStr) -> bool {
    file::read_start(path, &mut [0; 5]).is_ok_and(|start| start == b"\x7fELF\x01")
}

/// Whether a program that is started with this environment gets our library.
pub(super) fn preload_for<'a>(mut entries: impl Iterator<Item = &'a CStr> + Clone, path: Option<&CStr>) -> Preload {
    let has_session = entries.clone().any(|entry| {
        [SESSION_VARIABLE, DIRECTORY_VARIABLE].iter().any(|name| startup::value_of(name, entry).is_some())
    });
    match entries.any(names_library) {
        _ if host::late::is_late() => Preload::Attached,
        true if library_is_unreadable() || path.is_some_and(is_32_bit) => Preload::Withheld,
        true if has_session => Preload::Passed,
        _ => Preload::EnvironmentCleared,
    }
}

/// Calls `start` with the environment that the program should get, and with a function to call once its pid is known.
///
/// # Safety
/// The arguments are those of an exec or spawn function.
unsafe fn launch<T>(
    path: *const c_char,
    searched: bool,
    environment: Strings,
    start: impl FnOnce(Strings, &dyn Fn(u32) -> Option<ExecNotice<'static>>) -> T,
) -> T {
    if path.is_null() || LINK.segment().is_none() {
        return start(environment, &|_| None);
    }
    // SAFETY: passed on to the caller.
    let (path, entries) = unsafe { (CStr::from_ptr(path), startup::strings(environment)) };
    let is_bare_name = searched && !path.to_bytes().contains(&b'/');
    if !is_bare_name && file::check_access(path, libc::F_OK) == Err(heapwarden_sys::Errno(libc::ENOENT)) {
        return start(environment, &|_| None);
    }
    // SAFETY: `environ` is a valid array, which the program may not change during these calls.
    let preload = match is_skipped(path, is_bare_name.then(|| unsafe { startup::strings(environ) })) {
        true => Preload::Skipped,
        false => preload_for(entries.clone(), (!is_bare_name).then_some(path)),
    };
    let sequence = ExecNotice::sequence(&LINK);
    let post = |pid| {
        let absolute = file::absolute::<LONGEST_PATH>(path.to_bytes());
        let name = if is_bare_name {
            path.to_bytes().get(..LONGEST_PATH).unwrap_or(path.to_bytes())
        } else {
            absolute.as_bytes()
        };
        ExecNotice::post(&LINK, pid, sequence, name, preload)
    };
    if matches!(preload, Preload::Withheld | Preload::Skipped) && entries.clone().count() < MOST_VARIABLES {
        return withholding(entries, |environment| start(environment, &post));
    }
    start(environment, &post)
}

#[inline(never)]
fn withholding<'a, T>(entries: impl Iterator<Item = &'a CStr> + Clone, start: impl FnOnce(Strings) -> T) -> T {
    let replacement = entries.clone().find(|entry| names_library(entry)).map(without_library).unwrap_or_default();
    let mut copy = [core::ptr::null(); MOST_VARIABLES];
    for (place, entry) in copy.iter_mut().zip(entries) {
        *place = if names_library(entry) { replacement.as_c_str() } else { entry }.as_ptr();
    }
    wrote(copy.as_ptr().addr(), size_of_val(&copy));
    wrote(replacement.as_c_str().as_ptr().addr(), replacement.as_bytes().len() + 1);
    start(copy.as_ptr())
}

/// A checker does not see our own stores, and the kernel is about to read these.
fn wrote(start: usize, bytes: usize) {
    crate::hooks::installed().inspect(|hooks| (hooks.wrote)(start, bytes));
}

/// The arguments of an `execl` function, which its stub has laid out as an array, with the null that ends them.
unsafe fn listed(arguments: Strings) -> Strings {
    // SAFETY: the caller's list ends in a null.
    wrote(arguments.addr(), (unsafe { startup::strings(arguments) }.count() + 1) * size_of::<usize>());
    arguments
}

/// # Safety
/// As for [`launch`].
unsafe fn replace_image(
    path: *const c_char,
    searched: bool,
    environment: Strings,
    exec: impl FnOnce(Strings) -> i32,
) -> i32 {
    // SAFETY: passed on to the caller.
    unsafe {
        launch(path, searched, environment, |environment, post| {
            exit::before_exec();
            let notice = post(process::id());
            let failure = exec(environment);
            if let Some(notice) = notice {
                notice.withdraw();
            }
            failure
        })
    }
}

#[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
pub unsafe extern "C" fn execve(path: *const c_char, arguments: Strings, environment: Strings) -> i32 {
    // SAFETY: the type and contract are those of `execve`.
    unsafe {
        replace_image(path, false, environment, |environment| {
            next!(fn(*const c_char, Strings, Strings) -> i32, c"execve")(path, arguments, environment)
        })
    }
}

#[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
pub unsafe extern "C" fn execvpe(name: *const c_char, arguments: Strings, environment: Strings) -> i32 {
    // SAFETY: the type and contract are those of `execvpe`.
    unsafe {
        replace_image(name, true, environment, |environment| {
            next!(fn(*const c_char, Strings, Strings) -> i32, c"execvpe")(name, arguments, environment)
        })
    }
}

#[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
pub unsafe extern "C" fn execv(path: *const c_char, arguments: Strings) -> i32 {
    // SAFETY: the contract is the same, with the current environment.
    unsafe { execve(path, arguments, environ) }
}

#[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
pub unsafe extern "C" fn execvp(name: *const c_char, arguments: Strings) -> i32 {
    // SAFETY: the contract is the same, with the current environment.
    unsafe { execvpe(name, arguments, environ) }
}

#[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
pub unsafe extern "C" fn fexecve(descriptor: i32, arguments: Strings, environment: Strings) -> i32 {
    let path = path_from(descriptor, b"");
    // SAFETY: the type and contract are those of `fexecve`, and the path is terminated.
    unsafe {
        replace_image(path.as_c_str().as_ptr(), false, environment, |environment| {
            next!(fn(i32, Strings, Strings) -> i32, c"fexecve")(descriptor, arguments, environment)
        })
    }
}

#[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
pub unsafe extern "C" fn execveat(
    directory: i32,
    name: *const c_char,
    arguments: Strings,
    environment: Strings,
    flags: i32,
) -> i32 {
    // SAFETY: the contract is that of `execveat`. The call is made directly, as glibc has the function only from 2.34.
    unsafe {
        let path = path_from(directory, if name.is_null() { b"" } else { CStr::from_ptr(name).to_bytes() });
        replace_image(path.as_c_str().as_ptr(), false, environment, |environment| {
            let call = [directory as usize, name as usize, arguments as usize, environment as usize, flags as usize, 0];
            set_errno(call_for_program(libc::SYS_execveat, call).err().map_or(0, |error| error.0));
            -1
        })
    }
}

/// For `syscall`, which another library's `execve` may be calling.
pub(super) unsafe fn execve_by_system_call(path: *const c_char, arguments: Strings, environment: Strings) -> i32 {
    // SAFETY: the contract is that of `execve`.
    unsafe {
        replace_image(path, false, environment, |environment| {
            let call = [path as usize, arguments as usize, environment as usize, 0, 0, 0];
            set_errno(call_for_program(libc::SYS_execve, call).err().map_or(0, |error| error.0));
            -1
        })
    }
}

/// A path to `name` in an open directory or, if that is empty, to the open file itself.
fn path_from(descriptor: i32, name: &[u8]) -> Text<LONGEST_PATH> {
    let mut path = Text::new();
    if descriptor != libc::AT_FDCWD && !name.starts_with(b"/") {
        let (link, mut target) = (Text::<32>::format(format_args!("/proc/self/fd/{descriptor}")), [0; LONGEST_PATH]);
        // A file that is deleted, or only in memory, has no other name than the link.
        let named = file::read_link(link.as_c_str(), &mut target).ok().filter(|name| !name.ends_with(b" (deleted)"));
        path.push(named.unwrap_or(link.as_bytes()));
        path.push(if name.is_empty() { b"" } else { b"/" });
    }
    path.push(name);
    path
}

unsafe extern "C" fn exec_with_listed_environment(path: *const c_char, arguments: Strings) -> i32 {
    // SAFETY: `execle` has its environment after the null that ends its arguments.
    unsafe { execve(path, listed(arguments), arguments.add(startup::strings(arguments).count() + 1).read().cast()) }
}

unsafe extern "C" fn exec_path(path: *const c_char, arguments: Strings) -> i32 {
    // SAFETY: the contract is the same.
    unsafe { execv(path, listed(arguments)) }
}

unsafe extern "C" fn exec_name(name: *const c_char, arguments: Strings) -> i32 {
    // SAFETY: the contract is the same.
    unsafe { execvp(name, listed(arguments)) }
}

listed_arguments!(execl => exec_path, execlp => exec_name, execle => exec_with_listed_environment);

type Spawn = unsafe extern "C" fn(*mut i32, *const c_char, *const c_void, *const c_void, Strings, Strings) -> i32;

/// Each function stores a handle on the child, from which `pid` gets its id.
macro_rules! spawners {
    ($($name:ident $symbol:literal searches: $searches:literal, pid: $pid:expr;)*) => {$(
        #[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
        pub unsafe extern "C" fn $name(child: *mut i32, path: *const c_char, actions: *const c_void, attributes: *const c_void, arguments: Strings, environment: Strings) -> i32 {
            static REAL: Next = Next::new($symbol);
            // SAFETY: the type and contract are those of `posix_spawn`.
            unsafe {
                // An older libc lacks some of these.
                let Some(real) = core::mem::transmute::<usize, Option<Spawn>>(REAL.address()) else { return libc::ENOSYS };
                let mut own_handle = 0;
                let child = if child.is_null() { &raw mut own_handle } else { child };
                launch(path, $searches, environment, |environment, post| {
                    let error = real(child, path, actions, attributes, arguments, environment);
                    (error == 0).then(|| post($pid(*child)));
                    error
                })
            }
        }
    )*};
}

spawners! {
    posix_spawn c"posix_spawn" searches: false, pid: i32::cast_unsigned;
    posix_spawnp c"posix_spawnp" searches: true, pid: i32::cast_unsigned;
    pidfd_spawn c"pidfd_spawn" searches: false, pid: pid_behind;
    pidfd_spawnp c"pidfd_spawnp" searches: true, pid: pid_behind;
}

fn pid_behind(descriptor: i32) -> u32 {
    let (path, mut text) = (Text::<48>::format(format_args!("/proc/self/fdinfo/{descriptor}")), [0; 256]);
    let mut lines = file::read_start(path.as_c_str(), &mut text).unwrap_or_default().split(|&byte| byte == b'\n');
    match lines.find_map(|line| line.strip_prefix(b"Pid:")).map(|pid| leading_number(pid, 10) as u32) {
        Some(pid @ 1..) => pid,
        _ => some_child_of(process::id()),
    }
}
