//! Stops every other thread, outside all of our locks, and gets its registers.

use core::sync::atomic::{AtomicU32, Ordering::*};

use heapwarden_heap::{U32, Usize};
use heapwarden_protocol::{Request, ScanOutcome};
use heapwarden_sys::area::{Area, Window};
use heapwarden_sys::file::{self, File};
use heapwarden_sys::lock::{self, Hold, Scope};
use heapwarden_sys::text::{Text, leading_number};
use heapwarden_sys::{Errno, process, seccomp, signal, syscall, time, tls};

use super::reserved::Reserved;
use super::{HANDLED, handler, resume};
use crate::fork;

/// The one with which glibc makes every thread change its user.
pub const STOP_SIGNAL: i32 = 33;
const STOP_VALUE: usize = 0x6877_7374;
const MOST_THREADS: usize = 1 << 20;
const PF_IO_WORKER: u64 = 0x10;

pub struct Other {
    pub id: U32,
    /// Zero until the thread has stopped, and for one that turned out not to run the program's code.
    context: Usize,
    pub descriptor: Usize,
}

static SIGNAL: Reserved = Reserved::new(STOP_SIGNAL);
// SAFETY: an entry is made of integers.
static OTHERS: Area<Other> = unsafe { Area::new() };
static COUNT: Usize = Usize::new(0);
/// Odd while threads are to stay stopped.
static EPOCH: AtomicU32 = AtomicU32::new(0);
static ARRIVALS: AtomicU32 = AtomicU32::new(0);

handler!(fn on_signal => stop_here);

pub fn place(window: &mut Window) {
    OTHERS.place(window, MOST_THREADS);
}

fn others() -> &'static [Other] {
    &OTHERS.as_slice()[..COUNT.get()]
}

impl Other {
    pub fn context(&self) -> Option<&libc::ucontext_t> {
        // SAFETY: the context is on the stack of a thread that waits in its handler.
        unsafe { (self.context.get() as *const libc::ucontext_t).as_ref() }
    }
}

extern "C" fn stop_here(_: i32, request: &Request, context: &mut libc::ucontext_t) -> usize {
    if !request.asks_for(STOP_VALUE) {
        return SIGNAL.pass_on(context);
    }
    let id = process::thread_id();
    // A thread that is still here when the next stop begins gets a signal for that one as soon as it leaves.
    let epoch = EPOCH.load(SeqCst);
    if let Some(entry) = others().iter().find(|other| other.id.get() == id).filter(|_| epoch % 2 == 1) {
        entry.descriptor.set(tls::thread_pointer());
        entry.context.set(core::ptr::from_ref(context) as usize);
        ARRIVALS.fetch_add(1, SeqCst);
        lock::wake(&ARRIVALS, 1, Scope::Process);
        while EPOCH.load(SeqCst) == epoch {
            let _ = lock::wait(&EPOCH, epoch, None, Scope::Process);
        }
    }
    resume::resume(request, context);
    HANDLED
}

/// Other threads go on when this is dropped.
pub struct Stopped(pub Result<(), ScanOutcome>);

impl Stopped {
    pub fn threads(&self) -> impl Iterator<Item = (&Other, &libc::ucontext_t)> + Clone {
        others().iter().filter_map(|other| Some((other, other.context()?)))
    }
}

impl Drop for Stopped {
    fn drop(&mut self) {
        if EPOCH.load(SeqCst) % 2 == 1 {
            EPOCH.fetch_add(1, SeqCst);
            lock::wake(&EPOCH, i32::MAX, Scope::Process);
        }
    }
}

pub fn outcome_of(error: Errno) -> ScanOutcome {
    if error == seccomp::FORBIDDEN { ScanOutcome::Sandboxed } else { ScanOutcome::NoProc }
}

/// To be called on the work stack.
pub fn stop(patience_millis: u64) -> Stopped {
    COUNT.set(0);
    if fork::is_single_threaded() {
        return Stopped(Ok(()));
    }
    // Growing takes a lock, so there must be room beforehand for the threads that may start meanwhile.
    let room = count_threads().and_then(|count| OTHERS.grow(2 * count + 1024).ok_or(ScanOutcome::OutOfMemory));
    fork::locks_under_work_stack().for_each(Hold::hold);
    EPOCH.fetch_add(1, SeqCst);
    let stopped = Stopped(room.and_then(|()| stop_all(time::wall_micros() + patience_millis * 1000)));
    // SAFETY: they were taken above.
    fork::locks_under_work_stack().rev().for_each(|lock| unsafe { lock.let_go() });
    stopped
}

