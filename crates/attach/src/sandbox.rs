//! The seccomp filters of another process, which must allow what we have it do.

use std::time::{Duration, Instant};

use heapwarden_sys::seccomp::Filters;

use crate::process::{number, threads};
use crate::refusal::{Refusal, Result};
use crate::tracee::{Stop, Tracee, tracing};

const PATIENCE: Duration = Duration::from_secs(2);
const CODE: usize = (libc::PROT_READ | libc::PROT_EXEC) as usize;
const FIXED_FILE: usize = (libc::MAP_PRIVATE | libc::MAP_FIXED | libc::MAP_DENYWRITE) as usize;

/// What the loader and the runtime's start cannot do without. The runtime asks the filters before any other call.
const NEEDED: [(&str, i64, [usize; 4]); 16] = [
    ("memfd_create", libc::SYS_memfd_create, [1, 1, 0, 0]),
    ("rt_sigreturn", libc::SYS_rt_sigreturn, [0; 4]),
    ("openat", libc::SYS_openat, [libc::AT_FDCWD as u32 as usize, 1, libc::O_CLOEXEC as usize, 0]),
    ("read", libc::SYS_read, [1000, 1, 832, 0]),
    ("pread64", libc::SYS_pread64, [1000, 1, 784, 64]),
    ("fstat", libc::SYS_fstat, [1000, 1, 0, 0]),
    ("newfstatat", libc::SYS_newfstatat, [1000, 1, 1, libc::AT_EMPTY_PATH as usize]),
    ("close", libc::SYS_close, [1000, 0, 0, 0]),
    ("mmap of code", libc::SYS_mmap, [1 << 40, 4096, CODE, FIXED_FILE]),
    ("mmap", libc::SYS_mmap, [0, 4096, 3, (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS) as usize]),
    ("mprotect", libc::SYS_mprotect, [1 << 40, 4096, 3, 0]),
    ("munmap", libc::SYS_munmap, [1 << 40, 4096, 0, 0]),
    ("brk", libc::SYS_brk, [0; 4]),
    ("rt_sigaction", libc::SYS_rt_sigaction, [32, 1, 1, 8]),
    ("shmat", libc::SYS_shmat, [1, 0, 0, 0]),
    ("shmctl", libc::SYS_shmctl, [1, libc::IPC_STAT as usize, 1, 0]),
];

/// The filters of all its threads, as a request has them.
pub fn filters(pid: u32) -> Result<Vec<u64>> {
    let kind = |id: &dyn std::fmt::Display| (number(id, "Seccomp").unwrap_or(0), number(id, "Seccomp_filters"));
    let mut kinds: Vec<_> = threads(pid).into_iter().map(|thread| (kind(&thread), thread)).collect();
    kinds.sort();
    kinds.dedup_by_key(|(kind, _)| *kind);
    let (mut words, known) = (Vec::new(), Box::new(Filters::new()));
    for (theirs, thread) in kinds.into_iter().filter(|((mode, _), _)| *mode != 0) {
        if theirs.0 == libc::SECCOMP_MODE_STRICT {
            return Err(Refusal::FilterForbids("all but four system calls"));
        }
        // In one container we both have its filter, which then keeps us from reading any.
        if theirs == kind(&"self") {
            continue;
        }
        for filter in tracing(|| read(thread))? {
            known.remember(filter.iter().copied());
            words.extend([filter.len() as u64].into_iter().chain(filter));
        }
    }
    let forbidden = NEEDED.iter().find(|&&(_, number, [a, b, c, d])| !known.allows(number, &[a, b, c, d, 0, 0]));
    forbidden.map_or(Ok(words), |(name, ..)| Err(Refusal::FilterForbids(name)))
}

fn read(thread: u32) -> Result<Vec<Vec<u64>>> {
    let mut tracee = Tracee::seize(thread)?.ok_or(Refusal::UnknownFilter)?;
    tracee.interrupt();
    tracee.wait(Instant::now() + PATIENCE).filter(|&stop| stop != Stop::Ended).ok_or(Refusal::ThreadsDidNotStop)?;
    tracee.settle()?;
    let mut filters = Vec::new();
    loop {
        match tracee.filter(filters.len()) {
            Ok(filter) => filters.push(filter),
            Err(error) if error.raw_os_error() == Some(libc::ENOENT) => return Ok(filters),
            Err(_) => return Err(Refusal::UnknownFilter),
        }
    }
}
