//! The calls whose operands depend on a command among their arguments.

use super::language::Operand::{self, *};

type Operands = &'static [Operand];

/// The type, whence, start and length of a `flock`.
const LOCK: Operand = Fields(2, 32, &[0..4, 8..24]);

/// Most requests do not say truly what they touch, so each is listed.
pub fn ioctl([_, request, ..]: [u64; 6]) -> Operands {
    match request as u32 {
        0x5401 | 0x5456 => &[Fills(2, 36)],                      // TCGETS, TIOCGLCKTRMIOS
        0x5402..=0x5404 => &[Fields(2, 36, &[0..16])],           // TCSETS, TCSETSW, TCSETSF
        0x802c_542a => &[Fills(2, 44)],                          // TCGETS2
        0x402c_542b..=0x402c_542d => &[Fields(2, 44, &[0..16])], // TCSETS2, TCSETSW2, TCSETSF2
        0x5405 => &[Fills(2, 18)],                               // TCGETA
        0x5406..=0x5408 => &[Fields(2, 18, &[0..8])],            // TCSETA, TCSETAW, TCSETAF
        0x5413 | 0x5460 => &[Fills(2, 8)],                       // TIOCGWINSZ, FIOQSIZE
        0x5414 => &[Fields(2, 8, &[0..4])],                      // TIOCSWINSZ
        0x5412 => &[Reads(2, 1)],                                // TIOCSTI
        0x541e => &[Fills(2, 72)],                               // TIOCGSERIAL
        0x4b33 => &[Fills(2, 1)],                                // KDGKBTYPE
        // TIOCGPGRP, TIOCOUTQ, TIOCMGET, FIONREAD, TIOCGETD, TIOCGSID, TIOCGPTN, TIOCGDEV, TIOCGPKT, TIOCGPTLCK
        0x540f | 0x5411 | 0x5415 | 0x541b | 0x5424 | 0x5429 | 0x8004_5430 | 0x8004_5432 | 0x8004_5438 | 0x8004_5439 => {
            &[Fills(2, 4)]
        }
        // TIOCSPGRP, TIOCMBIS to TIOCMSET, TIOCPKT, FIONBIO, TIOCSETD, FIOASYNC, TIOCSPTLCK
        0x5410 | 0x5416..=0x5418 | 0x5420 | 0x5421 | 0x5423 | 0x5452 | 0x4004_5431 => &[Reads(2, 4)],
        // TCSBRK to TIOCSCTTY, TIOCCONS, TIOCNOTTY, the other breaks, TIOCGPTPEER, FIONCLEX, FIOCLEX, TIOCSIG
        0x5409..=0x540e | 0x541d | 0x5422 | 0x5425 | 0x5427 | 0x5428 | 0x5441 | 0x5450 | 0x5451 | 0x4004_5436 => &[],

        0x8901 | 0x8902 => &[Reads(2, 4)],                   // FIOSETOWN, SIOCSPGRP
        0x8903..=0x8905 | 0x894b => &[Fills(2, 4)],          // FIOGETOWN, SIOCGPGRP, SIOCATMARK, SIOCOUTQNSD
        0x8906 | 0x8907 => &[Fills(2, 16)],                  // SIOCGSTAMP, SIOCGSTAMPNS
        0x8910 => &[Fields(2, 40, &[16..20]), Fills(2, 40)], // SIOCGIFNAME
        0x8912 => &[Interfaces],                             // SIOCGIFCONF
        // SIOCGIF: FLAGS, ADDR, DSTADDR, BRDADDR, NETMASK, METRIC, MTU, HWADDR, INDEX, TXQLEN, MAP
        0x8913 | 0x8915 | 0x8917 | 0x8919 | 0x891b | 0x891d | 0x8921 | 0x8927 | 0x8933 | 0x8942 | 0x8970 => {
            &[Name(2), Fills(2, 40)]
        }
        // SIOCSIF: FLAGS, ADDR, NETMASK, MTU, HWADDR
        0x8914 | 0x8916 | 0x891c | 0x8922 | 0x8924 => &[Name(2), Fields(2, 40, &[16..18])],

        0x4004_9409 => &[],                                  // FICLONE
        0x4020_940d => &[Reads(2, 32)],                      // FICLONERANGE
        0x2 | 0x8008_6601 | 0x8008_7601 => &[Fills(2, 4)],   // FIGETBSZ, FS_IOC_GETFLAGS, FS_IOC_GETVERSION
        0x4008_6602 => &[Reads(2, 4)],                       // FS_IOC_SETFLAGS
        0x801c_581f => &[Fills(2, 28)],                      // FS_IOC_FSGETXATTR
        0x125e | 0x1268 | 0x1278..=0x127b => &[Fills(2, 4)], // BLKROGET, BLKSSZGET, BLKIOMIN to BLKPBSZGET
        0x1260 | 0x8008_1272 => &[Fills(2, 8)],              // BLKGETSIZE, BLKGETSIZE64
        0x8004_5200 => &[Fills(2, 4)],                       // RNDGETENTCNT
        0x2400..=0x2403 | 0x2405 => &[],                     // PERF_EVENT_IOC: ENABLE to RESET, SET_OUTPUT
        _ => &[Unknown(2)],
    }
}