/// Visits the id of every thread.
pub fn for_each_thread(mut visit: impl FnMut(u32)) -> heapwarden_sys::Result<()> {
    File::open(c"/proc/self/task")?
        .for_each_entry(|name| Some(leading_number(name, 10) as u32).filter(|&id| id != 0).map_or((), &mut visit))
}

fn count_threads() -> Result<usize, ScanOutcome> {
    let mut count = 0;
    for_each_thread(|_| count += 1).map(|()| count).map_err(outcome_of)
}

/// A thread may start another before it stops, so the list is read until it brings nothing new.
fn stop_all(deadline: u64) -> Result<(), ScanOutcome> {
    SIGNAL.install(on_signal).ok_or(ScanOutcome::Sandboxed)?;
    let own = process::thread_id();
    loop {
        let (known, mut result, mut saw_self) = (COUNT.get(), Ok(()), false);
        for_each_thread(|id| {
            saw_self |= id == own;
            if id != own && result.is_ok() && !others()[..known].iter().any(|other| other.id.get() == id) {
                result = ask_to_stop(id);
            }
        })
        .map_err(outcome_of)?;
        result?;
        // /proc may belong to another PID namespace.
        saw_self.then_some(()).ok_or(ScanOutcome::NoProc)?;
        if COUNT.get() == known {
            return Ok(());
        }
        others()[known..].iter().try_for_each(|other| await_stop(other, deadline))?;
    }
}

fn task_file<'a>(id: u32, name: &str, buffer: &'a mut [u8]) -> &'a [u8] {
    file::read_start(Text::<64>::format(format_args!("/proc/self/task/{id}/{name}")).as_c_str(), buffer)
        .unwrap_or_default()
}

fn ask_to_stop(id: u32) -> Result<(), ScanOutcome> {
    let entry = OTHERS.as_slice().get(COUNT.get()).ok_or(ScanOutcome::ThreadDidNotStop)?;
    entry.context.set(0);
    entry.id.set(id);
    COUNT.set(COUNT.get() + 1);
    let request = Request::new(
        STOP_SIGNAL,
        STOP_VALUE,
        str::from_utf8(task_file(id, "syscall", &mut [0; 256])).unwrap_or_default(),
    );
    // SAFETY: the request has the size and layout of a `siginfo_t`.
    match unsafe { syscall!(SYS_rt_tgsigqueueinfo, process::id(), id, STOP_SIGNAL, &raw const request) } {
        Ok(_) | Err(Errno(libc::ESRCH)) => Ok(()),
        Err(seccomp::FORBIDDEN) => Err(ScanOutcome::Sandboxed),
        Err(_) => Err(ScanOutcome::ThreadDidNotStop),
    }
}

fn await_stop(other: &Other, deadline: u64) -> Result<(), ScanOutcome> {
    let mut naps = 0;
    loop {
        let arrivals = ARRIVALS.load(SeqCst);
        if other.context().is_some() || (naps > 0 && runs_no_program_code(other.id.get())) {
            return Ok(());
        }
        if time::wall_micros() > deadline || naps > 10_000 || (naps % 256 == 255 && sleeps_deaf(other.id.get())) {
            // It may just have gone to sleep in our handler.
            return other.context().map(drop).ok_or(ScanOutcome::ThreadDidNotStop);
        }
        naps += usize::from(
            lock::wait(&ARRIVALS, arrivals, Some(1), Scope::Process).is_err_and(|error| error != Errno(libc::EAGAIN)),
        );
    }
}

/// Whether a thread sleeps with our signal blocked, which takes a raw system call or a hand-made mask.
fn sleeps_deaf(id: u32) -> bool {
    let mut buffer = [0; 2048];
    let status = task_file(id, "status", &mut buffer);
    let field = |name: &[u8]| status.split(|&byte| byte == b'\n').find_map(|line| line.strip_prefix(name));
    let blocked = field(b"SigBlk:\t").map_or(0, |mask| leading_number(mask, 16));
    field(b"State:\tS").is_some() && blocked & signal::bit(STOP_SIGNAL) != 0
}

/// Whether a thread has ended, or is one that the kernel runs for io_uring.
fn runs_no_program_code(id: u32) -> bool {
    let mut buffer = [0; 256];
    let after_name = task_file(id, "stat", &mut buffer).rsplit(|&byte| byte == b')').next().unwrap_or_default();
    let mut fields = after_name.split(|&byte| byte == b' ').skip(1);
    matches!(fields.next(), Some(b"Z" | b"X"))
        || fields.nth(5).is_some_and(|flags| leading_number(flags, 10) & PF_IO_WORKER != 0)
        || signal::send(id, 0) == Err(Errno(libc::ESRCH))
}
