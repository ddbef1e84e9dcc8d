//! Finds the session's shared memory, and starts a monitor when the process was not started by one.

use core::ffi::c_char;
use core::sync::atomic::Ordering::*;

use heapwarden_host::startup;
use heapwarden_protocol::{DIRECTORY_VARIABLE, MAGIC, MONITOR_VARIABLE, SESSION_VARIABLE, Segment, SessionId, Slot};
use heapwarden_sys::cell::{Flag, Usize};
use heapwarden_sys::memory::{self, Hint};
use heapwarden_sys::text::Text;
use heapwarden_sys::{Errno, file, process, signal, syscall};

use crate::admission;

const ATTEMPTS: usize = 3;

pub struct Session {
    /// The segment, which is never detached.
    start: Usize,
    slot_count: Usize,
    shm_id: Usize,
    own_monitor: Flag,
    /// The process has left, and plain memory lies where the segment did.
    has_left: Flag,
}

impl Default for Session {
    fn default() -> Self {
        Self::new()
    }
}

type Joined = (Segment<'static>, Option<&'static Slot>);

impl Session {
    pub const fn new() -> Self {
        Self {
            start: Usize::new(0),
            slot_count: Usize::new(0),
            shm_id: Usize::new(0),
            own_monitor: Flag::new(false),
            has_left: Flag::new(false),
        }
    }

    /// Whether this may be the main process of a container or a service, at whose end all the rest is killed.
    ///
    /// A service manager is not watched, and keeps a session apart from its services, daemonised or not. Under any other
    /// supervisor, the main process is the one that started the monitor.
    pub fn may_end_the_monitor(&self, segment: &Segment, pid: u32) -> bool {
        let header = segment.header;
        if !self.own_monitor.get() && header.detached_monitor.load(Relaxed) == 0 {
            return false;
        }
        if pid == 1 || pid == header.founder.load(Relaxed) {
            return true;
        }
        let parent = process::parent_id();
        !header.owners.iter().any(|owner| owner.load(Relaxed) == parent)
            && session_of(parent).ok() != session_of(pid).ok()
    }

    /// A dead monitor that nobody has reaped still has a pid, but no longer maps the segment.
    pub fn monitor_is_gone(&self, segment: &Segment) -> bool {
        session_of(segment.header.detached_monitor.load(Relaxed)) == Err(Errno(libc::ESRCH))
            || status_of(self.shm_id.get()).is_some_and(|status| status.shm_nattch == 1)
    }

    pub fn segment(&self) -> Option<Segment<'static>> {
        // SAFETY: `adopt` stored a segment, which is never detached.
        (self.start.get() != 0 && !self.has_left.get())
            .then(|| unsafe { Segment::at(self.start.get() as *const u8, self.slot_count.get()) })
    }

    pub fn adopt(&self, segment: Segment<'static>) {
        self.slot_count.set(segment.slots.len());
        self.start.set(core::ptr::from_ref(segment.header) as usize);
    }

    pub fn join(&self, pid: u32) -> Option<&'static Slot> {
        let (segment, slot) = self.find(pid)?;
        self.adopt(segment);
        slot
    }

    /// For a session that whoever traces the process has named. It takes the place of one that was left.
    pub fn join_late(&self, id: SessionId) -> Option<()> {
        let (bytes, place) = (Segment::bytes(id.slots), self.start.get());
        (status_of(id.shm_id as usize)?.shm_segsz == bytes).then_some(())?;
        let (place, flags) =
            if place != 0 && id.slots == self.slot_count.get() { (place, libc::SHM_REMAP) } else { (0, 0) };
        // SAFETY: the segment has the size that its name implies, and replaces only memory that stands in for one.
        let segment = unsafe { Segment::at(syscall!(SYS_shmat, id.shm_id, place, flags).ok()? as *const u8, id.slots) };
        self.adopt(segment);
        self.shm_id.set(id.shm_id as usize);
        self.has_left.set(false);
        let _ = memory::hint(self.start.get()..self.start.get() + bytes, Hint::NoCoreDump);
        if (segment.header.magic.load(Relaxed), segment.header.token.load(Relaxed)) != (MAGIC, id.token) {
            self.leave();
        }
        self.segment().map(drop)
    }

    /// Other threads may still be writing to the segment, so it is not unmapped but replaced.
    pub fn leave(&self) {
        let Some(segment) = self.segment() else { return };
        self.has_left.set(true);
        let (bytes, flags) =
            (Segment::bytes(segment.slots.len()), memory::PRIVATE | libc::MAP_FIXED | libc::MAP_NORESERVE);
        // SAFETY: any bytes are a valid segment.
        let _ = unsafe { syscall!(SYS_mmap, self.start.get(), bytes, memory::READ_WRITE, flags, usize::MAX, 0) };
    }

    fn find(&self, pid: u32) -> Option<Joined> {
        match startup::variable(SESSION_VARIABLE) {
            Some(name) => self.attach(name).map(|segment| (segment, claim(&segment, pid))),
            None => self.find_by_directory(pid),
        }
    }

    /// Out of line, so that other processes do not touch the stack that its paths need.
    #[inline(never)]
    fn find_by_directory(&self, pid: u32) -> Option<Joined> {
        self.own_monitor.set(true);
        let (mut directory, mut link) = (Text::<4096>::new(), Text::<4096>::new());
        directory.push(startup::variable(DIRECTORY_VARIABLE)?);
        link.push(directory.as_bytes());
        link.push(Text::<32>::format(format_args!("/.session-{}", process::effective_user())).as_bytes());
        let join_current = || {
            let segment = self.attach(file::read_link(link.as_c_str(), &mut [0; 64]).ok()?)?;
            let slot = claim(&segment, pid);
            if segment.header.closing.load(SeqCst) == 0 {
                return Some((segment, slot));
            }
            slot.inspect(|slot| slot.finished.store(1, Release));
            detach(segment);
            None
        };
        join_current().or_else(|| {
            let joined =
                (0..ATTEMPTS).map_while(|_| start_monitor(directory.as_c_str().as_ptr())).find_map(|()| join_current());
            joined.inspect(|(segment, _)| _ = segment.header.founder.compare_exchange(0, pid, Relaxed, Relaxed))
        })
    }

    fn attach(&self, name: &[u8]) -> Option<Segment<'static>> {
        let id = SessionId::parse(str::from_utf8(name).ok()?)?;
        let bytes = Segment::bytes(id.slots);
        // After a change of user, the monitor lets us in for as long as this is kept.
        let status = status_of(id.shm_id as usize);
        let _admission = status.is_none().then(|| admission::ask(id));
        let status = status.or_else(|| status_of(id.shm_id as usize))?;
        // Root can attach anybody's memory, and must not tell its secrets to another user's monitor.
        let private =
            status.shm_perm.mode & 0o077 == 0 && [0, process::effective_user()].contains(&status.shm_perm.cuid);
        (private && status.shm_segsz >= bytes).then_some(())?;
        // SAFETY: the segment has the size that its name implies.
        let segment = unsafe {
            let start = syscall!(SYS_shmat, id.shm_id, 0, 0).ok()?;
            let _ = memory::hint(start..start + bytes, Hint::NoCoreDump);
            Segment::at(start as *const u8, id.slots)
        };
        if (segment.header.magic.load(Relaxed), segment.header.token.load(Relaxed)) != (MAGIC, id.token) {
            detach(segment);
            return None;
        }
        self.shm_id.set(id.shm_id as usize);
        Some(segment)
    }
}

