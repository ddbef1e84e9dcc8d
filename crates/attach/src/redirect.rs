//! Writes the detours that the library has made ready, with every thread stopped and the gate closed.

use std::collections::HashSet;
use std::ops::Range;
use std::time::{Duration, Instant};

use heapwarden_arch::detour::Detour;
use heapwarden_arch::remote::Stopped;
use heapwarden_protocol::{Interruption, REAP_VALUE, SNAPSHOT_SIGNAL};
use heapwarden_sys::signal::bit;

use crate::process::{Process, threads};
use crate::refusal::{Refusal, Result};
use crate::safe_point::TRANSFERS;
use crate::tracee::{Stop, Tracee, tracing};

const ATTEMPTS: u32 = 20;
/// The first attempt gives up after this long. Later ones wait longer, for a machine that is overloaded.
const PATIENCE: Duration = Duration::from_millis(80);
/// How far up a stack a signal frame is looked for.
const SEARCHED_STACK: usize = 16 << 10;
const MOST_DETOURS: usize = 4096;

pub struct Redirection<'a> {
    pub process: &'a Process,
    pub detours: Vec<Detour>,
    /// A thread that is past the start of this would fork without the runtime's preparations.
    pub fork: Range<usize>,
    pub segv_blocked: usize,
}

pub fn read_detours(process: &Process, start: usize, count: usize) -> Result<Vec<Detour>> {
    let bytes = process.read(start, count.min(MOST_DETOURS) * size_of::<Detour>());
    let bytes = bytes.map_err(Refusal::while_trying("read its memory"))?;
    // SAFETY: a detour is made of integers.
    Ok(bytes
        .chunks_exact(size_of::<Detour>())
        .map(|one| unsafe { one.as_ptr().cast::<Detour>().read_unaligned() })
        .collect())
}

impl Redirection<'_> {
    /// Returns for how long the threads were stopped.
    pub fn apply(&self) -> Result<Duration> {
        self.detours.iter().try_for_each(|detour| self.process.write(detour.stub, &detour.code))?;
        let mut longest = Duration::ZERO;
        for attempt in 0..ATTEMPTS {
            let (is_done, pause) = tracing(|| self.attempt(attempt))?;
            longest = longest.max(pause);
            if is_done {
                return Ok(longest);
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        Err(Refusal::ThreadsDidNotStop)
    }

    fn attempt(&self, attempt: u32) -> Result<(bool, Duration)> {
        let (mut seen, mut stopped, mut all_stopped) = (HashSet::new(), Vec::new(), true);
        let mut start = None;
        // A thread may start another before it stops.
        while all_stopped {
            let fresh = threads(self.process.pid).into_iter().filter(|&id| seen.insert(id));
            let fresh: Vec<Tracee> = fresh.filter_map(|id| Tracee::seize(id).transpose()).collect::<Result<_>>()?;
            if fresh.is_empty() {
                break;
            }
            let deadline = *start.get_or_insert_with(Instant::now) + PATIENCE * (1 + attempt * attempt / 4);
            fresh.iter().for_each(Tracee::interrupt);
            for mut tracee in fresh {
                match tracee.wait(deadline) {
                    Some(Stop::Ended) => {}
                    Some(_) => stopped.extend(tracee.settle().ok().map(|registers| (tracee, registers))),
                    None => all_stopped = false,
                }
            }
        }
        stopped.iter().for_each(|(tracee, registers)| self.have_transfer_finished(tracee, registers));
        // A word on a stack may only look like a frame's, and stay there.
        let is_in_the_way = |(_, registers): &(_, Stopped)| {
            self.fork.contains(&registers.pc()) || attempt < ATTEMPTS / 2 && self.may_return_inside(registers)
        };
        let is_ready = all_stopped && !stopped.iter().any(is_in_the_way);
        if is_ready {
            stopped.iter().try_for_each(|(tracee, registers)| self.prepare(tracee, *registers))?;
            // The library of a detour that an earlier `attach` left unwritten may have been unloaded since.
            let unwritten =
                self.detours.iter().filter(|detour| self.process.array(detour.function) == Some(detour.replaced));
            unwritten.into_iter().try_for_each(|detour| self.process.write(detour.function, &detour.jump()))?;
        }
        drop(stopped);
        Ok((is_ready, start.map_or(Duration::ZERO, |start| start.elapsed())))
    }

    /// Whether a signal handler would return into the middle of a jump.
    fn may_return_inside(&self, registers: &Stopped) -> bool {
        let mut stack = [0; SEARCHED_STACK];
        let length = self.process.read_some(registers.sp() & !7, &mut stack);
        let functions = self.detours.iter().map(|detour| detour.function);
        let near = functions.clone().min().unwrap_or(0)..functions.max().unwrap_or(0) + 8;
        let words = stack[..length].as_chunks().0.iter().map(|&word| usize::from_ne_bytes(word));
        words
            .filter(|word| near.contains(word))
            .any(|word| self.detours.iter().any(|detour| detour.moved(word).is_some()))
    }

    fn prepare(&self, tracee: &Tracee, mut registers: Stopped) -> Result<()> {
        if let Some(pc) = self.detours.iter().find_map(|detour| detour.moved(registers.pc())) {
            registers.move_to(pc);
            tracee.set_registers(registers)?;
        }
        // With SIGSEGV blocked, a hit on a guard would be fatal. The C library blocks its own signals only for a moment.
        let mask = tracee.mask()?;
        if mask & (bit(libc::SIGSEGV) | bit(SNAPSHOT_SIGNAL)) == bit(libc::SIGSEGV) {
            self.process.write(registers.thread_pointer().wrapping_add(self.segv_blocked), &[1])?;
            tracee.set_mask(mask & !bit(libc::SIGSEGV))?;
        }
        Ok(())
    }

    /// The runtime's handler makes the rest of a transfer that has been cut short.
    fn have_transfer_finished(&self, tracee: &Tracee, registers: &Stopped) {
        let may_be_short =
            |number| TRANSFERS.contains(&number) || [libc::SYS_recvfrom, libc::SYS_recvmsg].contains(&number);
        if registers.system_call().is_some_and(may_be_short) && registers.result() > 0 {
            let request = Interruption::new(SNAPSHOT_SIGNAL, REAP_VALUE, "");
            // SAFETY: a request has the size and layout of a siginfo_t, which the kernel only reads.
            unsafe {
                libc::syscall(
                    libc::SYS_rt_tgsigqueueinfo,
                    self.process.pid,
                    tracee.id,
                    SNAPSHOT_SIGNAL,
                    &raw const request,
                )
            };
        }
    }
}
