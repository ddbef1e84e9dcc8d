//! What each system call does to memory. A null pointer is always allowed.

/// Numbers are those of arguments, counted from zero, unless they are said to be sizes.
#[derive(Clone, Copy)]
pub enum Operand {
    /// A pointer and a length; every byte is used.
    Input(u8, u8),
    /// A pointer and a length, with padding that nobody reads.
    Structure(u8, u8),
    /// A pointer, a count and the size of an element; the result says how many were written.
    Output(u8, u8, u8),
    /// A pointer and a size.
    Reads(u8, u16),
    Fills(u8, u16),
    /// Written only when the call is interrupted.
    MayFill(u8, u16),
    Path(u8),
    /// A list like `argv`.
    Strings(u8),
    /// A buffer, and a pointer to its length, which the kernel updates.
    Sized(u8, u8),
    /// May point to something that the kernel writes.
    Opaque(u8),
    /// `iovec`s, and whether they are written.
    Vectors(bool),
    Messages(bool),
    Poll,
    Select,
    Futex,
    Ioctl,
    Clone,
    SignalStack,
    Remaps,
    /// The control blocks of `io_submit`.
    Submissions,
    /// From here on the kernel writes memory outside system calls.
    Asynchronous,
}

/// `arguments` is how many of them the kernel uses in every case.
pub struct Model {
    pub description: &'static str,
    pub arguments: usize,
    pub operands: &'static [Operand],
}

/// The C library's headers lack it.
#[expect(non_upper_case_globals)]
const SYS_io_pgetevents: libc::c_long = 333;

/// "system call read", from `SYS_read`.
macro_rules! description {
    ($name:ident) => {{
        const PADDED: &str = concat!("system c", stringify!($name));
        const BYTES: [u8; PADDED.len()] = {
            let mut bytes = *PADDED.as_bytes().first_chunk().unwrap();
            (bytes[8], bytes[9], bytes[10], bytes[11]) = (b'a', b'l', b'l', b' ');
            bytes
        };
        const { if let Ok(text) = str::from_utf8(&BYTES) { text } else { "" } }
    }};
}

macro_rules! models {
    ($($name:ident $arguments:literal [$($operand:expr),*])*) => {
        #[allow(non_upper_case_globals)]
        pub fn model(number: libc::c_long) -> Option<Model> {
            use Operand::*;
            use libc::*;
            let (description, arguments, operands): (_, _, &[Operand]) = match number {
                $($name => (description!($name), $arguments, &[$($operand),*]),)*
                _ => return None,
            };
            Some(Model { description, arguments, operands })
        }
    };
}

