//! Why a process cannot be attached to, and what to do about it.

use std::{fmt, io};

pub type Result<T> = std::result::Result<T, Refusal>;

#[derive(Debug)]
pub enum Refusal {
    NoSuchProcess,
    ThreadOf(u32),
    Stopped,
    Traced {
        by: u32,
        name: String,
    },
    AnotherUser,
    Yama(u32),
    NotDumpable,
    /// By a security module, or a filter on our own system calls.
    TracingForbidden,
    Static,
    NotX86_64,
    UnsupportedLibc,
    StillLoading,
    ShadowStack,
    NoProc,
    UnknownFilter,
    FilterForbids(&'static str),
    OtherVersion,
    NoSafePoint,
    NoMemoryFile(io::Error),
    NotLoaded,
    NoAnswer,
    NoSession,
    ThreadsDidNotStop,
    Failed(&'static str, io::Error),
}

impl Refusal {
    pub(crate) fn while_trying(what: &'static str) -> impl Fn(io::Error) -> Self {
        move |error| {
            if error.raw_os_error() == Some(libc::ESRCH) { Self::NoSuchProcess } else { Self::Failed(what, error) }
        }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        const PRIVILEGE: &str = "run this as root, and in a container with --cap-add SYS_PTRACE";
        const RESTART: &str = "restart it under `heapwarden run`";
        match self {
            Self::NoSuchProcess => write!(out, "there is no such process, or it has ended"),
            Self::ThreadOf(pid) => write!(out, "that is a thread; give the pid of its process, {pid}"),
            Self::Stopped => write!(out, "it is stopped; continue it with `kill -CONT`"),
            Self::Traced { by, name } => write!(out, "it has another tracer, {name} (process {by}); detach that first"),
            Self::AnotherUser => write!(out, "it belongs to another user, and we lack CAP_SYS_PTRACE; {PRIVILEGE}"),
            Self::Yama(3..) => {
                write!(out, "Yama forbids all tracing until a reboot (kernel.yama.ptrace_scope is 3); {RESTART}")
            }
            Self::Yama(scope) => {
                write!(
                    out,
                    "Yama forbids it (kernel.yama.ptrace_scope is {scope}); set that to 0 with sysctl, or {PRIVILEGE}"
                )
            }
            Self::NotDumpable => {
                write!(out, "it has changed user or asked not to be traced, and we lack CAP_SYS_PTRACE; {PRIVILEGE}")
            }
            Self::TracingForbidden => write!(
                out,
                "a seccomp filter, SELinux or AppArmor keeps us from using ptrace; attach from the host, or {PRIVILEGE}"
            ),
            Self::Static => write!(out, "it is statically linked, so it cannot load a library; link it dynamically"),
            Self::NotX86_64 => write!(out, "it is not an x86-64 program; build it for x86-64"),
            Self::UnsupportedLibc => write!(out, "it uses musl, or a glibc older than 2.28; use glibc 2.28 or later"),
            Self::StillLoading => write!(out, "it is still loading its libraries; try again"),
            Self::ShadowStack => {
                write!(out, "it uses a shadow stack, so it cannot be made to call a function; {RESTART}")
            }
            Self::NoProc => write!(
                out,
                "it has no /proc of its own pid namespace to load the library through; mount one in its root"
            ),
            Self::UnknownFilter => write!(
                out,
                "it has a seccomp filter that might kill it for what we do, and reading that needs CAP_SYS_ADMIN; run this as root on the host"
            ),
            Self::FilterForbids(call) => write!(out, "its seccomp filter forbids {call}; allow that, or {RESTART}"),
            Self::OtherVersion => write!(out, "another build of heapwarden has been attached to it; use that one"),
            Self::NoSafePoint => write!(
                out,
                "no thread of it was seen outside its allocator, the loader and signal handlers; try again, or {RESTART}"
            ),
            Self::NoMemoryFile(error) => {
                write!(
                    out,
                    "it cannot make a file in memory for the library: {error}; if it has no descriptor left, raise its limit with prlimit"
                )
            }
            Self::NotLoaded => write!(
                out,
                "its loader refused the library: a security module or vm.memfd_noexec forbids code from memory, or it has no static TLS left; {RESTART}"
            ),
            Self::NoAnswer => write!(
                out,
                "the thread that loads the library is waiting for a lock, and will go on by itself; try again"
            ),
            Self::NoSession => write!(
                out,
                "it cannot map the System V memory that it would share with us; raise its address-space limit with prlimit"
            ),
            Self::ThreadsDidNotStop => write!(out, "its threads could not all be stopped at once; try again"),
            Self::Failed(what, error) => write!(out, "cannot {what}: {error}"),
        }
    }
}
