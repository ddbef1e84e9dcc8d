//! The session's shared memory, and its futexes.

use std::mem::MaybeUninit;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, fence};
use std::time::Duration;
use std::{io, ptr};

use heapwarden_protocol::{MAGIC, Segment, SessionId, Slot};
use rustix::process::{Resource, geteuid, getrlimit};
use rustix::thread::futex::{self, Flags};

/// Processes watched at one time. A slot costs address space, and memory only once used.
const SLOTS: usize = 1024;
const FEWEST_SLOTS: usize = 8;
/// Under an address-space limit, the segment takes this fraction of it.
const ADDRESS_SPACE_DIVISOR: u64 = 64;

/// A segment that stays attached until this process ends.
#[derive(Clone, Copy)]
pub struct Shared {
    pub id: SessionId,
    pub segment: Segment<'static>,
}

impl Shared {
    pub fn create() -> io::Result<Self> {
        let room = getrlimit(Resource::As).current.unwrap_or(u64::MAX) / ADDRESS_SPACE_DIVISOR;
        let mut slots = (room as usize / size_of::<Slot>()).clamp(FEWEST_SLOTS, SLOTS);
        let shm_id = loop {
            let flags = libc::IPC_CREAT | libc::SHM_NORESERVE | 0o600;
            // SAFETY: no pointer is passed.
            match unsafe { libc::shmget(libc::IPC_PRIVATE, Segment::bytes(slots), flags) } {
                -1 if slots > FEWEST_SLOTS => slots /= 2,
                -1 => return Err(io::Error::last_os_error()),
                shm_id => break shm_id,
            }
        };
        let shared = random().and_then(|token| Self::attach(SessionId { shm_id, slots, token }));
        // Linux lets processes attach a removed segment, and frees it with the last of them, however they end.
        // SAFETY: IPC_RMID reads no buffer.
        unsafe { libc::shmctl(shm_id, libc::IPC_RMID, ptr::null_mut()) };
        let shared = shared?;
        shared.segment.header.pid_namespace.store(crate::procfs::own_pid_namespace(), SeqCst);
        shared.segment.header.token.store(shared.id.token, SeqCst);
        shared.segment.header.magic.store(MAGIC, SeqCst);
        Ok(shared)
    }

    /// Whether `id` names a session of this user whose monitor takes new processes.
    pub fn is_open(id: SessionId) -> bool {
        let ours = status(id.shm_id).is_some_and(|status| {
            status.shm_perm.cuid == geteuid().as_raw() && status.shm_segsz >= Segment::bytes(id.slots)
        });
        let Some(shared) = ours.then(|| Self::attach(id).ok()).flatten() else { return false };
        let header = shared.segment.header;
        let state = (header.magic.load(SeqCst), header.token.load(SeqCst), header.closing.load(SeqCst));
        // SAFETY: nothing refers to the attachment after this.
        unsafe { libc::shmdt(ptr::from_ref(header).cast()) };
        state == (MAGIC, id.token, 0)
    }

    fn attach(id: SessionId) -> io::Result<Self> {
        // SAFETY: the kernel picks a free address.
        let base = unsafe { libc::shmat(id.shm_id, ptr::null(), 0) };
        if base as isize == -1 {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: callers made or measured the segment, and it stays attached while it is referred to.
        Ok(Self { id, segment: unsafe { Segment::at(base.cast(), id.slots) } })
    }

    /// Other processes that map the segment. The kernel counts a forked child before it has claimed a slot.
    pub fn others_attached(&self) -> u64 {
        status(self.id.shm_id).map_or(0, |status| status.shm_nattch.saturating_sub(1))
    }

    /// # Safety
    /// Nothing refers to the segment afterwards.
    pub unsafe fn unmap(self) {
        // SAFETY: passed on to the caller.
        unsafe { libc::shmdt(ptr::from_ref(self.segment.header).cast()) };
    }

    /// Lets another user map the segment too, or only its maker again. Those who have it mapped keep it.
    pub fn give_to(&self, user: u32) -> io::Result<()> {
        let mut status = status(self.id.shm_id).ok_or_else(io::Error::last_os_error)?;
        status.shm_perm.uid = user;
        // SAFETY: IPC_SET only reads the structure.
        let failed = unsafe { libc::shmctl(self.id.shm_id, libc::IPC_SET, &mut status) } != 0;
        if failed { Err(io::Error::last_os_error()) } else { Ok(()) }
    }

    pub fn doorbell(&self) -> &'static AtomicU32 {
        &self.segment.header.doorbell
    }

    /// Call it before reading: what a process wrote without ringing is then found by that reading.
    pub fn set_dozing(&self, dozing: bool) {
        self.segment.header.dozing.store(dozing.into(), SeqCst);
        fence(SeqCst);
    }

    pub fn ring(&self) {
        self.doorbell().fetch_add(1, SeqCst);
        wake(self.doorbell());
    }
}

fn status(shm_id: i32) -> Option<libc::shmid_ds> {
    let mut status = MaybeUninit::uninit();
    // SAFETY: IPC_STAT fills the structure when it succeeds.
    unsafe { (libc::shmctl(shm_id, libc::IPC_STAT, status.as_mut_ptr()) == 0).then(|| status.assume_init()) }
}

pub fn random() -> io::Result<u64> {
    let mut bytes = [0; 8];
    rustix::rand::getrandom(&mut bytes, rustix::rand::GetRandomFlags::empty())?;
    Ok(u64::from_le_bytes(bytes))
}

pub fn wake(word: &AtomicU32) {
    let _ = futex::wake(word, Flags::empty(), i32::MAX as u32);
}

/// Sleeps while `word` holds `seen`, for at most `limit`.
pub fn wait(word: &AtomicU32, seen: u32, limit: Duration) {
    let _ = futex::wait(word, Flags::empty(), seen, limit.try_into().ok().as_ref());
}
