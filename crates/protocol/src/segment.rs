//! The layout of the shared memory. All zero is a valid, empty state of every part.

use core::fmt;
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::*};

use crate::ledger::{Account, Extent, Ledger, Totals};
use crate::ring::Ring;

/// "heapwdn" and the protocol's version.
pub const MAGIC: u64 = u64::from_le_bytes(*b"heapwdn\x01");
pub const MAX_SLOTS: usize = 2048;
pub const COUNTERS: usize = 1024;
pub const HOLDERS: usize = 128;
pub const HOLDER_FRAMES: usize = 15;

/// Names a session as `SHMID:SLOTS:TOKEN`. The token tells it from a later segment with the same id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SessionId {
    pub shm_id: i32,
    /// At most [`MAX_SLOTS`]. Every process maps them all, so use few under an address-space limit.
    pub slots: usize,
    pub token: u64,
}

impl SessionId {
    pub fn parse(text: &str) -> Option<Self> {
        let mut parts = text.split(':');
        let shm_id = parts.next()?.parse().ok()?;
        let slots = parts.next()?.parse().ok().filter(|slots| (1..=MAX_SLOTS).contains(slots))?;
        Some(Self { shm_id, slots, token: parts.next()?.parse().ok()? })
    }
}

/// The abstract socket at which a process that has changed user shows its session's token. The monitor gives that user
/// the segment, answers with a byte, and takes it back when the socket is closed.
pub struct Door(pub SessionId);

impl fmt::Display for Door {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        // Anybody can read the name. Some of the token keeps others from taking it first, and the rest stays secret.
        write!(out, "heapwarden-door/{}/{:x}", self.0.shm_id, self.0.token >> 44)
    }
}

impl fmt::Display for SessionId {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}:{}:{}", self.shm_id, self.slots, self.token)
    }
}

#[repr(C, align(4096))]
pub struct Header {
    pub magic: AtomicU64,
    pub token: AtomicU64,
    /// Orders [`Started`](crate::Message::Started) and [`Exec`](crate::Message::Exec) across slots.
    pub sequence: AtomicU64,
    /// The monitor's PID namespace; zero if it cannot tell.
    pub pid_namespace: AtomicU64,
    /// A futex that writers raise and wake when there is something to read.
    pub doorbell: AtomicU32,
    /// Set while the monitor is going to read again soon in any case, so that routine news needs no doorbell.
    pub dozing: AtomicU32,
    /// Set by a monitor about to end, which then looks at `owners` once more. Writers check it after claiming.
    pub closing: AtomicU32,
    /// Processes that found no free slot and so went unwatched.
    pub turned_away: AtomicU32,
    /// The monitor's pid once it is in the background, where whoever ends the service may kill it.
    pub detached_monitor: AtomicU32,
    /// The pid of the process that started the monitor, if one did.
    pub founder: AtomicU32,
    /// Each slot's pid, as its process sees it, or zero when free.
    pub owners: [AtomicU32; MAX_SLOTS],
}

/// A site that holds much memory. Counts the pages that a busy site owns, and its large blocks.
#[repr(C)]
pub struct Holder {
    pub bytes: AtomicU64,
    /// [`Frame`](crate::Frame)s, up to the first zero. Their modules have been announced in the ring.
    pub frames: [AtomicU64; HOLDER_FRAMES],
}

#[repr(C, align(4096))]
pub struct Slot {
    /// Set when nothing more will be written. The monitor frees a slot then, or when its process is gone or has
    /// started another image.
    pub finished: AtomicU32,
    /// Messages dropped because the ring stayed full.
    pub lost: AtomicU32,
    /// Children that could not claim a slot, as they were forked while the runtime held a lock.
    pub abandoned: AtomicU32,
    /// A futex: `ticket << 1 | yes`, the monitor's answer to [`AskGuard`](crate::Message::AskGuard).
    pub answer: AtomicU32,
    /// A futex. A process whose end may get the monitor killed sets it to [`Slot::REPORT_WANTED`] after its last
    /// message. The monitor sets it to [`Slot::REPORTED`], and wakes it, once the report on disk holds them all.
    pub reported: AtomicU32,
    /// The pid of the snapshot copy that the process has yet to reap, or zero.
    pub copy: AtomicU32,
    pub holder_count: AtomicU32,
    pub totals: Totals,
    pub ring: Ring,
    /// How often each [`Error`](crate::Error) has recurred since its message. The writer zeroes one before use.
    pub repeats: [AtomicU64; COUNTERS],
    pub holders: [Holder; HOLDERS],
    pub ledger: Ledger,
}

/// A view of the attached segment.
#[derive(Clone, Copy)]
pub struct Segment<'a> {
    pub header: &'a Header,
    pub slots: &'a [Slot],
}

impl<'a> Segment<'a> {
    pub const fn bytes(slots: usize) -> usize {
        size_of::<Header>() + slots * size_of::<Slot>()
    }

    /// # Safety
    /// `base` is page-aligned and stays mapped and writable for [`Self::bytes`] bytes during `'a`.
    pub unsafe fn at(base: *const u8, slots: usize) -> Self {
        // SAFETY: the caller vouches for the range, and every field is an atomic, valid for any bytes.
        unsafe {
            let first = base.add(size_of::<Header>()).cast();
            Self { header: &*base.cast(), slots: core::slice::from_raw_parts(first, slots.min(MAX_SLOTS)) }
        }
    }

    /// Takes the lowest free slot for `pid`.
    pub fn claim(&self, pid: u32) -> Option<&'a Slot> {
        let take =
            |owner: &AtomicU32| owner.load(Relaxed) == 0 && owner.compare_exchange(0, pid, SeqCst, Relaxed).is_ok();
        self.header.owners.iter().zip(self.slots).find(|(owner, _)| take(owner)).map(|(_, slot)| slot)
    }

    /// Empties a slot and offers it again.
    pub fn free(&self, index: usize) {
        let slot = &self.slots[index];
        let Slot { finished, lost, abandoned, answer, reported, copy, holder_count, .. } = slot;
        for word in [finished, lost, abandoned, answer, reported, copy, holder_count] {
            word.store(0, Relaxed);
        }
        slot.totals.reset();
        slot.ring.reset();
        self.header.owners[index].store(0, SeqCst);
    }
}

impl Slot {
    pub const REPORTED: u32 = 1;
    pub const REPORT_WANTED: u32 = 2;

    pub fn accounts_in_use(&self) -> &[Account] {
        in_use(&self.ledger.accounts, &self.totals.accounts)
    }

    /// Large blocks, then mappings.
    pub fn extents_in_use(&self) -> impl Iterator<Item = &Extent> {
        let (ledger, totals) = (&self.ledger, &self.totals);
        in_use(&ledger.blocks, &totals.blocks).iter().chain(in_use(&ledger.mappings, &totals.mappings))
    }

    /// The holders in use. The monitor need not touch the others' pages.
    pub fn holders_in_use(&self) -> &[Holder] {
        in_use(&self.holders, &self.holder_count)
    }
}

fn in_use<'a, T>(table: &'a [T], count: &AtomicU32) -> &'a [T] {
    &table[..(count.load(Acquire) as usize).min(table.len())]
}
