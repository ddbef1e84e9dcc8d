//! Our own exported functions. Their code is not followed, so what they use and fill is known by their names.
//!
//! One that jumps on to the C library's function needs no row: its arguments are set aside, and come back at the jump.

use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use heapwarden_translator::asm::{RCX, RDI, RDX, RSI, Reg};
use libc::*;

use crate::syscalls;

const ARGUMENTS: [Reg; 6] = [RDI, RSI, RDX, RCX, 8, 9];

#[derive(Clone, Copy)]
pub struct Entry {
    /// Where a report says that the function is.
    pub pc: u64,
    /// The registers that it is sure to act on.
    pub arguments: &'static [Reg],
    /// The size of the structure that it returns through its hidden first argument.
    pub result: u64,
    /// The system call that gets the arguments, in the same order.
    pub call: Option<c_long>,
    /// What it copies for the kernel from the structure in its second argument, unless that is null.
    pub copied: &'static [Range<u64>],
}

impl Entry {
    pub const fn using(pc: u64, arguments: &'static [Reg]) -> Self {
        Self { pc, arguments, result: 0, call: None, copied: &[] }
    }

    /// Whether there is work even when every register is initialised.
    pub fn touches_memory(&self) -> bool {
        self.result != 0 || !self.copied.is_empty()
    }

    /// The arguments that a call with these registers acts on.
    pub fn used(&self, general: &[u64; 16]) -> &'static [Reg] {
        let [second, third] = [RSI, RDX].map(|register| general[register as usize]);
        match self.call.map(|number| syscalls::optional_arguments(number, second, third)) {
            Some(more) => &ARGUMENTS[..self.arguments.len() + more],
            None => self.arguments,
        }
    }

    /// How a report says that they were used.
    pub fn detail(&self) -> &'static str {
        self.call.map_or("branch", |number| syscalls::signature(number).0)
    }
}

const fn uses(count: usize) -> Entry {
    Entry::using(0, ARGUMENTS.split_at(count).0)
}

const fn passes(count: usize, number: c_long) -> Entry {
    Entry { call: Some(number), ..uses(count) }
}

const fn returns<T>() -> Entry {
    Entry { result: size_of::<T>() as u64, ..uses(0) }
}

/// The handler, the kernel's part of the mask, and the flags.
const ACTION: &[Range<u64>] = &[0..16, 136..140];
#[expect(clippy::single_range_in_vec_init)]
const MASK: &[Range<u64>] = &[0..8];

const FUNCTIONS: &[(&str, Entry)] = &[
    ("malloc free valloc pvalloc malloc_usable_size _Znwm _Znam _ZdlPv _ZdaPv exit _exit _Exit", uses(1)),
    ("calloc realloc memalign aligned_alloc _ZnwmSt11align_val_t _ZnamSt11align_val_t _ZdlPvm _ZdaPvm", uses(2)),
    ("reallocarray posix_memalign", uses(3)),
    ("mallinfo", returns::<mallinfo>()),
    ("mallinfo2", returns::<mallinfo2>()),
    ("mkstemp mkstemp64 opendir sbrk system pthread_cancel execl execle execlp", uses(1)),
    ("mkostemp mkostemp64 fopen fopen64 popen daemon execv execvp __open_2 __open64_2", uses(2)),
    ("pthread_create clone execvpe fexecve wordexp __openat_2 __openat64_2", uses(3)),
    ("posix_spawn posix_spawnp", uses(6)),
    ("open open64", passes(2, SYS_open)),
    ("openat openat64", passes(3, SYS_openat)),
    ("creat creat64", passes(2, SYS_creat)),
    ("memfd_create", passes(2, SYS_memfd_create)),
    ("socket", passes(3, SYS_socket)),
    ("socketpair", passes(4, SYS_socketpair)),
    ("accept", passes(2, SYS_accept)),
    ("accept4", passes(2, SYS_accept4)),
    ("dup", passes(1, SYS_dup)),
    ("dup2", passes(2, SYS_dup2)),
    ("dup3", passes(3, SYS_dup3)),
    ("fcntl fcntl64", passes(2, SYS_fcntl)),
    ("eventfd", passes(2, SYS_eventfd2)),
    ("epoll_create", passes(1, SYS_epoll_create)),
    ("epoll_create1", passes(1, SYS_epoll_create1)),
    ("timerfd_create", passes(2, SYS_timerfd_create)),
    ("signalfd", passes(3, SYS_signalfd4)),
    ("inotify_init1", passes(1, SYS_inotify_init1)),
    ("pipe", passes(1, SYS_pipe)),
    ("pipe2", passes(2, SYS_pipe2)),
    ("mmap mmap64", passes(4, SYS_mmap)),
    ("mremap", passes(4, SYS_mremap)),
    ("brk", passes(1, SYS_brk)),
    ("madvise", passes(3, SYS_madvise)),
    ("mprotect", passes(3, SYS_mprotect)),
    ("mlock", passes(2, SYS_mlock)),
    ("mlock2", passes(3, SYS_mlock2)),
    ("mlockall", passes(1, SYS_mlockall)),
    ("prctl", passes(1, SYS_prctl)),
    ("execve", passes(3, SYS_execve)),
    ("execveat", passes(5, SYS_execveat)),
    ("signal bsd_signal ssignal sysv_signal __sysv_signal sigset", passes(2, SYS_rt_sigaction)),
    ("sigaction __sigaction", Entry { copied: ACTION, ..passes(3, SYS_rt_sigaction) }),
    ("sigprocmask pthread_sigmask", Entry { copied: MASK, ..passes(3, SYS_rt_sigprocmask) }),
    ("sigaltstack", passes(2, SYS_sigaltstack)),
];

const MOST_NAMES: usize = 128;

/// The address of each name, in the table's order.
pub struct Entries([AtomicU64; MOST_NAMES]);

fn names() -> impl Iterator<Item = (&'static str, &'static Entry)> {
    FUNCTIONS.iter().flat_map(|(names, entry)| names.split(' ').map(move |name| (name, entry)))
}

impl Entries {
    pub fn locate() -> Self {
        let entries = Self([const { AtomicU64::new(0) }; MOST_NAMES]);
        let mut wanted: [&str; MOST_NAMES] = [""; _];
        wanted.iter_mut().zip(names()).for_each(|(place, (name, _))| *place = name);
        crate::modules::for_each_own_export(|name, address| {
            if let Some(index) = wanted.iter().position(|wanted| wanted.as_bytes() == name) {
                entries.0[index].store(address, Relaxed);
            }
        });
        entries
    }

    /// Functions with the same code share an address, and the first in the table asks for least.
    pub fn at(&self, pc: u64) -> Option<Entry> {
        let (_, &entry) = names().nth(self.0.iter().position(|address| address.load(Relaxed) == pc)?)?;
        Some(Entry { pc, ..entry })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_name_has_a_place_and_every_call_a_description() {
        assert!(names().count() <= MOST_NAMES);
        assert!(names().all(|(_, entry)| entry.detail() != "system call"));
    }
}