models! {
    SYS_read 3 [Output(1, 2, 1)]
    SYS_write 3 [Input(1, 2)]
    SYS_open 2 [Path(0)]
    SYS_close 1 []
    SYS_stat 2 [Path(0), Fills(1, 144)]
    SYS_fstat 2 [Fills(1, 144)]
    SYS_lstat 2 [Path(0), Fills(1, 144)]
    SYS_poll 3 [Poll]
    SYS_lseek 3 []
    SYS_mmap 4 [Remaps]
    SYS_mprotect 3 []
    SYS_munmap 2 []
    SYS_brk 1 []
    SYS_rt_sigaction 1 [Fills(2, 32)]
    SYS_rt_sigprocmask 1 [Reads(1, 8), Fills(2, 8)]
    SYS_rt_sigreturn 0 []
    SYS_ioctl 2 [Ioctl]
    SYS_pread64 4 [Output(1, 2, 1)]
    SYS_pwrite64 4 [Input(1, 2)]
    SYS_readv 3 [Vectors(true)]
    SYS_writev 3 [Vectors(false)]
    SYS_access 2 [Path(0)]
    SYS_pipe 1 [Fills(0, 8)]
    SYS_select 1 [Select]
    SYS_sched_yield 0 []
    SYS_mremap 3 []
    SYS_msync 3 []
    SYS_mincore 3 [Opaque(2)]
    SYS_madvise 3 [Remaps]
    SYS_shmget 3 []
    SYS_shmat 3 []
    SYS_dup 1 []
    SYS_dup2 2 []
    SYS_pause 0 []
    SYS_nanosleep 1 [Reads(0, 16), MayFill(1, 16)]
    SYS_getitimer 2 [Fills(1, 32)]
    SYS_alarm 1 []
    SYS_setitimer 2 [Reads(1, 32), Fills(2, 32)]
    SYS_getpid 0 []
    SYS_sendfile 4 [Fills(2, 8)]
    SYS_socket 3 []
    SYS_connect 3 [Structure(1, 2)]
    SYS_accept 1 [Sized(1, 2)]
    SYS_sendto 4 [Input(1, 2), Structure(4, 5)]
    SYS_recvfrom 4 [Output(1, 2, 1), Sized(4, 5)]
    SYS_sendmsg 3 [Messages(false)]
    SYS_recvmsg 3 [Messages(true)]
    SYS_shutdown 2 []
    SYS_bind 3 [Structure(1, 2)]
    SYS_listen 2 []
    SYS_getsockname 3 [Sized(1, 2)]
    SYS_getpeername 3 [Sized(1, 2)]
    SYS_socketpair 4 [Fills(3, 8)]
    SYS_setsockopt 3 [Structure(3, 4)]
    SYS_getsockopt 3 [Sized(3, 4)]
    SYS_clone 1 [Clone]
    SYS_fork 0 []
    SYS_vfork 0 []
    SYS_execve 3 [Path(0), Strings(1), Strings(2)]
    SYS_exit 1 []
    SYS_wait4 3 [Fills(1, 4), Fills(3, 144)]
    SYS_kill 2 []
    SYS_uname 1 [Fills(0, 390)]
    SYS_semget 3 []
    SYS_shmdt 1 []
    SYS_msgget 2 []
    SYS_fcntl 2 [Opaque(2)]
    SYS_flock 2 []
    SYS_fsync 1 []
    SYS_fdatasync 1 []
    SYS_truncate 2 [Path(0)]
    SYS_ftruncate 2 []
    SYS_getdents 3 [Output(1, 2, 1)]
    SYS_getcwd 2 [Output(0, 1, 1)]
    SYS_chdir 1 [Path(0)]
    SYS_fchdir 1 []
    SYS_rename 2 [Path(0), Path(1)]
    SYS_mkdir 2 [Path(0)]
    SYS_rmdir 1 [Path(0)]
    SYS_creat 2 [Path(0)]
    SYS_link 2 [Path(0), Path(1)]
    SYS_unlink 1 [Path(0)]
    SYS_symlink 2 [Path(0), Path(1)]
    SYS_readlink 3 [Path(0), Output(1, 2, 1)]
    SYS_chmod 2 [Path(0)]
    SYS_fchmod 2 []
    SYS_chown 3 [Path(0)]
    SYS_fchown 3 []
    SYS_lchown 3 [Path(0)]
    SYS_umask 1 []
    SYS_gettimeofday 0 [Fills(0, 16), Fills(1, 8)]
    SYS_getrlimit 2 [Fills(1, 16)]
    SYS_getrusage 2 [Fills(1, 144)]
    SYS_sysinfo 1 [Fills(0, 112)]
    SYS_times 0 [Fills(0, 32)]
    SYS_getuid 0 []
    SYS_getgid 0 []
    SYS_setuid 1 []
    SYS_setgid 1 []
    SYS_geteuid 0 []
    SYS_getegid 0 []
    SYS_setpgid 2 []
    SYS_getppid 0 []
    SYS_getpgrp 0 []
    SYS_setsid 0 []
    SYS_setreuid 2 []
    SYS_setregid 2 []
    SYS_getgroups 1 [Output(1, 0, 4)]
    SYS_setgroups 1 []
    SYS_setresuid 3 []
    SYS_getresuid 3 [Fills(0, 4), Fills(1, 4), Fills(2, 4)]
    SYS_setresgid 3 []
    SYS_getresgid 3 [Fills(0, 4), Fills(1, 4), Fills(2, 4)]
    SYS_getpgid 1 []
    SYS_setfsuid 1 []
    SYS_setfsgid 1 []
    SYS_getsid 1 []
    SYS_capget 2 [Opaque(0), Opaque(1)]
    SYS_rt_sigpending 1 [Fills(0, 8)]
    SYS_rt_sigtimedwait 1 [Reads(0, 8), Fills(1, 128), Reads(2, 16)]
    SYS_rt_sigsuspend 1 [Reads(0, 8)]
    SYS_sigaltstack 0 [SignalStack, Fills(1, 24)]
    SYS_utime 1 [Path(0), Reads(1, 16)]
    SYS_mknod 2 [Path(0)]
    SYS_personality 1 []
    SYS_statfs 2 [Path(0), Fills(1, 120)]
    SYS_fstatfs 2 [Fills(1, 120)]
    SYS_getpriority 2 []
    SYS_setpriority 3 []
    SYS_sched_setparam 2 [Reads(1, 4)]
    SYS_sched_getparam 2 [Fills(1, 4)]
    SYS_sched_setscheduler 3 [Reads(2, 4)]
    SYS_sched_getscheduler 1 []
    SYS_sched_get_priority_max 1 []
    SYS_sched_get_priority_min 1 []
    SYS_mlock 2 []
    SYS_munlock 2 []
    SYS_mlockall 1 []
    SYS_munlockall 0 []
    SYS_prctl 1 [Opaque(1)]
    SYS_arch_prctl 1 [Opaque(1)]
    SYS_setrlimit 2 [Reads(1, 16)]
    SYS_chroot 1 [Path(0)]
    SYS_sync 0 []
    SYS_gettid 0 []
    SYS_readahead 3 []
    SYS_setxattr 5 [Path(0), Path(1), Input(2, 3)]
    SYS_lsetxattr 5 [Path(0), Path(1), Input(2, 3)]
    SYS_fsetxattr 5 [Path(1), Input(2, 3)]
    SYS_getxattr 4 [Path(0), Path(1), Output(2, 3, 1)]
    SYS_lgetxattr 4 [Path(0), Path(1), Output(2, 3, 1)]
    SYS_fgetxattr 4 [Path(1), Output(2, 3, 1)]
    SYS_listxattr 3 [Path(0), Output(1, 2, 1)]
    SYS_llistxattr 3 [Path(0), Output(1, 2, 1)]
    SYS_flistxattr 3 [Output(1, 2, 1)]
    SYS_removexattr 2 [Path(0), Path(1)]
    SYS_lremovexattr 2 [Path(0), Path(1)]
    SYS_fremovexattr 2 [Path(1)]
    SYS_tkill 2 []
    SYS_time 0 [Fills(0, 8)]
    SYS_futex 2 [Futex]
    SYS_sched_setaffinity 3 [Structure(2, 1)]
    SYS_sched_getaffinity 3 [Output(2, 1, 1)]
    SYS_io_setup 2 [Fills(1, 8)]
    SYS_io_destroy 1 []
    SYS_io_getevents 4 [Output(3, 2, 32), Reads(4, 16)]
    SYS_io_submit 3 [Submissions]
    SYS_io_cancel 2 [Reads(1, 12), Opaque(2)]
    SYS_epoll_create 1 []
    SYS_getdents64 3 [Output(1, 2, 1)]
    SYS_set_tid_address 0 []
    SYS_fadvise64 4 []
    SYS_timer_create 1 [Fills(2, 4)]
    SYS_timer_settime 3 [Reads(2, 32), Fills(3, 32)]
    SYS_timer_gettime 2 [Fills(1, 32)]
    SYS_timer_getoverrun 1 []
    SYS_timer_delete 1 []
    SYS_clock_gettime 2 [Fills(1, 16)]
    SYS_clock_getres 1 [Fills(1, 16)]
    SYS_clock_nanosleep 3 [Reads(2, 16), MayFill(3, 16)]
    SYS_exit_group 1 []
    SYS_epoll_wait 4 [Output(1, 2, 12)]
    SYS_epoll_ctl 3 []
    SYS_tgkill 3 []
    SYS_utimes 1 [Path(0), Reads(1, 32)]
    SYS_waitid 2 [Fills(2, 128), Fills(4, 144)]
    SYS_ioprio_set 3 []
    SYS_ioprio_get 2 []
    SYS_inotify_init 0 []
    SYS_inotify_add_watch 3 [Path(1)]
    SYS_inotify_rm_watch 2 []
    SYS_openat 3 [Path(1)]
    SYS_mkdirat 3 [Path(1)]
    SYS_mknodat 3 [Path(1)]
    SYS_fchownat 4 [Path(1)]
    SYS_newfstatat 4 [Path(1), Fills(2, 144)]
    SYS_unlinkat 3 [Path(1)]
    SYS_renameat 4 [Path(1), Path(3)]
    SYS_linkat 4 [Path(1), Path(3)]
    SYS_symlinkat 3 [Path(0), Path(2)]
    SYS_readlinkat 4 [Path(1), Output(2, 3, 1)]
    SYS_fchmodat 3 [Path(1)]
    SYS_faccessat 3 [Path(1)]
    SYS_pselect6 1 [Select]
    SYS_ppoll 2 [Poll]
    SYS_unshare 1 []
    SYS_set_robust_list 0 []
    SYS_splice 1 [Fills(1, 8), Fills(3, 8)]
    SYS_tee 4 []
    SYS_sync_file_range 4 []
    SYS_utimensat 1 [Path(1)]
    SYS_epoll_pwait 4 [Output(1, 2, 12)]
    SYS_timerfd_create 2 []
    SYS_fallocate 4 []
    SYS_timerfd_settime 3 [Reads(2, 32), Fills(3, 32)]
    SYS_timerfd_gettime 2 [Fills(1, 32)]
    SYS_accept4 1 [Sized(1, 2)]
    SYS_signalfd4 4 [Reads(1, 8)]
    SYS_eventfd2 2 []
    SYS_epoll_create1 1 []
    SYS_dup3 3 []
    SYS_pipe2 2 [Fills(0, 8)]
    SYS_inotify_init1 1 []
    SYS_preadv 4 [Vectors(true)]
    SYS_pwritev 4 [Vectors(false)]
    SYS_recvmmsg 4 [Messages(true)]
    SYS_prlimit64 2 [Reads(2, 16), Fills(3, 16)]
    SYS_syncfs 1 []
    SYS_sendmmsg 4 [Messages(false)]
    SYS_setns 2 []
    SYS_getcpu 0 [Fills(0, 4), Fills(1, 4)]
    SYS_process_vm_readv 3 [Vectors(true)]
    SYS_renameat2 4 [Path(1), Path(3)]
    SYS_getrandom 3 [Output(0, 1, 1)]
    SYS_memfd_create 2 [Path(0)]
    SYS_execveat 4 [Path(1), Strings(2), Strings(3)]
    SYS_membarrier 1 []
    SYS_copy_file_range 1 [Fills(1, 8), Fills(3, 8)]
    SYS_preadv2 4 [Vectors(true)]
    SYS_pwritev2 4 [Vectors(false)]
    SYS_pkey_mprotect 4 []
    SYS_pkey_alloc 2 []
    SYS_pkey_free 1 []
    SYS_statx 4 [Path(1), Fills(4, 256)]
    SYS_io_pgetevents 4 [Output(3, 2, 32), Reads(4, 16), Reads(5, 16)]
    SYS_rseq 0 []
    SYS_pidfd_send_signal 2 []
    SYS_io_uring_setup 1 [Asynchronous]
    SYS_io_uring_enter 4 [Asynchronous]
    SYS_pidfd_open 2 []
    SYS_clone3 0 []
    SYS_close_range 3 []
    SYS_openat2 4 [Path(1), Structure(2, 3)]
    SYS_faccessat2 4 [Path(1)]
    SYS_epoll_pwait2 3 [Output(1, 2, 12)]
    SYS_fchmodat2 4 [Path(1)]
}
