//! This process's slot in the memory that it shares with the monitor.
//!
//! The monitor may be slow, stopped or dead, and the program may have scribbled on the memory. No wait here is
//! unbounded, and nothing read from the memory is trusted.

pub mod holders;
mod session;

use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::*};

use heapwarden_heap::{U32, U64, Usize};
use heapwarden_protocol::{Features, Frame, Gap, MAX_MESSAGE_WORDS, Message, Note, Role, Segment, Slot, Stack};
use heapwarden_sys::lock::{self, Lock, Scope};
use heapwarden_sys::text::Text;
use heapwarden_sys::{process, time};

use crate::boot;
use crate::stacks::modules;

/// How long a full ring is waited for. After one wait in vain there is no other until the monitor has read again.
const PATIENCE_MILLIS: i64 = 1000;
/// For answers that need the monitor to load debug information first.
const ANSWER_PATIENCE_MILLIS: i64 = 10_000;

static SEGMENT_START: Usize = Usize::new(0);
static SLOT_COUNT: Usize = Usize::new(0);
static SLOT: Usize = Usize::new(0);
static PID: U32 = U32::new(0);
static SEQUENCE: U64 = U64::new(0);
static NOTED_FEATURES: AtomicU32 = AtomicU32::new(0);
static NOTED_GAPS: [AtomicBool; Gap::ALL.len()] = [const { AtomicBool::new(false) }; Gap::ALL.len()];

pub struct Writer {
    buffer: [u64; MAX_MESSAGE_WORDS],
    /// The ring's read position when the monitor last failed to make room.
    stalled_at: Option<u32>,
    patience_millis: i64,
    command: Text<1024>,
}

pub static WRITER: Lock<Writer> = Lock::new(Writer {
    buffer: [0; MAX_MESSAGE_WORDS],
    stalled_at: None,
    patience_millis: PATIENCE_MILLIS,
    command: Text::new(),
});
/// The last question's ticket; none once the monitor has failed to answer.
pub static ASKING: Lock<Option<u32>> = Lock::new(Some(0));

pub fn segment() -> Option<Segment<'static>> {
    // SAFETY: `attach` stored a segment that is never detached.
    (SEGMENT_START.get() != 0).then(|| unsafe { Segment::at(SEGMENT_START.get() as *const u8, SLOT_COUNT.get()) })
}

pub fn segment_range() -> Range<usize> {
    SEGMENT_START.get()..SEGMENT_START.get() + segment().map_or(0, |segment| Segment::bytes(segment.slots.len()))
}

pub fn slot() -> Option<&'static Slot> {
    // SAFETY: `SLOT` is zero or a slot of the segment.
    unsafe { (SLOT.get() as *const Slot).as_ref() }
}

pub fn is_open() -> bool {
    slot().is_some()
}

pub fn pid() -> u32 {
    PID.get()
}

/// Identifies this image of this process to the monitor.
pub fn sequence() -> u64 {
    SEQUENCE.get()
}

/// False in a `vfork` child, which runs in its parent's memory.
pub fn is_own_process() -> bool {
    [PID.get(), 0].contains(&process::id())
}

pub fn attach() {
    PID.set(process::id());
    if let Some((segment, slot)) = session::join(PID.get()) {
        SLOT_COUNT.set(segment.slots.len());
        SEGMENT_START.set(core::ptr::from_ref(segment.header) as usize);
        SLOT.set(slot.map_or(0, |slot| core::ptr::from_ref(slot) as usize));
    }
    let mut writer = WRITER.lock();
    boot::arguments().for_each(|argument| writer.command.push(argument.to_bytes_with_nul()));
}

/// Gives a copy of the process a slot of its own.
pub fn reopen(role: Role) {
    let inherited = slot();
    PID.set(process::id());
    let slot = inherited.and(segment()).and_then(|segment| session::claim(&segment, PID.get()));
    SLOT.set(slot.map_or(0, |slot| core::ptr::from_ref(slot) as usize));
    WRITER.lock().stalled_at = None;
    NOTED_FEATURES.store(0, Relaxed);
    NOTED_GAPS.iter().for_each(|noted| noted.store(false, Relaxed));
    modules::forget_announcements();
    announce(role);
}

/// For a copy of the process that cannot take our locks, and must keep out of its parent's slot. It goes unwatched,
/// which the report states as a loss.
pub fn abandon() {
    if let Some(parents) = slot() {
        parents.abandoned.fetch_add(1, Relaxed);
    }
    SLOT.set(0);
}

pub fn announce(role: Role) {
    let (Some(segment), Some(slot)) = (segment(), slot()) else { return };
    SEQUENCE.set(segment.header.sequence.fetch_add(1, SeqCst));
    let Writer { buffer, command, .. } = &mut *WRITER.lock();
    let command = command.as_bytes().strip_suffix(b"\0").unwrap_or(command.as_bytes());
    let (pid, parent, pid_namespace) = (PID.get(), process::parent_id(), process::pid_namespace());
    let started = Message::Started { pid, parent, pid_namespace, sequence: sequence(), role, command };
    started.encode(buffer).map(|record| slot.ring.push(record));
    ring_doorbell();
}

pub fn ring_doorbell() {
    if let Some(segment) = segment() {
        segment.header.doorbell.fetch_add(1, SeqCst);
        lock::wake(&segment.header.doorbell, 1, Scope::SharedMemory);
    }
}

