//! The process's end of its channel, for the host. Translated code writes to the same channel: see [`super::inline`].

use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::*};

use heapwarden_runtime::checker;
use heapwarden_sys::memory::READ_WRITE;
use heapwarden_sys::{Errno, sparse, syscall};
use heapwarden_trace::{CHANNELS, Channel, Kind, Owner, Record, Trace};
use heapwarden_translator::{guest, set_tool_word, tool_word};

/// Thread-local words: the channel's address, the thread's tag, and the instructions not yet sent, as a tag.
pub const CHANNEL: usize = 0;
pub const THREAD: usize = 1;
pub const INSTRUCTIONS: usize = 2;
/// The words from here on are free between two instructions. Across a `fork`, the first names the child's channel.
pub const SCRATCH: usize = 3;

const NAP_NANOSECONDS: u64 = 100_000_000;
/// A reader that takes nothing for this many naps is dead or stalled, and the program goes on without it.
const MOST_NAPS: u32 = 300;

/// Counts a string operation as a short prologue and a vector loop.
pub fn range_tag(kind: Kind, length: u64) -> u32 {
    kind as u32 + Record::instructions_tag((8 + length / 16).min(0x8000) as u32)
}

pub struct Outlet {
    /// Addresses, or zero until [`Self::open`].
    trace: AtomicU64,
    channel: AtomicU64,
    named: AtomicBool,
}

impl Outlet {
    pub const fn new() -> Self {
        Self { trace: AtomicU64::new(0), channel: AtomicU64::new(0), named: AtomicBool::new(false) }
    }

    fn trace(&self) -> &'static Trace {
        // SAFETY: null, or the segment that `open` attached; every field is an atomic, valid for any bytes.
        unsafe { (self.trace.load(Relaxed) as *const Trace).as_ref() }.expect("the outlet is open")
    }

    fn channel(&self) -> &'static Channel {
        // SAFETY: null, a channel of the trace, or the stand-in that `become_child` mapped.
        unsafe { (self.channel.load(Relaxed) as *const Channel).as_ref() }.expect("the outlet is open")
    }

    fn switch_to(&self, channel: u64) {
        self.channel.store(channel, Relaxed);
        set_tool_word(CHANNEL, channel);
    }

    /// Attaches the segment of that name and claims a channel for a new image.
    pub fn open(&self, name: &[u8], heap: Range<u64>) -> Option<()> {
        const SIZE_WORD: usize = 6;
        let (id, token) = str::from_utf8(name).ok()?.split_once(':')?;
        let (id, token, mut status) = (id.parse::<usize>().ok()?, token.parse::<u64>().ok()?, [0u64; 14]);
        // SAFETY: IPC_STAT fills a structure of that size, and the kernel picks a free address to attach at.
        let base = unsafe {
            syscall!(SYS_shmctl, id, libc::IPC_STAT, status.as_mut_ptr()).ok()?;
            (status[SIZE_WORD] == size_of::<Trace>() as u64).then(|| syscall!(SYS_shmat, id, 0, 0))?.ok()?
        };
        self.trace.store(base as u64, Relaxed);
        let index = (self.trace().token.load(SeqCst) == token).then(|| self.trace().claim(Owner::NewImage))??;
        self.switch_to(&raw const self.trace().channels[index] as u64);
        self.send(Kind::Start as u32, [heap.start, heap.end, 0]);
        Some(())
    }

    /// Records hold the addresses of blocks, which must not keep those from being leaks.
    pub fn own_ranges(&self) -> impl Iterator<Item = Range<u64>> + use<> {
        let (trace, channel) = (self.trace.load(Relaxed), self.channel.load(Relaxed));
        let trace = trace..trace + size_of::<Trace>() as u64;
        let stand_in = (!trace.contains(&channel)).then(|| channel..channel + size_of::<Channel>() as u64);
        stand_in.into_iter().chain([trace]).filter(|range| range.start != 0)
    }

    /// Tells the reader which of the session's images this is.
    pub fn name_image(&self) {
        if let Some(index) = self.trace().channels.iter().position(|each| core::ptr::eq(each, self.channel())) {
            self.trace().name_image(index, checker::sequence());
        }
    }

    /// The image has no sequence number yet when the channel is opened.
    pub fn name_image_once(&self) {
        if !self.named.swap(true, Relaxed) {
            self.name_image();
        }
    }

    pub fn join(&self, thread: u64) {
        set_tool_word(CHANNEL, self.channel.load(Relaxed));
        set_tool_word(THREAD, Record::thread_tag(thread).into());
    }

    pub fn expect_threads(&self) {
        self.channel().threaded.store(1, SeqCst);
    }

    pub fn is_heard(&self) -> bool {
        !self.channel().is_abandoned()
    }

    /// Comes just before the system call that forks.
    pub fn prepare_child(&self, modelled: bool) {
        let index = (modelled && self.is_heard()).then(|| self.trace().claim(Owner::ForkedChild)).flatten();
        index.inspect(|&index| self.send(Kind::Fork as u32, [index as u64, 0, 0]));
        set_tool_word(SCRATCH, index.unwrap_or(CHANNELS) as u64);
    }

    pub fn become_child(&self) {
        if let Some(channel) = self.trace().channels.get(tool_word(SCRATCH) as usize) {
            return self.switch_to(&raw const *channel as u64);
        }
        // Its code is instrumented already, and needs somewhere to write.
        let stand_in = sparse::reserve(0, size_of::<Channel>(), READ_WRITE);
        self.switch_to(stand_in.unwrap_or_else(|_| guest::die("no memory for a forked child")) as u64);
        self.channel().abandon();
    }

    pub fn send(&self, tag: u32, operands: [u64; 3]) {
        let ticket = self.channel().take_ticket();
        self.wait_for_room(ticket);
        self.channel().fill(ticket, Record { operands, tag: tag + tool_word(THREAD) as u32 });
    }

    pub fn wait_for_room(&self, ticket: u64) {
        let (channel, doorbell, mut naps) = (self.channel(), &self.trace().doorbell, 0);
        while !channel.has_room_for(ticket) {
            let seen = channel.consumed.load(SeqCst);
            channel.sleeping.store(1, SeqCst);
            doorbell.fetch_add(1, SeqCst);
            let nap = [0, NAP_NANOSECONDS];
            // SAFETY: a wake, and a wait that reads the word and the local timeout.
            let result = unsafe {
                let _ = syscall!(SYS_futex, doorbell.as_ptr(), libc::FUTEX_WAKE, 1);
                if channel.has_room_for(ticket) {
                    return;
                }
                syscall!(SYS_futex, channel.consumed.as_ptr(), libc::FUTEX_WAIT, seen & 0xffff_ffff, nap.as_ptr())
            };
            naps = if channel.consumed.load(SeqCst) == seen {
                naps + u32::from(result != Err(Errno(libc::EINTR)))
            } else {
                0
            };
            if naps > MOST_NAPS {
                channel.abandon();
            }
        }
    }
}
