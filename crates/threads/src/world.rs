//! Stops every other thread, outside all of our locks, and gets its registers.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::*;

use heapwarden_host::{Host, STOP_SIGNAL};
use heapwarden_protocol::{Interruption, ScanOutcome};
use heapwarden_sys::area::{Area, Window};
use heapwarden_sys::cell::{U32, Usize};
use heapwarden_sys::lock::{self, Hold, Scope};
use heapwarden_sys::signal::Handler;
use heapwarden_sys::{Errno, process, seccomp, syscall, tasks, time, tls};

use crate::reserved::{HANDLED, Reserved};
use crate::resume::Resumer;

const STOP_VALUE: usize = 0x6877_7374;
const MOST_THREADS: usize = 1 << 20;

pub struct OtherThread {
    pub id: U32,
    /// Zero until the thread has stopped, and for one that turned out not to run the program's code.
    context: Usize,
    pub descriptor: Usize,
}

pub struct World {
    host: &'static Host,
    resumer: &'static Resumer,
    signal: Reserved,
    /// Calls [`Self::stop_here`].
    handler: Handler,
    /// Every lock that a thread must not be stopped in.
    locks: &'static (dyn Hold + Sync),
    others: Area<OtherThread>,
    count: Usize,
    /// Odd while threads are to stay stopped.
    epoch: AtomicU32,
    arrivals: AtomicU32,
}

impl World {
    /// A thread may be suspended in a lock until this one has taken a signal, which it cannot on the work stack.
    pub const LOCK_PATIENCE_MILLIS: u32 = 20;

    /// # Safety
    /// The handler calls [`Self::stop_here`], and goes on to the handler that it returns.
    pub const unsafe fn new(
        host: &'static Host,
        resumer: &'static Resumer,
        handler: Handler,
        locks: &'static (dyn Hold + Sync),
    ) -> Self {
        Self {
            host,
            resumer,
            signal: Reserved::new(STOP_SIGNAL),
            handler,
            locks,
            // SAFETY: an entry is made of integers.
            others: unsafe { Area::new() },
            count: Usize::new(0),
            epoch: AtomicU32::new(0),
            arrivals: AtomicU32::new(0),
        }
    }

    pub fn place(&self, window: &mut Window) {
        self.others.place(window, MOST_THREADS);
    }

    fn others(&self) -> &[OtherThread] {
        &self.others.as_slice()[..self.count.get()]
    }

    /// # Safety
    /// The arguments are the kernel's, for a handler that holds nothing which needs dropping.
    pub unsafe fn stop_here(&self, request: &Interruption, context: &mut libc::ucontext_t) -> usize {
        if !request.asks_for(STOP_VALUE) {
            return self.signal.pass_on(context);
        }
        let id = process::thread_id();
        // A thread that is still here when the next stop begins gets a signal for that one as soon as it leaves.
        let epoch = self.epoch.load(SeqCst);
        if let Some(entry) = self.others().iter().find(|other| other.id.get() == id).filter(|_| epoch % 2 == 1) {
            entry.descriptor.set(tls::thread_pointer());
            entry.context.set(core::ptr::from_ref(context) as usize);
            self.arrivals.fetch_add(1, SeqCst);
            lock::wake(&self.arrivals, 1, Scope::Process);
            while self.epoch.load(SeqCst) == epoch {
                let _ = lock::wait(&self.epoch, epoch, None, Scope::Process);
            }
        }
        // SAFETY: passed on to the caller.
        unsafe { self.resumer.resume(request, context) };
        HANDLED
    }