impl Writer {
    fn push(&mut self, slot: &Slot, message: &Message) -> bool {
        let pushed = message.encode(&mut self.buffer).is_some_and(|record| {
            while !slot.ring.push(record) {
                let read = slot.ring.read.load(Acquire);
                if slot.ring.push(record) {
                    break;
                }
                if self.stalled_at == Some(read) || !wait_for(&slot.ring.read, self.patience_millis, |now| now != read)
                {
                    self.stalled_at = Some(read);
                    return false;
                }
            }
            true
        });
        if !pushed {
            slot.lost.fetch_add(1, Relaxed);
        }
        pushed
    }

    fn introduce(&mut self, slot: &Slot, frames: Stack) {
        for &frame in frames {
            modules::announce_once(Frame(frame).module(), |module| self.push(slot, module));
        }
    }
}

/// Wakes the monitor and waits until it has changed the word as wanted.
fn wait_for(word: &AtomicU32, patience_millis: i64, wanted: impl Fn(u32) -> bool) -> bool {
    const NAP_MILLIS: i64 = 50;
    ring_doorbell();
    let deadline = time::wall_micros() + patience_millis as u64 * 1000;
    // Naps are counted too, as a sandbox may forbid the clock.
    for _ in 0..patience_millis {
        let seen = word.load(Acquire);
        if wanted(seen) || time::wall_micros() > deadline {
            break;
        }
        let _ = lock::wait(word, seen, Some(NAP_MILLIS), Scope::SharedMemory);
    }
    wanted(word.load(Acquire))
}

/// Gives a monitor that has fallen behind one more, longer wait: what follows is the process's last error.
pub fn insist() {
    let mut writer = WRITER.lock();
    (writer.stalled_at, writer.patience_millis) = (None, ANSWER_PATIENCE_MILLIS);
}

/// Queues a message, after the modules of the frames in it, without waking the monitor.
pub fn queue(stacks: &[Stack], message: &Message) {
    let mut writer = WRITER.lock();
    if let Some(slot) = slot() {
        stacks.iter().for_each(|frames| writer.introduce(slot, frames));
        writer.push(slot, message);
    }
}

pub fn send_with_stacks(stacks: &[Stack], message: &Message) {
    queue(stacks, message);
    ring_doorbell();
}

pub fn send(message: &Message) {
    send_with_stacks(&[], message);
}

/// Announces the modules of frames that reach the monitor by another way.
pub fn introduce(frames: Stack) {
    let mut writer = WRITER.lock();
    slot().inspect(|slot| writer.introduce(slot, frames));
}

pub fn note(note: Note) {
    send(&Message::Note { note });
}

/// Says, the first time, that this process has the gap. Tells whether it was the first.
pub fn note_gap(gap: Gap) -> bool {
    let first = !NOTED_GAPS[gap as usize].swap(true, Relaxed);
    if first {
        note(Note::Gap { gap });
    }
    first
}

/// Says, the first time, that a kernel feature worked or that it did not.
pub fn note_feature(Features(features): Features, worked: bool) {
    let bit = if worked { features } else { features << 16 };
    if NOTED_FEATURES.fetch_or(bit, Relaxed) & bit == 0 {
        queue(
            &[],
            &Message::Note { note: if worked { Note::Used { features } } else { Note::Unavailable { features } } },
        );
    }
}

/// None if the monitor does not answer.
fn ask<'a>(stack: Stack, question: impl FnOnce(u32) -> Message<'a>) -> Option<bool> {
    let mut asking = ASKING.lock();
    let (slot, ticket) = (slot()?, (*asking)? + 1);
    queue(&[stack], &question(ticket));
    *asking = wait_for(&slot.answer, ANSWER_PATIENCE_MILLIS, |answer| answer >> 1 == ticket).then_some(ticket);
    if asking.is_none() {
        slot.lost.fetch_add(1, Relaxed);
    }
    asking.map(|_| slot.answer.load(Acquire) & 1 != 0)
}

/// Whether the user wants this site guarded.
pub fn ask_guard(allocated: Stack) -> bool {
    ask(allocated, |ticket| Message::AskGuard { ticket, allocated }).unwrap_or(false)
}

/// Whether the error just sent is one to halt or pause for.
pub fn ask_stop() -> bool {
    ask(&[], |ticket| Message::AskStop { ticket }).unwrap_or(true)
}

/// Says that nothing more will come. A main process waits until the report is on disk.
pub fn finish() {
    let _writer = WRITER.lock();
    let Some(slot) = slot() else { return };
    SLOT.set(0);
    if let Some(segment) = segment().filter(|segment| session::may_end_the_monitor(segment, PID.get())) {
        slot.reported.store(Slot::REPORT_WANTED, Release);
        let is_over = |state| state != Slot::REPORT_WANTED || session::monitor_is_gone(&segment);
        wait_for(&slot.reported, ANSWER_PATIENCE_MILLIS, is_over);
    }
    slot.finished.store(1, Release);
    ring_doorbell();
}

/// Tells the monitor, in a slot of its own, that a program is being started. Safe in a `vfork` child.
pub struct ExecNotice(&'static Slot);

impl ExecNotice {
    /// The number to give [`Self::post`], taken before the program can start.
    pub fn sequence() -> u64 {
        segment().map_or(0, |segment| segment.header.sequence.fetch_add(1, SeqCst))
    }

    pub fn post(pid: u32, sequence: u64, path: &[u8], preload: heapwarden_protocol::Preload) -> Option<Self> {
        let slot = session::claim(&segment()?, pid)?;
        let message = Message::Exec { pid, pid_namespace: process::pid_namespace(), sequence, path, preload };
        slot.ring.push(message.encode(&mut [0; 160])?);
        ring_doorbell();
        Some(Self(slot))
    }

    pub fn withdraw(self) {
        Message::ExecFailed.encode(&mut [0; 1]).map(|record| self.0.ring.push(record));
        self.0.finished.store(1, Release);
        ring_doorbell();
    }
}
