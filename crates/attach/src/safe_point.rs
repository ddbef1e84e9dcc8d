//! Finds a thread that can load a library now: one that is not inside an allocator, the loader or a signal handler.
//!
//! The others keep running, so whatever locks they hold will be let go.

use std::collections::HashSet;
use std::fs;
use std::ops::Range;
use std::time::{Duration, Instant};

use heapwarden_arch::remote::{CALL_BYTES, Stopped};
use heapwarden_protocol::ATTACHED_NAME;
use heapwarden_unwind::{Rule, Stack, Use};

use crate::allocators::Allocators;
use crate::loader::{is_libc, is_loader};
use crate::module::Module;
use crate::process::{Mapping, Process, mappings, status, threads};
use crate::refusal::{Refusal, Result};
use crate::tracee::{Stop, Tracee};

const PATIENCE: Duration = Duration::from_secs(5);
const STOP_PATIENCE: Duration = Duration::from_millis(500);
const MOST_FRAMES: usize = 128;
/// What the loader and the runtime's start need, besides what we put there.
const STACK_NEEDED: usize = 48 << 10;
/// No address, for the walk to find the frame pointer at.
const IN_REGISTER: usize = 1;

/// Calls that no allocator makes, and that the C library makes with none of the locks that loading needs.
const HARMLESS: [i64; 19] = [
    libc::SYS_epoll_wait,
    libc::SYS_epoll_pwait,
    libc::SYS_epoll_pwait2,
    libc::SYS_poll,
    libc::SYS_ppoll,
    libc::SYS_select,
    libc::SYS_pselect6,
    libc::SYS_nanosleep,
    libc::SYS_clock_nanosleep,
    libc::SYS_pause,
    libc::SYS_rt_sigsuspend,
    libc::SYS_rt_sigtimedwait,
    libc::SYS_wait4,
    libc::SYS_waitid,
    libc::SYS_accept,
    libc::SYS_accept4,
    libc::SYS_recvfrom,
    libc::SYS_recvmsg,
    libc::SYS_io_uring_enter,
];
/// Harmless if they have to wait.
const BLOCKING: [i64; 9] = [
    libc::SYS_read,
    libc::SYS_readv,
    libc::SYS_io_getevents,
    libc::SYS_msgrcv,
    libc::SYS_semop,
    libc::SYS_semtimedop,
    libc::SYS_mq_timedreceive,
    libc::SYS_flock,
    libc::SYS_connect,
];
/// A stop makes these return short, if they have moved anything.
pub const TRANSFERS: [i64; 5] =
    [libc::SYS_write, libc::SYS_writev, libc::SYS_sendto, libc::SYS_sendmsg, libc::SYS_sendfile];

pub struct Borrowed {
    pub tracee: Tracee,
    /// What puts it back as it was.
    pub going_on: Stopped,
    pub since: Instant,
}

pub struct Judge<'a> {
    process: &'a Process,
    modules: &'a [Module],
    allocators: &'a Allocators,
    loader: Range<usize>,
    /// The C library, the vDSO and our own library: an allocator's call may be in any of them.
    shared: Vec<Range<usize>>,
    ours: Option<Range<usize>>,
    mallocs: Vec<usize>,
}

struct Memory<'a>(&'a Process, usize);

impl Stack for Memory<'_> {
    fn read(&mut self, address: usize, _: Use) -> Option<usize> {
        if address == IN_REGISTER { Some(self.1) } else { self.0.word(address) }
    }
}

impl<'a> Judge<'a> {
    pub fn new(process: &'a Process, modules: &'a [Module], allocators: &'a Allocators) -> Self {
        let range_of =
            |test: &dyn Fn(&Module) -> bool| modules.iter().find(|one| test(one)).map(|one| one.range.clone());
        let is_shared =
            |one: &&Module| is_libc(one) || one.path == "[vdso]" || one.symbol("pthread_mutex_lock").is_some();
        Self {
            process,
            modules,
            allocators,
            loader: range_of(&is_loader).unwrap_or(0..0),
            shared: modules.iter().filter(is_shared).map(|module| module.range.clone()).collect(),
            ours: range_of(&|module| module.path.contains(&*ATTACHED_NAME.to_string_lossy())),
            mallocs: modules.iter().filter_map(|module| module.symbol("malloc")).take(1).collect(),
        }
    }

