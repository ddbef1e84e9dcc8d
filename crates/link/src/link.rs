//! This process's slot in the memory that it shares with the monitor.
//!
//! The monitor may be slow, stopped or dead, and the program may have scribbled on the memory. No wait here is
//! unbounded, and nothing read from the memory is trusted.

use core::ops::Range;
use core::sync::atomic::Ordering::*;
use core::sync::atomic::{AtomicBool, AtomicU32, fence};

use heapwarden_host::startup;
use heapwarden_protocol::{
    Features, Frame, Gap, MAX_MESSAGE_WORDS, Message, Note, Role, Segment, SessionId, Slot, Stack,
};
use heapwarden_stacks::Modules;
use heapwarden_sys::cell::{Flag, U32, U64, Usize};
use heapwarden_sys::fork_mark::ForkMark;
use heapwarden_sys::lock::{self, Lock, Scope};
use heapwarden_sys::text::Text;
use heapwarden_sys::{process, time};

use crate::namespace::KnownNamespace;
use crate::session::{self, Session};

/// How long a full ring is waited for. After one wait in vain there is no other until the monitor has read again.
const PATIENCE_MILLIS: i64 = 1000;
/// For answers that need the monitor to load debug information first.
const ANSWER_PATIENCE_MILLIS: i64 = 10_000;

pub struct Link {
    modules: &'static Modules,
    session: Session,
    slot: Usize,
    /// Gone in any copy of the process until [`Self::reopen`], so that a copy never writes to its parent's slot.
    owner: ForkMark,
    /// The process is a copy that was made without our preparations.
    is_raw_copy: Flag,
    pid: U32,
    sequence: U64,
    namespace: KnownNamespace,
    /// The monitor should not be late for this image's last words: it is a snapshot, or has sent frames, whose files
    /// may be about to be deleted.
    is_awaited: Flag,
    noted_features: AtomicU32,
    noted_gaps: [AtomicBool; Gap::ALL.len()],
    pub writer: Lock<Writer>,
    /// The last question's ticket; none once the monitor has failed to answer.
    pub asking: Lock<Option<u32>>,
}

pub struct Writer {
    buffer: [u64; MAX_MESSAGE_WORDS],
    /// The ring's read position when the monitor last failed to make room.
    stalled_at: Option<u32>,
    patience_millis: i64,
    command: Text<1024>,
}

impl Link {
    pub const fn new(modules: &'static Modules) -> Self {
        Self {
            modules,
            session: Session::new(),
            slot: Usize::new(0),
            owner: ForkMark::new(),
            is_raw_copy: Flag::new(false),
            pid: U32::new(0),
            sequence: U64::new(0),
            namespace: KnownNamespace::new(),
            is_awaited: Flag::new(false),
            noted_features: AtomicU32::new(0),
            noted_gaps: [const { AtomicBool::new(false) }; Gap::ALL.len()],
            writer: Lock::new(Writer {
                buffer: [0; MAX_MESSAGE_WORDS],
                stalled_at: None,
                patience_millis: PATIENCE_MILLIS,
                command: Text::new(),
            }),
            asking: Lock::new(Some(0)),
        }
    }

    /// Joins the session that the environment names, or starts one.
    pub fn attach(&self) {
        self.open(self.session.join(process::id()));
    }

    /// For a segment that is mapped already.
    pub fn attach_to(&self, segment: Segment<'static>) {
        self.session.adopt(segment);
        self.open(session::claim(&segment, process::id()));
    }

    /// Joins a session while the process runs, and announces it. False if that cannot be done.
    pub fn attach_late(&self, id: SessionId) -> bool {
        self.detach();
        self.writer.lock().command = Text::new();
        let joined = self.session.join_late(id).and_then(|()| self.segment());
        *self.asking.lock() = Some(0);
        self.begin_afresh();
        self.open(joined.and_then(|segment| session::claim(&segment, process::id())));
        self.announce(Role::Exec);
        self.is_open()
    }

    /// Leaves the session for good, without waiting for its monitor.
    pub fn detach(&self) {
        let mut writer = self.writer.lock();
        if let Some(slot) = self.slot() {
            writer.stalled_at = Some(slot.ring.read.load(Acquire));
            self.push(&mut writer, slot, &Message::Note { note: Note::Detached });
            slot.finished.store(1, Release);
            self.ring_doorbell();
        }
        self.slot.set(0);
        self.session.leave();
    }

    fn open(&self, slot: Option<&'static Slot>) {
        self.pid.set(process::id());
        self.owner.set();
        self.slot.set(slot.map_or(0, |slot| core::ptr::from_ref(slot) as usize));
        let mut writer = self.writer.lock();
        startup::arguments().for_each(|argument| writer.command.push(argument.to_bytes_with_nul()));
    }

