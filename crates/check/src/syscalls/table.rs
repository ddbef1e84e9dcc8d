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
    /// From here on the kernel writes memory outside system calls.
    Asynchronous,
}

/// `arguments` is how many of them the kernel uses in every case.
pub struct Model {
    pub description: &'static str,
    pub arguments: usize,
    pub operands: &'static [Operand],
}

macro_rules! models {
    ($($number:literal $name:ident $arguments:literal [$($operand:expr),*])*) => {
        pub fn model(number: u64) -> Option<Model> {
            use Operand::*;
            let (description, arguments, operands): (_, _, &[Operand]) = match number {
                $($number => (concat!("system call ", stringify!($name)), $arguments, &[$($operand),*]),)*
                _ => return None,
            };
            Some(Model { description, arguments, operands })
        }
    };
}

models! {
    0 read 3 [Output(1, 2, 1)]
    1 write 3 [Input(1, 2)]
    2 open 2 [Path(0)]
    3 close 1 []
    4 stat 2 [Path(0), Fills(1, 144)]
    5 fstat 2 [Fills(1, 144)]
    6 lstat 2 [Path(0), Fills(1, 144)]
    7 poll 3 [Poll]
    8 lseek 3 []
    9 mmap 4 [Remaps]
    10 mprotect 3 []
    11 munmap 2 []
    12 brk 1 []
    13 rt_sigaction 1 [Fills(2, 32)]
    14 rt_sigprocmask 1 [Reads(1, 8), Fills(2, 8)]
    15 rt_sigreturn 0 []
    16 ioctl 2 [Ioctl]
    17 pread64 4 [Output(1, 2, 1)]
    18 pwrite64 4 [Input(1, 2)]
    19 readv 3 [Vectors(true)]
    20 writev 3 [Vectors(false)]
    21 access 2 [Path(0)]
    22 pipe 1 [Fills(0, 8)]
    23 select 1 [Select]
    24 sched_yield 0 []
    25 mremap 3 []
    26 msync 3 []
    27 mincore 3 [Opaque(2)]
    28 madvise 3 [Remaps]
    32 dup 1 []
    33 dup2 2 []
    34 pause 0 []
    35 nanosleep 1 [Reads(0, 16), MayFill(1, 16)]
    36 getitimer 2 [Fills(1, 32)]
    37 alarm 1 []
    38 setitimer 2 [Reads(1, 32), Fills(2, 32)]
    39 getpid 0 []
    40 sendfile 4 [Fills(2, 8)]
    41 socket 3 []
    42 connect 3 [Structure(1, 2)]
    43 accept 1 [Sized(1, 2)]
    44 sendto 4 [Input(1, 2), Structure(4, 5)]
    45 recvfrom 4 [Output(1, 2, 1), Sized(4, 5)]
    46 sendmsg 3 [Messages(false)]
    47 recvmsg 3 [Messages(true)]
    48 shutdown 2 []
    49 bind 3 [Structure(1, 2)]
    50 listen 2 []
    51 getsockname 3 [Sized(1, 2)]
    52 getpeername 3 [Sized(1, 2)]
    53 socketpair 4 [Fills(3, 8)]
    54 setsockopt 3 [Structure(3, 4)]
    55 getsockopt 3 [Sized(3, 4)]
    56 clone 1 [Clone]
    57 fork 0 []
    58 vfork 0 []
    59 execve 3 [Path(0), Strings(1), Strings(2)]
    60 exit 1 []
    61 wait4 3 [Fills(1, 4), Fills(3, 144)]
    62 kill 2 []
    63 uname 1 [Fills(0, 390)]
    72 fcntl 2 [Opaque(2)]
    73 flock 2 []
    74 fsync 1 []
    75 fdatasync 1 []
    76 truncate 2 [Path(0)]
    77 ftruncate 2 []
    78 getdents 3 [Output(1, 2, 1)]
    79 getcwd 2 [Output(0, 1, 1)]
    80 chdir 1 [Path(0)]
    81 fchdir 1 []
    82 rename 2 [Path(0), Path(1)]
    83 mkdir 2 [Path(0)]
    84 rmdir 1 [Path(0)]
    85 creat 2 [Path(0)]
    86 link 2 [Path(0), Path(1)]
    87 unlink 1 [Path(0)]
    88 symlink 2 [Path(0), Path(1)]
    89 readlink 3 [Path(0), Output(1, 2, 1)]
    90 chmod 2 [Path(0)]
    91 fchmod 2 []
    92 chown 3 [Path(0)]
    93 fchown 3 []
    94 lchown 3 [Path(0)]
    95 umask 1 []
    96 gettimeofday 0 [Fills(0, 16), Fills(1, 8)]
    97 getrlimit 2 [Fills(1, 16)]
    98 getrusage 2 [Fills(1, 144)]
    99 sysinfo 1 [Fills(0, 112)]
    100 times 0 [Fills(0, 32)]
    102 getuid 0 []
    104 getgid 0 []
    105 setuid 1 []
    106 setgid 1 []
    107 geteuid 0 []
    108 getegid 0 []
    109 setpgid 2 []
    110 getppid 0 []
    111 getpgrp 0 []
    112 setsid 0 []
    113 setreuid 2 []
    114 setregid 2 []
    115 getgroups 1 [Output(1, 0, 4)]
    116 setgroups 1 []
    117 setresuid 3 []
    118 getresuid 3 [Fills(0, 4), Fills(1, 4), Fills(2, 4)]
    119 setresgid 3 []
    120 getresgid 3 [Fills(0, 4), Fills(1, 4), Fills(2, 4)]
    121 getpgid 1 []
    124 getsid 1 []
    125 capget 2 [Opaque(0), Opaque(1)]
    127 rt_sigpending 1 [Fills(0, 8)]
    128 rt_sigtimedwait 1 [Reads(0, 8), Fills(1, 128), Reads(2, 16)]
    130 rt_sigsuspend 1 [Reads(0, 8)]
    131 sigaltstack 0 [SignalStack, Fills(1, 24)]
    137 statfs 2 [Path(0), Fills(1, 120)]
    138 fstatfs 2 [Fills(1, 120)]
    140 getpriority 2 []
    141 setpriority 3 []
    143 sched_getparam 2 [Fills(1, 4)]
    145 sched_getscheduler 1 []
    146 sched_get_priority_max 1 []
    147 sched_get_priority_min 1 []
    149 mlock 2 []
    150 munlock 2 []
    151 mlockall 1 []
    157 prctl 1 [Opaque(1)]
    158 arch_prctl 1 [Opaque(1)]
    160 setrlimit 2 [Reads(1, 16)]
    161 chroot 1 [Path(0)]
    186 gettid 0 []
    191 getxattr 4 [Path(0), Path(1), Output(2, 3, 1)]
    192 lgetxattr 4 [Path(0), Path(1), Output(2, 3, 1)]
    193 fgetxattr 4 [Path(1), Output(2, 3, 1)]
    194 listxattr 3 [Path(0), Output(1, 2, 1)]
    195 llistxattr 3 [Path(0), Output(1, 2, 1)]
    196 flistxattr 3 [Output(1, 2, 1)]
    201 time 0 [Fills(0, 8)]
    202 futex 2 [Futex]
    203 sched_setaffinity 3 [Structure(2, 1)]
    204 sched_getaffinity 3 [Output(2, 1, 1)]
    206 io_setup 1 [Asynchronous]
    213 epoll_create 1 []
    217 getdents64 3 [Output(1, 2, 1)]
    218 set_tid_address 0 []
    221 fadvise64 4 []
    228 clock_gettime 2 [Fills(1, 16)]
    229 clock_getres 1 [Fills(1, 16)]
    230 clock_nanosleep 3 [Reads(2, 16), MayFill(3, 16)]
    231 exit_group 1 []
    232 epoll_wait 4 [Output(1, 2, 12)]
    233 epoll_ctl 3 []
    234 tgkill 3 []
    247 waitid 2 [Fills(2, 128), Fills(4, 144)]
    257 openat 3 [Path(1)]
    258 mkdirat 3 [Path(1)]
    260 fchownat 4 [Path(1)]
    262 newfstatat 4 [Path(1), Fills(2, 144)]
    263 unlinkat 3 [Path(1)]
    264 renameat 4 [Path(1), Path(3)]
    265 linkat 4 [Path(1), Path(3)]
    266 symlinkat 3 [Path(0), Path(2)]
    267 readlinkat 4 [Path(1), Output(2, 3, 1)]
    268 fchmodat 3 [Path(1)]
    269 faccessat 3 [Path(1)]
    270 pselect6 1 [Select]
    271 ppoll 2 [Poll]
    272 unshare 1 []
    273 set_robust_list 0 []
    275 splice 1 [Fills(1, 8), Fills(3, 8)]
    280 utimensat 1 [Path(1)]
    281 epoll_pwait 4 [Output(1, 2, 12)]
    283 timerfd_create 2 []
    285 fallocate 4 []
    286 timerfd_settime 3 [Reads(2, 32), Fills(3, 32)]
    288 accept4 1 [Sized(1, 2)]
    290 eventfd2 2 []
    291 epoll_create1 1 []
    292 dup3 3 []
    293 pipe2 2 [Fills(0, 8)]
    295 preadv 4 [Vectors(true)]
    296 pwritev 4 [Vectors(false)]
    299 recvmmsg 4 [Messages(true)]
    302 prlimit64 2 [Reads(2, 16), Fills(3, 16)]
    307 sendmmsg 4 [Messages(false)]
    309 getcpu 0 [Fills(0, 4), Fills(1, 4)]
    310 process_vm_readv 3 [Vectors(true)]
    316 renameat2 4 [Path(1), Path(3)]
    318 getrandom 3 [Output(0, 1, 1)]
    319 memfd_create 2 [Path(0)]
    322 execveat 4 [Path(1), Strings(2), Strings(3)]
    324 membarrier 1 []
    326 copy_file_range 1 [Fills(1, 8), Fills(3, 8)]
    327 preadv2 4 [Vectors(true)]
    328 pwritev2 4 [Vectors(false)]
    329 pkey_mprotect 4 []
    330 pkey_alloc 2 []
    331 pkey_free 1 []
    332 statx 4 [Path(1), Fills(4, 256)]
    334 rseq 0 []
    425 io_uring_setup 1 [Asynchronous]
    426 io_uring_enter 4 [Asynchronous]
    435 clone3 0 []
    436 close_range 3 []
    439 faccessat2 4 [Path(1)]
    441 epoll_pwait2 3 [Output(1, 2, 12)]
}
