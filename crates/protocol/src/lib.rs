//! What a watched process and the monitor agree on.
//!
//! The monitor makes one System V shared memory segment for a session and names it in [`SESSION_VARIABLE`]. Each
//! watched process claims a [`Slot`] there and writes [`Message`]s to its ring. A forked child and an exec'd image
//! claim a new slot and say everything again, so a slot can be read without any other.
//!
//! A corrupt program can write anything to the segment. Neither side keeps a pointer, a lock or a setting in it, and
//! every reader here checks what it reads.
#![cfg_attr(not(test), no_std)]

mod gap;
mod handover;
mod interruption;
mod ledger;
mod message;
mod options;
mod ring;
mod segment;
#[cfg(test)]
mod tests;
mod wire;

use core::sync::atomic;

pub use gap::Gap;
pub use handover::*;
pub use interruption::Interruption;
pub use ledger::*;
pub use message::*;
pub use options::{Features, GuardMode, Heuristics, LIST_SEPARATOR, OnError, Options};
pub use ring::{Corrupt, MAX_MESSAGE_WORDS, Ring};
pub use segment::*;

const RING_WORDS: u32 = 4096;

/// Holds a [`SessionId`].
pub const SESSION_VARIABLE: &str = "HEAPWARDEN_SESSION";
/// Holds the [`Options`].
pub const OPTIONS_VARIABLE: &str = "HEAPWARDEN_OPTIONS";
/// Without [`SESSION_VARIABLE`], the directory that reports go to.
///
/// The runtime reads a [`SessionId`] from the target of the link `DIR/.session-EUID`. If there is none, or that
/// session is gone or [closing](Header::closing), it runs `$HEAPWARDEN_MONITOR monitor DIR` with no descriptors but
/// /dev/null and with only the `HEAPWARDEN_*` and `OTEL_*` variables, waits for that command to end, and tries again.
/// The command leaves a detached monitor and a current link behind.
pub const DIRECTORY_VARIABLE: &str = "HEAPWARDEN_DIR";
/// Where to look for separate debug files, separated by colons.
pub const DEBUG_VARIABLE: &str = "HEAPWARDEN_DEBUG_DIR";
/// The path of the `heapwarden` executable; see [`DIRECTORY_VARIABLE`].
pub const MONITOR_VARIABLE: &str = "HEAPWARDEN_MONITOR";

/// Sent by `rt_sigqueueinfo` with an [`Interruption`] for [`SNAPSHOT_VALUE`], asks a process for a
/// snapshot. glibc keeps this signal for thread cancellation, so programs can neither block nor handle it.
///
/// Send it only while `SigCgt` in /proc/PID/status shows a handler and the slot is not [finished](Slot::finished). The
/// answer comes from a copy of the process, in a new slot with [`Role::Snapshot`]; if no copy can be made, the process
/// itself sends [`Message::ScanEnded`].
pub const SNAPSHOT_SIGNAL: i32 = 32;
/// The `si_value` of a snapshot request.
pub const SNAPSHOT_VALUE: usize = 0x6877_736e;

/// A process whose glibc is older than 2.28 is not watched.
pub const OLDEST_GLIBC_MINOR: u64 = 28;
/// The `si_value` that tells a process that its [copy](Slot::copy) has ended, and can be reaped.
pub const REAP_VALUE: usize = 0x6877_7270;