    /// To be called on the work stack.
    pub fn stop(&self, patience_millis: u64) -> Stopped<'_> {
        self.count.set(0);
        if self.host.is_single_threaded() {
            return Stopped { world: self, outcome: Ok(()) };
        }
        // Growing takes a lock, so there must be room beforehand for the threads that may start meanwhile.
        let room = count_threads().and_then(|count| self.others.grow(2 * count + 1024).ok_or(ScanOutcome::OutOfMemory));
        if !self.locks.hold_within(Self::LOCK_PATIENCE_MILLIS) {
            return Stopped { world: self, outcome: Err(ScanOutcome::Busy) };
        }
        self.epoch.fetch_add(1, SeqCst);
        let outcome = room.and_then(|()| self.stop_all(time::wall_micros() + patience_millis * 1000));
        // SAFETY: they were taken above.
        unsafe { self.locks.let_go() };
        Stopped { world: self, outcome }
    }

    /// A thread may start another before it stops, so the list is read until it brings nothing new.
    fn stop_all(&self, deadline: u64) -> Result<(), ScanOutcome> {
        // SAFETY: the caller of `new` vouched for the handler.
        unsafe { self.signal.install(self.handler) }.ok_or(ScanOutcome::Sandboxed)?;
        let own = process::thread_id();
        loop {
            let (known, mut result, mut saw_self) = (self.count.get(), Ok(()), false);
            tasks::for_each(|id| {
                saw_self |= id == own;
                if id != own && result.is_ok() && !self.others()[..known].iter().any(|other| other.id.get() == id) {
                    result = self.ask_to_stop(id);
                }
            })
            .map_err(outcome_of)?;
            result?;
            // /proc may belong to another PID namespace.
            saw_self.then_some(()).ok_or(ScanOutcome::NoProc)?;
            if self.count.get() == known {
                return Ok(());
            }
            self.others()[known..].iter().try_for_each(|other| self.await_stop(other, deadline))?;
        }
    }

    fn ask_to_stop(&self, id: u32) -> Result<(), ScanOutcome> {
        let entry = self.others.as_slice().get(self.count.get()).ok_or(ScanOutcome::ThreadDidNotStop)?;
        entry.context.set(0);
        entry.id.set(id);
        self.count.set(self.count.get() + 1);
        let request = Interruption::new(
            STOP_SIGNAL,
            STOP_VALUE,
            str::from_utf8(tasks::read(id, "syscall", &mut [0; 256])).unwrap_or_default(),
        );
        // SAFETY: the request has the size and layout of a `siginfo_t`.
        match unsafe { syscall!(SYS_rt_tgsigqueueinfo, process::id(), id, STOP_SIGNAL, &raw const request) } {
            Ok(_) | Err(Errno(libc::ESRCH)) => Ok(()),
            Err(seccomp::FORBIDDEN) => Err(ScanOutcome::Sandboxed),
            Err(_) => Err(ScanOutcome::ThreadDidNotStop),
        }
    }

    fn await_stop(&self, other: &OtherThread, deadline: u64) -> Result<(), ScanOutcome> {
        let mut naps = 0;
        loop {
            let arrivals = self.arrivals.load(SeqCst);
            if other.context().is_some() || (naps > 0 && tasks::runs_no_program_code(other.id.get())) {
                return Ok(());
            }
            if time::wall_micros() > deadline
                || naps > 10_000
                || (naps % 256 == 255 && tasks::sleeps_deaf(other.id.get(), STOP_SIGNAL))
            {
                // It may just have gone to sleep in our handler.
                return other.context().map(drop).ok_or(ScanOutcome::ThreadDidNotStop);
            }
            naps += usize::from(
                lock::wait(&self.arrivals, arrivals, Some(1), Scope::Process)
                    .is_err_and(|error| error != Errno(libc::EAGAIN)),
            );
        }
    }
}

impl OtherThread {
    fn context(&self) -> Option<&libc::ucontext_t> {
        // SAFETY: the context is on the stack of a thread that waits in its handler.
        unsafe { (self.context.get() as *const libc::ucontext_t).as_ref() }
    }
}

/// Other threads go on when this is dropped.
pub struct Stopped<'a> {
    world: &'a World,
    pub outcome: Result<(), ScanOutcome>,
}

impl Stopped<'_> {
    pub fn threads(&self) -> impl Iterator<Item = (&OtherThread, &libc::ucontext_t)> + Clone {
        self.world.others().iter().filter_map(|other| Some((other, other.context()?)))
    }
}

impl Drop for Stopped<'_> {
    fn drop(&mut self) {
        let epoch = &self.world.epoch;
        if epoch.load(SeqCst) % 2 == 1 {
            epoch.fetch_add(1, SeqCst);
            lock::wake(epoch, i32::MAX, Scope::Process);
        }
    }
}

pub fn outcome_of(error: Errno) -> ScanOutcome {
    if error == seccomp::FORBIDDEN { ScanOutcome::Sandboxed } else { ScanOutcome::NoProc }
}

fn count_threads() -> Result<usize, ScanOutcome> {
    let mut count = 0;
    tasks::for_each(|_| count += 1).map(|()| count).map_err(outcome_of)
}
