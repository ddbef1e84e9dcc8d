//! Descriptors that are closed twice, or left open. They are followed only when the user asks.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU32};

use heapwarden_protocol::ErrorKind;
use heapwarden_runtime::checker;
use heapwarden_runtime::tool_errors::ToolError;
use heapwarden_sys::text::Text;
use heapwarden_sys::{file, process};
use heapwarden_translator::guest::{error, failed, peek};
use heapwarden_translator::{Registers, SystemCall};

use crate::blame::Blame;

/// Higher numbers are not followed.
const FOLLOWED: usize = 1 << 16;

/// One more than the sites that opened and closed a descriptor last; zero where there is none.
struct History {
    opened: AtomicU32,
    closed: AtomicU32,
}

pub struct Descriptors {
    /// The process whose descriptors these are, and not a `vfork` child that shares its memory. Zero when off.
    owner: AtomicU32,
    /// Whether standard input, output and error count as left open.
    standard_too: AtomicBool,
    highest: AtomicU32,
    histories: [History; FOLLOWED],
}

/// Visits the descriptors that a successful call has made.
fn for_each_made(call: &SystemCall, result: u64, visit: &mut dyn FnMut(u32)) {
    use libc::*;
    let [first, second, _, fourth, ..] = call.arguments;
    const TIOCGPTPEER: u32 = 0x5441;
    #[allow(non_upper_case_globals)]
    match call.number {
        SYS_pipe | SYS_pipe2 => peek::<[u32; 2]>(first).into_iter().flatten().for_each(visit),
        SYS_socketpair => peek::<[u32; 2]>(fourth).into_iter().flatten().for_each(visit),
        SYS_recvmsg => for_each_received(second, visit),
        SYS_fcntl if [F_DUPFD, F_DUPFD_CLOEXEC].contains(&(second as i32)) => visit(result as u32),
        SYS_ioctl if second as u32 == TIOCGPTPEER => visit(result as u32),
        SYS_dup2 if first as u32 == second as u32 => {}
        SYS_open
        | SYS_openat
        | SYS_openat2
        | SYS_creat
        | SYS_open_by_handle_at
        | SYS_dup
        | SYS_dup2
        | SYS_dup3
        | SYS_socket
        | SYS_accept
        | SYS_accept4
        | SYS_epoll_create
        | SYS_epoll_create1
        | SYS_eventfd
        | SYS_eventfd2
        | SYS_signalfd
        | SYS_signalfd4
        | SYS_timerfd_create
        | SYS_inotify_init
        | SYS_inotify_init1
        | SYS_fanotify_init
        | SYS_memfd_create
        | SYS_memfd_secret
        | SYS_mq_open
        | SYS_perf_event_open
        | SYS_userfaultfd
        | SYS_io_uring_setup
        | SYS_pidfd_open
        | SYS_pidfd_getfd
        | SYS_open_tree
        | SYS_fsopen
        | SYS_fsmount
        | SYS_fspick => visit(result as u32),
        _ => {}
    }
}

fn for_each_received(header: u64, visit: &mut dyn FnMut(u32)) {
    const RIGHTS: u64 = (libc::SCM_RIGHTS as u64) << 32 | libc::SOL_SOCKET as u64;
    let Some([.., mut at, length]) = peek::<[u64; 6]>(header) else { return };
    let end = at.saturating_add(length);
    while let Some([size, kind]) =
        peek::<[u64; 2]>(at).filter(|&[size, _]| (16..=end.saturating_sub(at)).contains(&size))
    {
        (at + 16..at + size).step_by(4).filter(|_| kind == RIGHTS).filter_map(peek::<u32>).for_each(&mut *visit);
        at += size.next_multiple_of(8);
    }
}

impl Descriptors {
    pub const fn new() -> Self {
        Self {
            owner: AtomicU32::new(0),
            standard_too: AtomicBool::new(false),
            highest: AtomicU32::new(0),
            histories: [const { History { opened: AtomicU32::new(0), closed: AtomicU32::new(0) } }; FOLLOWED],
        }
    }

    /// Takes the value of the option `descriptors`.
    pub fn start(&self, wanted: Option<&str>) {
        self.owner.store(wanted.map_or(0, |_| process::id()), Relaxed);
        self.standard_too.store(wanted == Some("all"), Relaxed);
    }

    fn in_use(&self) -> impl Iterator<Item = (u32, &History)> {
        (0..=self.highest.load(Relaxed)).zip(&self.histories)
    }

    /// What a child inherits is its parent's to close.
    pub fn forked(&self) {
        if self.owner.load(Relaxed) != 0 {
            self.owner.store(process::id(), Relaxed);
            self.in_use().for_each(|(_, history)| history.opened.store(0, Relaxed));
        }
    }

    /// `result` is none before the call. A close is noted then, as another thread may get the number at once.
    pub fn follow(&self, call: &SystemCall, result: Option<i64>, registers: &Registers) {
        let owner = self.owner.load(Relaxed);
        if owner == 0 || owner != process::id() {
            return;
        }
        let origin = Blame::instruction(call.pc, registers).origin();
        let here = || checker::site_of(&origin) + 1;
        let close = |history: &History| _ = history.closed.compare_exchange(0, here(), Relaxed, Relaxed);
        let [first, second, flags, ..] = call.arguments.map(|argument| argument as u32);
        match (call.number, result, self.histories.get(first as usize)) {
            (libc::SYS_close, None, Some(history)) if history.opened.load(Relaxed) != 0 => close(history),
            (libc::SYS_close, Some(result), Some(history)) if result == error(libc::EBADF) => {
                // Closing every number in turn is no bug, so only one that we saw opened counts.
                if let [allocated @ (1..), freed @ (1..)] =
                    [&history.opened, &history.closed].map(|site| site.load(Relaxed))
                {
                    let error = ToolError::new(ErrorKind::DoubleClose { descriptor: first }, 0, Some(origin));
                    ToolError { allocated: allocated - 1, freed: freed - 1, ..error }.report();
                }
            }
            (libc::SYS_close_range, None, _) if flags & libc::CLOSE_RANGE_CLOEXEC == 0 => {
                let closed = self.in_use().filter(|(number, _)| (first..=second).contains(number));
                closed.for_each(|(_, history)| close(history));
            }
            (_, Some(result), _) if !failed(result) => for_each_made(call, result as u64, &mut |number| {
                if let Some(history) = self.histories.get(number as usize) {
                    history.opened.store(here(), Relaxed);
                    history.closed.store(0, Relaxed);
                    self.highest.fetch_max(number, Relaxed);
                }
            }),
            _ => {}
        }
    }

    pub fn report_open(&self) {
        let lowest = if self.standard_too.load(Relaxed) { 0 } else { 3 };
        for (descriptor, history) in self.in_use().skip(lowest).filter(|(_, history)| history.closed.load(Relaxed) == 0)
        {
            let Some(allocated) = history.opened.swap(0, Relaxed).checked_sub(1) else { continue };
            let (link, mut target) = (Text::<32>::format(format_args!("/proc/self/fd/{descriptor}")), [0; 256]);
            let detail = file::read_link(link.as_c_str(), &mut target).unwrap_or_default();
            ToolError { allocated, detail, ..ToolError::new(ErrorKind::DescriptorLeak { descriptor }, 0, None) }
                .report();
        }
    }
}
