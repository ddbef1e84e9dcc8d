//! One thread under ptrace. It goes on when this is dropped, or when the tracing thread ends.

use std::time::{Duration, Instant};
use std::{io, mem, ptr, thread};

use heapwarden_arch::remote::{Stopped, VECTOR_BYTES, VECTOR_SET};

use crate::process::{has_ended, why_forbidden};
use crate::refusal::{Refusal, Result};

const PTRACE_GETSIGMASK: u32 = 0x420a;
const PTRACE_SETSIGMASK: u32 = 0x420b;
const PTRACE_SECCOMP_GET_FILTER: u32 = 0x420c;
const AT_SYSTEM_CALL: i32 = libc::SIGTRAP | 0x80;

/// The kernel fails these with EINTR at any stop, though no handler has run.
const UNRESTARTED: [i64; 19] = [
    libc::SYS_epoll_wait,
    libc::SYS_epoll_pwait,
    libc::SYS_epoll_pwait2,
    libc::SYS_rt_sigtimedwait,
    libc::SYS_semop,
    libc::SYS_semtimedop,
    libc::SYS_io_getevents,
    libc::SYS_io_uring_enter,
    libc::SYS_accept,
    libc::SYS_accept4,
    libc::SYS_connect,
    libc::SYS_read,
    libc::SYS_readv,
    libc::SYS_recvfrom,
    libc::SYS_recvmsg,
    libc::SYS_write,
    libc::SYS_writev,
    libc::SYS_sendto,
    libc::SYS_sendmsg,
];

pub struct Tracee {
    pub id: u32,
    /// The signal that it was about to take, and is owed.
    signal: i32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stop {
    Asked,
    SystemCall,
    /// For a signal, or with its whole process.
    Other,
    Ended,
}

/// Runs `work` in a thread whose end lets go of every tracee, even one that has not stopped.
pub fn tracing<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

impl Tracee {
    /// # Safety
    /// The two values are what the request takes.
    unsafe fn request(&self, request: u32, address: usize, data: usize) -> io::Result<usize> {
        // SAFETY: passed on to the caller.
        let result = unsafe { libc::syscall(libc::SYS_ptrace, request as usize, self.id as usize, address, data) };
        usize::try_from(result).map_err(|_| io::Error::last_os_error())
    }

    /// # Safety
    /// The request reads or writes a `T`, for this first value.
    unsafe fn exchange<T>(&self, request: u32, address: usize, mut value: T) -> Result<T> {
        // SAFETY: passed on to the caller.
        let result = unsafe { self.request(request, address, (&raw mut value) as usize) };
        result.map(|_| value).map_err(Refusal::while_trying("reach the registers of a thread"))
    }

    /// Takes hold of a thread, which goes on running. None if it has ended.
    pub fn seize(id: u32) -> Result<Option<Self>> {
        let tracee = Self { id, signal: 0 };
        // SAFETY: the request takes no pointer.
        match unsafe { tracee.request(libc::PTRACE_SEIZE, 0, libc::PTRACE_O_TRACESYSGOOD as usize) } {
            Ok(_) => Ok(Some(tracee)),
            Err(_) if has_ended(id) => Ok(None),
            Err(_) => Err(why_forbidden(id)),
        }
    }

    pub fn interrupt(&self) {
        // SAFETY: the request takes no pointer.
        let _ = unsafe { self.request(libc::PTRACE_INTERRUPT, 0, 0) };
    }

    /// Lets it run to the next entry to or exit from a system call.
    pub fn step(&mut self) {
        let signal = mem::take(&mut self.signal) as usize;
        // SAFETY: the request takes no pointer.
        let _ = unsafe { self.request(libc::PTRACE_SYSCALL, 0, signal) };
    }

    /// None if it has not stopped by the deadline.
    pub fn wait(&mut self, deadline: Instant) -> Option<Stop> {
        // A stop that is left unreaped keeps its signal for the thread, should we be killed.
        let flags = libc::WSTOPPED | libc::WEXITED | libc::WNOWAIT | libc::WNOHANG | libc::__WALL;
        loop {
            // SAFETY: `siginfo_t` is plain integers, which the kernel fills as for a child.
            let (failed, pid, code, status) = unsafe {
                let mut info: libc::siginfo_t = mem::zeroed();
                (
                    libc::waitid(libc::P_PID, self.id, &mut info, flags) != 0,
                    info.si_pid(),
                    info.si_code,
                    info.si_status(),
                )
            };
            match (failed || pid != 0 && code != libc::CLD_TRAPPED, pid, status) {
                (true, ..) => return Some(Stop::Ended),
                (_, 0, _) if Instant::now() > deadline => return has_ended(self.id).then_some(Stop::Ended),
                (_, 0, _) => thread::sleep(Duration::from_micros(20)),
                (.., AT_SYSTEM_CALL) => return Some(Stop::SystemCall),
                (.., 1..=64) => {
                    self.signal = status;
                    return Some(Stop::Other);
                }
                _ => return Some(if status & 0xff == libc::SIGTRAP { Stop::Asked } else { Stop::Other }),
            }
        }
    }

    /// Its registers, once a call that our stop has failed is set to start again.
    pub fn settle(&self) -> Result<Stopped> {
        let mut registers = self.registers()?;
        let is_unrestarted = registers.system_call().is_some_and(|number| UNRESTARTED.contains(&number));
        if is_unrestarted && registers.result() == -i64::from(libc::EINTR) {
            registers.restart_call();
            self.set_registers(registers)?;
        }
        Ok(registers)
    }

    pub fn registers(&self) -> Result<Stopped> {
        // SAFETY: the registers are plain integers, and what this request writes.
        unsafe { self.exchange(libc::PTRACE_GETREGS, 0, mem::zeroed::<Stopped>()) }
    }

    pub fn set_registers(&self, registers: Stopped) -> Result<()> {
        // SAFETY: they are what this request reads.
        unsafe { self.exchange(libc::PTRACE_SETREGS, 0, registers) }.map(drop)
    }

    pub fn vectors(&self) -> Result<Box<[u8; VECTOR_BYTES]>> {
        let mut state = Box::new([0; VECTOR_BYTES]);
        let buffer = libc::iovec { iov_base: state.as_mut_ptr().cast(), iov_len: VECTOR_BYTES };
        // SAFETY: the kernel writes at most the buffer's length.
        unsafe { self.exchange(libc::PTRACE_GETREGSET, VECTOR_SET, buffer) }.map(|_| state)
    }

    pub fn mask(&self) -> Result<u64> {
        // SAFETY: the first value is the size of the set.
        unsafe { self.exchange(PTRACE_GETSIGMASK, size_of::<u64>(), 0) }
    }

    pub fn set_mask(&self, mask: u64) -> Result<()> {
        // SAFETY: the first value is the size of the set.
        unsafe { self.exchange(PTRACE_SETSIGMASK, size_of::<u64>(), mask) }.map(drop)
    }

    /// The instructions of one of its seccomp filters.
    pub fn filter(&self, index: usize) -> io::Result<Vec<u64>> {
        // SAFETY: with no buffer the request only counts, and a filter never changes.
        unsafe {
            let mut words = vec![0; self.request(PTRACE_SECCOMP_GET_FILTER, index, ptr::null::<u64>() as usize)?];
            self.request(PTRACE_SECCOMP_GET_FILTER, index, words.as_mut_ptr() as usize).map(|_| words)
        }
    }
}

impl Drop for Tracee {
    fn drop(&mut self) {
        // SAFETY: the request takes no pointer.
        let _ = unsafe { self.request(libc::PTRACE_DETACH, 0, self.signal as usize) };
    }
}
