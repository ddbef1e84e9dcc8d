//! Facts about this process. An id that a sandbox will not tell is zero.

use crate::syscall;
use crate::syscall::call_for_program;

pub fn id() -> u32 {
    // SAFETY: takes no arguments.
    unsafe { syscall!(SYS_getpid) }.unwrap_or(0) as u32
}

pub fn parent_id() -> u32 {
    // SAFETY: takes no arguments.
    unsafe { syscall!(SYS_getppid) }.unwrap_or(0) as u32
}

pub fn thread_id() -> u32 {
    // SAFETY: takes no arguments.
    unsafe { syscall!(SYS_gettid) }.unwrap_or(0) as u32
}

pub fn effective_user() -> u32 {
    // SAFETY: takes no arguments.
    unsafe { syscall!(SYS_geteuid) }.unwrap_or(0) as u32
}

pub fn usable_cpus() -> usize {
    let mut mask = [0u64; 16];
    // SAFETY: the kernel writes at most the size given.
    let _ = unsafe { syscall!(SYS_sched_getaffinity, 0, size_of_val(&mask), mask.as_mut_ptr()) };
    mask.iter().map(|word| word.count_ones() as usize).sum::<usize>().max(1)
}

pub fn limit(resource: u32) -> Option<libc::rlimit> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: the kernel writes one `rlimit`.
    unsafe { syscall!(SYS_prlimit64, 0, resource, 0, &raw mut limit) }.ok().map(|_| limit)
}

/// Runs `work` with the limit on open files raised a little, if the hard limit leaves room.
pub fn with_spare_descriptors<T>(work: impl FnOnce() -> T) -> Option<T> {
    const SPARE: u64 = 8;
    // SAFETY: the kernel reads one `rlimit`.
    let set = |new: &libc::rlimit| unsafe { syscall!(SYS_prlimit64, 0, libc::RLIMIT_NOFILE, &raw const *new, 0) };
    let old = limit(libc::RLIMIT_NOFILE).filter(|old| old.rlim_cur < old.rlim_max)?;
    set(&libc::rlimit { rlim_cur: old.rlim_max.min(old.rlim_cur + SPARE), ..old }).ok()?;
    let result = work();
    let _ = set(&old);
    Some(result)
}

pub fn system_information() -> Option<libc::sysinfo> {
    // SAFETY: `sysinfo` is plain integers, and the kernel writes exactly one.
    unsafe {
        let mut information: libc::sysinfo = core::mem::zeroed();
        syscall!(SYS_sysinfo, &raw mut information).ok().map(|_| information)
    }
}

/// Whether the process runs under any seccomp filter.
pub fn is_filtered() -> bool {
    // SAFETY: this request only returns a number.
    unsafe { syscall!(SYS_prctl, libc::PR_GET_SECCOMP) != Ok(0) }
}

pub fn exit(status: i32) -> ! {
    loop {
        // SAFETY: ends the process.
        let _ = unsafe { call_for_program(libc::SYS_exit_group, [status as usize, 0, 0, 0, 0, 0]) };
    }
}

/// Runs `child` in a new process that shares this one's memory, and waits until that process has ended. It sends no
/// SIGCHLD and the program's `wait` cannot see it. Block signals first: handlers would run in the child too.
///
/// # Safety
/// `child` ends by exiting or by `execve`, and leaves shared memory as the parent can use it.
pub unsafe fn run_unseen(mut child: &mut dyn FnMut()) -> crate::Result<()> {
    extern "C" fn enter(child: &mut &mut dyn FnMut()) -> ! {
        child();
        exit(0)
    }
    let flags = (libc::CLONE_VM | libc::CLONE_VFORK) as usize;
    if !crate::seccomp::allows(libc::SYS_clone, &[flags, 0, 0, 0, 0, 0]) {
        return Err(crate::seccomp::FORBIDDEN);
    }
    // SAFETY: CLONE_VFORK suspends the parent.
    let result = unsafe { heapwarden_arch::system_call::clone_below(flags, enter, &mut child) };
    if result < 0 {
        return Err(crate::Errno(-result as i32));
    }
    // SAFETY: no status is asked for.
    let _ = unsafe { syscall!(SYS_wait4, result, 0, libc::__WALL, 0) };
    Ok(())
}

/// Copies the process without running fork handlers. Returns zero in the copy, which sends no SIGCHLD when it ends and
/// which only a wait with `__WALL` or `__WCLONE` can see.
///
/// # Safety
/// The copy has one thread and must not rely on libc's locks or cached ids.
pub unsafe fn fork_unseen() -> crate::Result<usize> {
    // SAFETY: passed on to the caller.
    unsafe { syscall!(SYS_clone, 0) }
}

/// Closes every descriptor, in a process that is ours alone.
///
/// # Safety
/// Nothing in the process uses a descriptor afterwards.
pub unsafe fn close_all() {
    // SAFETY: passed on to the caller.
    unsafe {
        if syscall!(SYS_close_range, 0, u32::MAX, 0).is_err() {
            let open_files = limit(libc::RLIMIT_NOFILE).map_or(1024, |limit| limit.rlim_cur.min(1 << 20));
            for descriptor in 0..open_files {
                let _ = syscall!(SYS_close, descriptor);
            }
        }
    }
}