    /// Returns with the thread stopped. It has `bytes` to spare on its stack.
    pub fn borrow_thread(&self, bytes: usize) -> Result<Borrowed> {
        let (deadline, mut refused) = (Instant::now() + PATIENCE, HashSet::new());
        while Instant::now() < deadline {
            let mappings = mappings(self.process.pid);
            let mut candidates: Vec<_> = threads(self.process.pid).into_iter().map(|id| (doing(id), id)).collect();
            if candidates.is_empty() {
                return Err(Refusal::NoSuchProcess);
            }
            candidates.retain(|candidate| cost(&candidate.0).is_some() && !refused.contains(candidate));
            candidates.sort_by_key(|(doing, _)| cost(doing));
            for (doing, id) in candidates {
                if let Some(borrowed) = self.try_thread(id, &mappings, bytes)? {
                    return Ok(borrowed);
                } else if !doing.starts_with("running") {
                    refused.insert((doing, id));
                }
            }
            std::thread::sleep(Duration::from_micros(300));
        }
        Err(Refusal::NoSafePoint)
    }

    fn try_thread(&self, id: u32, mappings: &[Mapping], bytes: usize) -> Result<Option<Borrowed>> {
        if status(id, "Name").is_none_or(|name| name == "jemalloc_bg_thd") {
            return Ok(None);
        }
        let Some(mut tracee) = Tracee::seize(id)? else { return Ok(None) };
        let since = Instant::now();
        tracee.interrupt();
        let stop = tracee.wait(since + STOP_PATIENCE).ok_or(Refusal::ThreadsDidNotStop)?;
        let Ok(registers) = tracee.settle() else { return Ok(None) };
        let before = self.process.array(registers.pc().wrapping_sub(CALL_BYTES)).unwrap_or_default();
        // A coroutine's stack may end anywhere. The first thread's grows as needed.
        let has_room = mappings.iter().find(|mapping| mapping.range.contains(&registers.sp())).is_some_and(|stack| {
            let is_own = stack.range.contains(&registers.thread_pointer()) && id != self.process.pid;
            stack.name == "[stack]" || is_own && registers.sp() - stack.range.start > bytes + STACK_NEEDED
        });
        let is_safe = stop == Stop::Asked && has_room && self.is_safe(&registers, registers.original_call(before));
        Ok(registers.going_on(before).filter(|_| is_safe).map(|going_on| Borrowed { tracee, going_on, since }))
    }

    fn is_safe(&self, registers: &Stopped, call: Option<i64>) -> bool {
        let (pc, [_, operation, value, _]) = (registers.pc(), registers.arguments());
        let within = |ranges: &[Range<usize>], pc: usize| ranges.iter().any(|range| range.contains(&pc));
        let is_at_malloc = self.mallocs.contains(&pc);
        let is_outside = match call {
            // The C library's own locks wait for the value 2 to change.
            Some(libc::SYS_futex) => match operation as i32 & libc::FUTEX_CMD_MASK {
                libc::FUTEX_WAIT => value as u32 != 2,
                command => command == libc::FUTEX_WAIT_BITSET,
            },
            Some(number) => HARMLESS.contains(&number) || BLOCKING.contains(&number) && registers.is_interrupted(),
            None if registers.system_call().is_some() => false,
            None => {
                let is_cleared = !within(&self.allocators.suspect, pc) || within(&self.allocators.cleared, pc);
                is_at_malloc || self.module_at(pc).is_some() && !within(&self.shared, pc) && is_cleared
            }
        };
        if !is_outside || self.ours.as_ref().is_some_and(|ours| ours.contains(&pc)) {
            return false;
        }
        let (mut frame, frame_pointer) = registers.innermost_frame(IN_REGISTER);
        for depth in 0..MOST_FRAMES {
            let rule = self.module_at(frame.pc).map_or(Rule::END, |module| module.unwind_rule(frame.pc));
            let in_allocator = within(&self.allocators.certain, frame.pc) && !(depth == 0 && is_at_malloc);
            if rule == Rule::SIGNAL || self.loader.contains(&frame.pc) || in_allocator {
                return false;
            }
            let Some(caller) = rule.step(frame, &mut Memory(self.process, frame_pointer)) else { break };
            // One of libc's own functions may hold an arena's lock, or any other, while it allocates.
            if depth == 0 && is_at_malloc && within(&self.shared, caller.pc) {
                return false;
            }
            frame = caller;
        }
        true
    }

    fn module_at(&self, pc: usize) -> Option<&Module> {
        self.modules.iter().find(|module| module.range.contains(&pc))
    }
}

/// The system call that a thread is blocked in with its arguments, or "running".
fn doing(thread: u32) -> String {
    fs::read_to_string(format!("/proc/{thread}/syscall")).unwrap_or_else(|_| "running".into())
}

/// How much it would disturb a thread to be borrowed; none if it is not worth stopping.
fn cost(doing: &str) -> Option<u8> {
    match doing.split(' ').next()?.parse::<i64>() {
        // Their time starts afresh.
        Ok(libc::SYS_nanosleep | libc::SYS_clock_nanosleep | libc::SYS_poll | libc::SYS_restart_syscall) => Some(1),
        Ok(number) => {
            (number == libc::SYS_futex || HARMLESS.contains(&number) || BLOCKING.contains(&number)).then_some(0)
        }
        Err(_) => Some(2),
    }
}