pub fn fcntl([_, command, ..]: [u64; 6]) -> Operands {
    const F_SETOWN_EX: i32 = 15;
    const F_GETOWN_EX: i32 = 16;
    const F_GETOWNER_UIDS: i32 = 17;
    const F_GET_RW_HINT: i32 = 1035;
    const F_SET_RW_HINT: i32 = 1036;
    match command as i32 {
        libc::F_GETLK | libc::F_OFD_GETLK => &[LOCK, Fills(2, 32)],
        libc::F_SETLK | libc::F_SETLKW => &[LOCK],
        libc::F_OFD_SETLK | libc::F_OFD_SETLKW => &[Fields(2, 32, &[0..4, 8..28])],
        F_SETOWN_EX | F_SET_RW_HINT => &[Reads(2, 8)],
        F_GETOWN_EX | F_GETOWNER_UIDS | F_GET_RW_HINT => &[Fills(2, 8)],
        _ => &[],
    }
}

pub fn prctl([option, ..]: [u64; 6]) -> Operands {
    const PR_GET_AUXV: i32 = 0x4155_5856;
    match option as i32 {
        libc::PR_SET_NAME => &[Name(1)],
        libc::PR_GET_NAME => &[Fills(1, 16)],
        libc::PR_GET_PDEATHSIG | libc::PR_GET_TSC | libc::PR_GET_CHILD_SUBREAPER => &[Fills(1, 4)],
        libc::PR_GET_TID_ADDRESS => &[Fills(1, 8)],
        libc::PR_SET_MM => &[Opaque(2)],
        libc::PR_SCHED_CORE => &[Opaque(4)],
        PR_GET_AUXV => &[Output(1, 2, 1)],
        _ => &[],
    }
}

pub fn arch_prctl([code, ..]: [u64; 6]) -> Operands {
    // ARCH_GET_FS and _GS, the sets of extended states, and ARCH_SHSTK_STATUS.
    if matches!(code as u32, 0x1003 | 0x1004 | 0x1021 | 0x1022 | 0x1024 | 0x5005) { &[Fills(1, 8)] } else { &[] }
}

/// Waking touches nothing, and a mutex may be freed the moment that it is unlocked.
pub fn futex([_, operation, ..]: [u64; 6]) -> Operands {
    match operation as i32 & 0x7f {
        libc::FUTEX_WAIT | libc::FUTEX_WAIT_BITSET | libc::FUTEX_LOCK_PI => &[Reads(0, 4), Reads(3, 16)],
        _ => &[],
    }
}

/// The kernel hands the event's data back without looking at it.
pub fn epoll_ctl([_, operation, ..]: [u64; 6]) -> Operands {
    if operation as i32 == libc::EPOLL_CTL_DEL { &[] } else { &[Fields(3, 12, &[0..4])] }
}

/// The options that are longer than two integers are structures, and may have padding.
pub fn setsockopt([_, level, name, _, length, _]: [u64; 6]) -> Operands {
    let is_timeout =
        level as i32 == libc::SOL_SOCKET && [libc::SO_RCVTIMEO, libc::SO_SNDTIMEO].contains(&(name as i32));
    match length as u32 {
        _ if is_timeout => &[Array(3, 4, 1)],
        1 | 4 => &[Array(3, 4, 1)],
        8 if level as i32 == libc::SOL_SOCKET && name as i32 == libc::SO_LINGER => &[Fields(3, 8, &[0..4])],
        _ => &[Structure(3, 4)],
    }
}