    pub fn segment(&self) -> Option<Segment<'static>> {
        self.session.segment()
    }

    pub fn segment_range(&self) -> Range<usize> {
        self.segment().map_or(0..0, |segment| {
            let start = core::ptr::from_ref(segment.header) as usize;
            start..start + Segment::bytes(segment.slots.len())
        })
    }

    pub fn slot(&self) -> Option<&'static Slot> {
        self.own_or_inherited_slot().filter(|_| !self.owner.is_wiped())
    }

    fn own_or_inherited_slot(&self) -> Option<&'static Slot> {
        // SAFETY: the word is zero or a slot of the segment.
        unsafe { (self.slot.get() as *const Slot).as_ref() }
    }

    pub fn is_open(&self) -> bool {
        self.slot().is_some()
    }

    pub fn pid(&self) -> u32 {
        self.pid.get()
    }

    /// Identifies this image of this process to the monitor.
    pub fn sequence(&self) -> u64 {
        self.sequence.get()
    }

    /// False in a `vfork` child, which runs in its parent's memory, and in the child of a raw system call, whose
    /// blocks cannot be told from its parent's.
    pub fn is_own_process(&self) -> bool {
        !self.is_raw_copy.get() && !self.owner.is_wiped() && [self.pid.get(), 0].contains(&process::id())
    }

    /// In the child of a raw system call, claims a slot and says that there will be no scan. True if it did.
    pub fn notice_raw_fork(&self) -> bool {
        if !self.owner.is_wiped() || self.own_or_inherited_slot().is_none() || lock::any_held() {
            return false;
        }
        // A thread that did not come along may have held it.
        if self.writer.try_lock().is_none() {
            self.abandon();
            return false;
        }
        self.reopen(Role::Fork);
        self.is_raw_copy.set(true);
        self.note_gap(Gap::RawFork)
    }

    /// Gives a copy of the process a slot of its own.
    pub fn reopen(&self, role: Role) {
        let inherited = self.own_or_inherited_slot();
        self.owner.set();
        self.is_raw_copy.set(false);
        self.pid.set(process::id());
        let slot = inherited.and(self.segment()).and_then(|segment| session::claim(&segment, self.pid.get()));
        self.slot.set(slot.map_or(0, |slot| core::ptr::from_ref(slot) as usize));
        self.begin_afresh();
        self.announce(role);
    }

    fn begin_afresh(&self) {
        self.writer.lock().stalled_at = None;
        self.noted_features.store(0, Relaxed);
        self.noted_gaps.iter().for_each(|noted| noted.store(false, Relaxed));
        self.modules.forget_announcements();
    }

    /// For a copy of the process that cannot take our locks, and must keep out of its parent's slot. It goes unwatched,
    /// which the report states as a loss.
    pub fn abandon(&self) {
        if let Some(parents) = self.own_or_inherited_slot() {
            parents.abandoned.fetch_add(1, Relaxed);
        }
        self.slot.set(0);
    }

    pub fn announce(&self, role: Role) {
        let (Some(segment), Some(slot)) = (self.segment(), self.slot()) else { return };
        self.sequence.set(segment.header.sequence.fetch_add(1, SeqCst));
        let Writer { buffer, command, .. } = &mut *self.writer.lock();
        let command = command.as_bytes().strip_suffix(b"\0").unwrap_or(command.as_bytes());
        let (pid, parent, pid_namespace) = (self.pid.get(), process::parent_id(), self.pid_namespace());
        self.namespace.remember(pid_namespace, pid, parent);
        self.is_awaited.set(matches!(role, Role::Snapshot { .. }));
        let started = Message::Started { pid, parent, pid_namespace, sequence: self.sequence(), role, command };
        started.encode(buffer).map(|record| slot.ring.push(record));
        self.mention(slot);
    }

    pub(crate) fn pid_namespace(&self) -> u64 {
        self.namespace.current(self.segment().map_or(0, |segment| segment.header.pid_namespace.load(Relaxed)))
    }

    /// Rings for the start or end of an image in `slot`, unless the monitor will come by soon enough. It must hurry to
    /// free slots when many are taken, and to find a process of another namespace while that lives.
    pub(crate) fn mention(&self, slot: &Slot) {
        let Some(Segment { header, slots }) = self.segment() else { return };
        fence(SeqCst);
        let can_wait = header.dozing.load(Relaxed) != 0
            && !self.is_awaited.get()
            && slots[..slots.len() / 8].as_ptr_range().contains(&core::ptr::from_ref(slot))
            && self.namespace.is(header.pid_namespace.load(Relaxed));
        if !can_wait {
            self.ring_doorbell();
        }
    }

    pub fn ring_doorbell(&self) {
        if let Some(segment) = self.segment() {
            segment.header.doorbell.fetch_add(1, SeqCst);
            lock::wake(&segment.header.doorbell, 1, Scope::SharedMemory);
        }
    }

    fn push(&self, writer: &mut Writer, slot: &Slot, message: &Message) -> bool {
        let pushed = message.encode(&mut writer.buffer).is_some_and(|record| {
            while !slot.ring.push(record) {
                let read = slot.ring.read.load(Acquire);
                if slot.ring.push(record) {
                    break;
                }
                if writer.stalled_at == Some(read)
                    || !self.wait_for(&slot.ring.read, writer.patience_millis, |now| now != read)
                {
                    writer.stalled_at = Some(read);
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

    fn push_modules(&self, writer: &mut Writer, slot: &Slot, frames: Stack) {
        for &frame in frames {
            self.is_awaited.set(true);
            self.modules.announce_once(Frame(frame), |module| self.push(writer, slot, module));
        }
    }

    /// Wakes the monitor and waits until it has changed the word as wanted.
    fn wait_for(&self, word: &AtomicU32, patience_millis: i64, wanted: impl Fn(u32) -> bool) -> bool {
        const NAP_MILLIS: i64 = 50;
        self.ring_doorbell();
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
    pub fn insist(&self) {
        let mut writer = self.writer.lock();
        (writer.stalled_at, writer.patience_millis) = (None, ANSWER_PATIENCE_MILLIS);
    }

    /// Queues a message, after the modules of the frames in it, without waking the monitor.
    pub fn queue(&self, stacks: &[Stack], message: &Message) {
        let mut writer = self.writer.lock();
        if let Some(slot) = self.slot() {
            stacks.iter().for_each(|frames| self.push_modules(&mut writer, slot, frames));
            self.push(&mut writer, slot, message);
        }
    }

    pub fn send_with_stacks(&self, stacks: &[Stack], message: &Message) {
        self.queue(stacks, message);
        self.ring_doorbell();
    }

    pub fn send(&self, message: &Message) {
        self.send_with_stacks(&[], message);
    }

    /// Announces the modules of frames that reach the monitor by another way.
    pub fn introduce(&self, frames: Stack) {
        let mut writer = self.writer.lock();
        self.slot().inspect(|slot| self.push_modules(&mut writer, slot, frames));
    }

    pub fn note(&self, note: Note) {
        self.send(&Message::Note { note });
    }

    /// Says, the first time, that this process has the gap. Tells whether it was the first.
    pub fn note_gap(&self, gap: Gap) -> bool {
        let first = !self.noted_gaps[gap as usize].swap(true, Relaxed);
        if first {
            self.note(Note::Gap { gap });
        }
        first
    }

    /// Says, the first time, that a kernel feature worked or that it did not.
    pub fn note_feature(&self, Features(features): Features, worked: bool) {
        let bit = if worked { features } else { features << 16 };
        if self.noted_features.fetch_or(bit, Relaxed) & bit == 0 {
            self.queue(
                &[],
                &Message::Note { note: if worked { Note::Used { features } } else { Note::Unavailable { features } } },
            );
        }
    }

    /// None if the monitor does not answer.
    fn ask<'a>(&self, stack: Stack, question: impl FnOnce(u32) -> Message<'a>) -> Option<bool> {
        let mut asking = self.asking.lock();
        let (slot, ticket) = (self.slot()?, (*asking)? + 1);
        self.queue(&[stack], &question(ticket));
        *asking = self.wait_for(&slot.answer, ANSWER_PATIENCE_MILLIS, |answer| answer >> 1 == ticket).then_some(ticket);
        if asking.is_none() {
            slot.lost.fetch_add(1, Relaxed);
        }
        asking.map(|_| slot.answer.load(Acquire) & 1 != 0)
    }

    /// Whether the user wants this site guarded.
    pub fn ask_guard(&self, allocated: Stack) -> bool {
        self.ask(allocated, |ticket| Message::AskGuard { ticket, allocated }).unwrap_or(false)
    }

    /// Whether the error just sent is one to halt or pause for.
    pub fn ask_stop(&self) -> bool {
        self.ask(&[], |ticket| Message::AskStop { ticket }).unwrap_or(true)
    }

    /// Whether [`Self::finish`] may take long.
    pub fn waits_for_report(&self) -> bool {
        self.is_open()
            && self.segment().is_some_and(|segment| self.session.may_end_the_monitor(&segment, self.pid.get()))
    }

    /// Says that nothing more will come. A main process waits until the report is on disk.
    pub fn finish(&self) {
        let _writer = self.writer.lock();
        let Some(slot) = self.slot() else { return };
        self.slot.set(0);
        if let Some(segment) =
            self.segment().filter(|segment| self.session.may_end_the_monitor(segment, self.pid.get()))
        {
            slot.reported.store(Slot::REPORT_WANTED, Release);
            let is_over = |state| state != Slot::REPORT_WANTED || self.session.monitor_is_gone(&segment);
            self.wait_for(&slot.reported, ANSWER_PATIENCE_MILLIS, is_over);
        }
        slot.finished.store(1, Release);
        self.mention(slot);
    }
}
