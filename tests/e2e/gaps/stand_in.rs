//! Speaks for a process in a real session, where the gap needs another kernel, an exhausted limit or a lost race.

use std::sync::atomic::Ordering::{Release, SeqCst};

use heapwarden_protocol::{Amount, MAX_MESSAGE_WORDS, Message, Role, ScanOutcome, Segment, SessionId, Slot};

use crate::harness::{Outcome, Session, eventually};

pub struct StandIn<'a> {
    segment: Segment<'a>,
    pub slot: &'a Slot,
}

impl StandIn<'_> {
    pub fn say(&self, message: Message) -> &Self {
        let mut buffer = [0; MAX_MESSAGE_WORDS];
        let record = message.encode(&mut buffer).unwrap();
        eventually("the monitor reads", || self.slot.ring.push(record).then_some(()));
        self
    }

    pub fn scanned(&self, outcome: ScanOutcome) {
        self.say(Message::ScanEnded { outcome, live: Amount { blocks: 0, bytes: 0 } });
    }

    pub fn start(&self) -> &Self {
        let sequence = self.segment.header.sequence.fetch_add(1, SeqCst);
        let pid = std::process::id();
        self.say(Message::Started { pid, parent: 1, pid_namespace: 0, sequence, role: Role::Exec, command: b"a" })
    }
}

/// Runs a session of ours in which `act` has a slot.
pub fn session(act: impl FnOnce(&StandIn)) -> Outcome {
    let script = "echo session $HEAPWARDEN_SESSION; read line; true";
    let running = Session::new("run --error-exitcode 7").args(["sh", "-c", script]).spawn();
    let id = SessionId::parse(&running.await_stdout("session ")).unwrap();
    // SAFETY: the session's segment is attached whole, and is not used after it is detached.
    unsafe {
        let base = libc::shmat(id.shm_id, std::ptr::null(), 0);
        assert_ne!(base as isize, -1);
        let segment = Segment::at(base.cast(), id.slots);
        let slot = segment.claim(std::process::id()).unwrap();
        act(&StandIn { segment, slot });
        slot.finished.store(1, Release);
        libc::shmdt(base);
    }
    running.finish()
}