pub fn shmctl([_, command, ..]: [u64; 6]) -> Operands {
    match command as u8 {
        1 => &[Fields(2, 112, &[4..12])], // IPC_SET
        2 | 13 | 15 => &[Fills(2, 112)],  // IPC_STAT, SHM_STAT, SHM_STAT_ANY
        3 => &[Fills(2, 72)],             // IPC_INFO
        14 => &[Fills(2, 48)],            // SHM_INFO
        _ => &[],
    }
}

pub fn semctl([_, _, command, ..]: [u64; 6]) -> Operands {
    match command as u8 {
        1 => &[Fields(3, 104, &[4..12])], // IPC_SET
        2 | 18 | 20 => &[Fills(3, 104)],  // IPC_STAT, SEM_STAT, SEM_STAT_ANY
        3 | 19 => &[Fills(3, 40)],        // IPC_INFO, SEM_INFO
        13 => &[Opaque(3)],               // GETALL
        _ => &[],
    }
}

pub fn msgctl([_, command, ..]: [u64; 6]) -> Operands {
    match command as u8 {
        1 => &[Fields(2, 120, &[4..12, 88..96])], // IPC_SET
        2 | 11 | 13 => &[Fills(2, 120)],          // IPC_STAT, MSG_STAT, MSG_STAT_ANY
        3 | 12 => &[Fills(2, 32)],                // IPC_INFO, MSG_INFO
        _ => &[],
    }
}

pub fn mq_open([_, flags, ..]: [u64; 6]) -> Operands {
    if flags as i32 & libc::O_CREAT != 0 { &[Fields(3, 64, &[8..24])] } else { &[] }
}

pub fn ptrace([request, ..]: [u64; 6]) -> Operands {
    match request as u32 {
        libc::PTRACE_PEEKTEXT..=libc::PTRACE_PEEKUSER | libc::PTRACE_GETEVENTMSG | libc::PTRACE_GETSIGMASK => {
            &[Fills(3, 8)]
        }
        libc::PTRACE_GETREGS => &[Fills(3, 216)],
        libc::PTRACE_SETREGS => &[Reads(3, 216)],
        libc::PTRACE_GETFPREGS => &[Fills(3, 512)],
        libc::PTRACE_SETFPREGS => &[Holds(3, 512)],
        libc::PTRACE_GETSIGINFO => &[Fills(3, 128)],
        libc::PTRACE_SETSIGINFO => &[Holds(3, 128)],
        libc::PTRACE_GETREGSET => &[RegisterSet],
        libc::PTRACE_GET_SYSCALL_INFO | libc::PTRACE_GET_RSEQ_CONFIGURATION => &[Output(3, 2, 1)],
        // PTRACE_PEEKSIGINFO, and the two that read a seccomp filter.
        0x4209 | 0x420c | 0x420d => &[Opaque(3)],
        _ => &[],
    }
}

pub fn syslog([action, ..]: [u64; 6]) -> Operands {
    if matches!(action as u32, 2..=4) { &[Output(1, 2, 1)] } else { &[] }
}

pub fn modify_ldt([function, ..]: [u64; 6]) -> Operands {
    if matches!(function as u32, 0 | 2) { &[Output(1, 2, 1)] } else { &[Fields(1, 16, &[0..12])] }
}

pub fn keyctl([operation, ..]: [u64; 6]) -> Operands {
    match operation as u32 {
        libc::KEYCTL_JOIN_SESSION_KEYRING => &[Path(1)],
        libc::KEYCTL_UPDATE | libc::KEYCTL_INSTANTIATE => &[Input(2, 3)],
        libc::KEYCTL_SEARCH => &[Path(2), Path(3)],
        libc::KEYCTL_DESCRIBE | libc::KEYCTL_READ | libc::KEYCTL_GET_SECURITY => &[Output(2, 3, 1)],
        0..=libc::KEYCTL_GET_PERSISTENT => &[],
        _ => &[Unknown(1), Unknown(2), Unknown(3), Unknown(4)],
    }
}

pub fn seccomp([operation, ..]: [u64; 6]) -> Operands {
    match operation as u32 {
        libc::SECCOMP_SET_MODE_FILTER => &[Fields(2, 16, &[0..2, 8..16])],
        libc::SECCOMP_GET_ACTION_AVAIL => &[Reads(2, 4)],
        libc::SECCOMP_GET_NOTIF_SIZES => &[Fills(2, 6)],
        _ => &[],
    }
}
