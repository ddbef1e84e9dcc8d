//! Announces programs that are about to start, so that the monitor misses those that never announce themselves.

use core::sync::atomic::Ordering::*;

use heapwarden_protocol::{Message, Preload, Slot};

use crate::link::Link;
use crate::session;

/// Tells the monitor, in a slot of its own, that a program is being started. Safe in a `vfork` child.
pub struct ExecNotice<'a> {
    link: &'a Link,
    slot: &'a Slot,
}

impl<'a> ExecNotice<'a> {
    /// The number to give [`Self::post`], taken before the program can start.
    pub fn sequence(link: &Link) -> u64 {
        link.segment().map_or(0, |segment| segment.header.sequence.fetch_add(1, SeqCst))
    }

    pub fn post(link: &'a Link, pid: u32, sequence: u64, path: &[u8], preload: Preload) -> Option<Self> {
        let slot = session::claim(&link.segment()?, pid)?;
        let message = Message::Exec { pid, pid_namespace: link.pid_namespace(), sequence, path, preload };
        slot.ring.push(message.encode(&mut [0; 160])?);
        link.mention(slot);
        Some(Self { link, slot })
    }

    pub fn withdraw(self) {
        Message::ExecFailed.encode(&mut [0; 1]).map(|record| self.slot.ring.push(record));
        self.slot.finished.store(1, Release);
        self.link.mention(self.slot);
    }
}