fn session_of(pid: u32) -> heapwarden_sys::Result<usize> {
    // SAFETY: the call takes no pointer and changes nothing.
    unsafe { syscall!(SYS_getsid, pid) }
}

fn status_of(shm_id: usize) -> Option<libc::shmid_ds> {
    // SAFETY: `shmid_ds` is plain integers, and the kernel writes only that.
    unsafe {
        let mut status: libc::shmid_ds = core::mem::zeroed();
        syscall!(SYS_shmctl, shm_id, libc::IPC_STAT, &raw mut status).ok().map(|_| status)
    }
}

pub fn claim(segment: &Segment<'static>, pid: u32) -> Option<&'static Slot> {
    let slot = segment.claim(pid.max(1));
    if slot.is_none() {
        segment.header.turned_away.fetch_add(1, Relaxed);
    }
    slot
}

fn detach(segment: Segment) {
    // SAFETY: callers drop every reference into the segment.
    let _ = unsafe { syscall!(SYS_shmdt, core::ptr::from_ref(segment.header)) };
}

/// Runs `heapwarden monitor DIRECTORY` to its end.
fn start_monitor(directory: *const c_char) -> Option<()> {
    // The value is the end of an entry, and so has its terminator.
    let monitor = startup::variable(MONITOR_VARIABLE)?.as_ptr().cast();
    let arguments = [monitor, c"monitor".as_ptr(), directory, core::ptr::null()];
    let mut environment = [core::ptr::null(); 64];
    let ours = startup::environment()
        .filter(|entry| [&b"HEAPWARDEN_"[..], b"OTEL_"].iter().any(|prefix| entry.to_bytes().starts_with(prefix)));
    environment[..63].iter_mut().zip(ours).for_each(|(place, entry)| *place = entry.as_ptr());
    let _blocked = signal::Blocked::all();
    // SAFETY: both children only make system calls on descriptors of their own, and then exec or exit. There are two
    // because an exec would turn SIGCHLD back on for the first.
    unsafe {
        let mut start = || {
            process::close_all();
            (0..3).for_each(|_| _ = syscall!(SYS_openat, libc::AT_FDCWD, c"/dev/null".as_ptr(), libc::O_RDWR));
            signal::change_mask(libc::SIG_SETMASK, 0);
            let _ = syscall!(SYS_execve, monitor, arguments.as_ptr(), environment.as_ptr());
        };
        process::run_unseen(&mut || _ = process::run_unseen(&mut start)).ok()
    }
}
