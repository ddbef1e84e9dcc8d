//! The process's end of its channel, for the host. Translated code writes to the same channel: see [`super::inline`].

use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::*};

use heapwarden_runtime::checker;
use heapwarden_trace::{CHANNELS, Channel, Kind, Owner, Record, Trace};
use heapwarden_translator::{set_tool_word, sys, tool_word};

/// Thread-local words: the channel's address, the thread's tag, and the instructions not yet sent, as a tag.
pub const CHANNEL: usize = 0;
pub const THREAD: usize = 1;
pub const INSTRUCTIONS: usize = 2;
/// The words from here on are free between two instructions. Across a `fork`, the first names the child's channel.
pub const SCRATCH: usize = 3;

const SHMAT: u64 = 30;
const SHMCTL: u64 = 31;
const FUTEX: u64 = 202;
const NAP_NANOSECONDS: u64 = 100_000_000;
/// A reader that takes nothing for this many naps is dead or stalled, and the program goes on without it.
const MOST_NAPS: u32 = 300;

static TRACE: AtomicU64 = AtomicU64::new(0);
static OWN_CHANNEL: AtomicU64 = AtomicU64::new(0);
static NAMED: AtomicBool = AtomicBool::new(false);

fn trace() -> &'static Trace {
    // SAFETY: `open` attached it before anything else here runs; every field is an atomic, valid for any bytes.
    unsafe { &*(TRACE.load(Relaxed) as *const Trace) }
}

fn channel() -> &'static Channel {
    // SAFETY: a channel of the trace, or the stand-in that `become_child` mapped.
    unsafe { &*(OWN_CHANNEL.load(Relaxed) as *const Channel) }
}

fn switch_to(channel: u64) {
    OWN_CHANNEL.store(channel, Relaxed);
    set_tool_word(CHANNEL, channel);
}

/// Attaches the segment of that name and claims a channel for a new image.
pub fn open(name: &[u8], heap: Range<u64>) -> Option<()> {
    const IPC_STAT: u64 = 2;
    const SIZE_WORD: usize = 6;
    let (id, token) = str::from_utf8(name).ok()?.split_once(':')?;
    let (id, token, mut status) = (id.parse().ok()?, token.parse::<u64>().ok()?, [0u64; 14]);
    // SAFETY: IPC_STAT fills a structure of that size, and the kernel picks a free address to attach at.
    let base = unsafe {
        sys::syscall(SHMCTL, [id, IPC_STAT, status.as_mut_ptr() as u64]);
        (status[SIZE_WORD] == size_of::<Trace>() as u64).then(|| sys::syscall(SHMAT, [id, 0, 0]))?
    };
    TRACE.store((!sys::failed(base)).then_some(base as u64)?, Relaxed);
    let index = (trace().token.load(SeqCst) == token).then(|| trace().claim(Owner::NewImage))??;
    switch_to(&raw const trace().channels[index] as u64);
    send(Kind::Start as u32, [heap.start, heap.end, 0]);
    Some(())
}

/// Records hold the addresses of blocks, which must not keep those from being leaks.
pub fn own_ranges() -> impl Iterator<Item = Range<u64>> {
    let (trace, channel) = (TRACE.load(Relaxed), OWN_CHANNEL.load(Relaxed));
    let trace = trace..trace + size_of::<Trace>() as u64;
    let stand_in = (!trace.contains(&channel)).then(|| channel..channel + size_of::<Channel>() as u64);
    stand_in.into_iter().chain([trace]).filter(|range| range.start != 0)
}

/// Tells the reader which of the session's images this is.
pub fn name_image() {
    if let Some(index) = trace().channels.iter().position(|each| core::ptr::eq(each, channel())) {
        trace().name_image(index, checker::sequence());
    }
}

/// The image has no sequence number yet when the channel is opened.
pub fn name_image_once() {
    if !NAMED.swap(true, Relaxed) {
        name_image();
    }
}

pub fn join(thread: u64) {
    set_tool_word(CHANNEL, OWN_CHANNEL.load(Relaxed));
    set_tool_word(THREAD, Record::thread_tag(thread).into());
}

pub fn expect_threads() {
    channel().threaded.store(1, SeqCst);
}

pub fn is_heard() -> bool {
    !channel().is_abandoned()
}

/// Comes just before the system call that forks.
pub fn prepare_child(modelled: bool) {
    let index = (modelled && is_heard()).then(|| trace().claim(Owner::ForkedChild)).flatten();
    index.inspect(|&index| send(Kind::Fork as u32, [index as u64, 0, 0]));
    set_tool_word(SCRATCH, index.unwrap_or(CHANNELS) as u64);
}

pub fn become_child() {
    if let Some(channel) = trace().channels.get(tool_word(SCRATCH) as usize) {
        return switch_to(&raw const *channel as u64);
    }
    // Its code is instrumented already, and needs somewhere to write.
    let stand_in = sys::reserve(0, size_of::<Channel>() as u64, false);
    switch_to(stand_in.unwrap_or_else(|| sys::die("no memory for a forked child")));
    channel().abandon();
}

/// Counts a string operation as a short prologue and a vector loop.
pub fn range_tag(kind: Kind, length: u64) -> u32 {
    kind as u32 + Record::instructions_tag((8 + length / 16).min(0x8000) as u32)
}

pub fn send(tag: u32, operands: [u64; 3]) {
    let ticket = channel().take_ticket();
    wait_for_room(ticket);
    channel().fill(ticket, Record { operands, tag: tag + tool_word(THREAD) as u32 });
}

pub fn wait_for_room(ticket: u64) {
    let (channel, doorbell, mut naps) = (channel(), &trace().doorbell, 0);
    while !channel.has_room_for(ticket) {
        let seen = channel.consumed.load(SeqCst);
        channel.sleeping.store(1, SeqCst);
        doorbell.fetch_add(1, SeqCst);
        let nap = [0, NAP_NANOSECONDS];
        // SAFETY: a wake, and a wait that reads the word and the local timeout.
        let result = unsafe {
            sys::syscall(FUTEX, [doorbell.as_ptr() as u64, 1, 1]);
            if channel.has_room_for(ticket) {
                return;
            }
            sys::syscall(FUTEX, [channel.consumed.as_ptr() as u64, 0, seen & 0xffff_ffff, nap.as_ptr() as u64])
        };
        const INTERRUPTED: i64 = -4;
        naps = if channel.consumed.load(SeqCst) == seen { naps + u32::from(result != INTERRUPTED) } else { 0 };
        if naps > MOST_NAPS {
            channel.abandon();
        }
    }
}
