//! Has a borrowed thread make some calls, and then go on as it was. It needs nothing more of us for that.

use std::time::{Duration, Instant};

use heapwarden_arch::RED_ZONE;
use heapwarden_arch::remote::{SECOND_ARGUMENT, Stopped, VECTOR_ALIGNMENT, vectors_for_frame};

use crate::loader::Libc;
use crate::process::Process;
use crate::refusal::{Refusal, Result};
use crate::safe_point::Borrowed;
use crate::tracee::Stop;

const PATIENCE: Duration = Duration::from_secs(5);
/// A handler must not find the thread in the middle of this.
const ALL_SIGNALS: u64 = !0;

/// It builds downwards on the thread's own stack: data first, then the calls, last first.
pub struct Errand<'a> {
    process: &'a Process,
    libc: &'a Libc,
    pub thread: Borrowed,
    lowest: usize,
    /// The frame that the next call to be added returns through. None while data is being added.
    next: Option<usize>,
}

impl<'a> Errand<'a> {
    pub fn new(process: &'a Process, libc: &'a Libc, thread: Borrowed) -> Self {
        Self { process, libc, lowest: thread.going_on.sp() - RED_ZONE, thread, next: None }
    }

    /// Returns their address. A call's frames would overwrite what lies below it, so this comes before any.
    pub fn put(&mut self, bytes: &[u8]) -> Result<usize> {
        assert!(self.next.is_none());
        self.lowest = (self.lowest - bytes.len()) / VECTOR_ALIGNMENT * VECTOR_ALIGNMENT;
        self.process.write(self.lowest, bytes).map(|()| self.lowest)
    }

    fn add_frame(&mut self, registers: Stopped, mask: u64, vectors: usize) -> Result<usize> {
        self.lowest = Stopped::frame_below(self.lowest);
        self.process.write(self.lowest, &registers.frame(self.libc.signal_return, mask, vectors))?;
        Ok(*self.next.insert(self.lowest))
    }

    /// The frame to return through: at first, one that puts back `errno` and then the registers.
    fn continuation(&mut self) -> Result<usize> {
        if let Some(frame) = self.next {
            return Ok(frame);
        }
        let (going_on, mut state) = (self.thread.going_on, self.thread.tracee.vectors()?);
        let length = vectors_for_frame(&mut state);
        let (vectors, errno) = (self.put(&state[..length])?, going_on.thread_pointer().wrapping_add(self.libc.errno));
        let [a, b, c, d] = self.process.array(errno).ok_or(Refusal::NoSafePoint)?;
        let swapped = self.put(&[b, a, d, c])?;
        let last = self.add_frame(going_on, self.thread.tracee.mask()?, vectors)?;
        self.add_frame(going_on.calling(self.libc.swab, [swapped, errno, 4, 0], last), ALL_SIGNALS, 0)
    }

    /// Adds a call before those that are there.
    pub fn precede(&mut self, function: usize, arguments: [usize; 4]) -> Result<()> {
        let frame = self.continuation()?;
        let registers = self.thread.going_on.calling(function, arguments, frame);
        self.add_frame(registers, ALL_SIGNALS, 0).map(drop)
    }

    /// Points the thread at a call before those that are there. It makes them all once it is let go.
    pub fn begin_with(&mut self, function: usize, arguments: [usize; 4]) -> Result<()> {
        let frame = self.continuation()?;
        self.point_at(function, arguments, frame)
    }

    fn point_at(&self, function: usize, arguments: [usize; 4], stack: usize) -> Result<()> {
        self.thread.tracee.set_registers(self.thread.going_on.calling(function, arguments, stack))?;
        self.thread.tracee.set_mask(ALL_SIGNALS)
    }

    /// Has the thread make a file in memory now, and adds the call that closes it. Returns the system call's result, with
    /// the thread stopped again.
    pub fn make_memory_file(&mut self, name: usize) -> Result<i64> {
        self.precede(self.libc.syscall, [libc::SYS_close as usize, usize::MAX, 0, 0])?;
        let closing = self.continuation()?;
        // The thread tells that call the descriptor by itself, so it is closed even if we never learn it.
        if let Some(store_result) = self.libc.store_result {
            self.lowest -= size_of::<usize>();
            self.process.write(self.lowest, &store_result.to_ne_bytes())?;
        }
        let arguments = [libc::SYS_memfd_create as usize, name, libc::MFD_CLOEXEC as usize, closing + SECOND_ARGUMENT];
        self.point_at(self.libc.syscall, arguments, self.lowest)?;
        let (tracee, deadline) = (&mut self.thread.tracee, Instant::now() + PATIENCE);
        for _entry_and_exit in 0..2 {
            tracee.step();
            match tracee.wait(deadline) {
                Some(Stop::SystemCall) => {}
                Some(Stop::Ended) => return Err(Refusal::NoSuchProcess),
                Some(Stop::Asked | Stop::Other) => return Err(Refusal::Stopped),
                None => return Err(Refusal::ThreadsDidNotStop),
            }
        }
        let result = tracee.registers()?.result();
        self.process.write(closing + SECOND_ARGUMENT, &result.to_ne_bytes()).map(|()| result)
    }
}
