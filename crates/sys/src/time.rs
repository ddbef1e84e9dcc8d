//! Clocks.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use crate::syscall;

static COUNTER_FAULTS: AtomicBool = AtomicBool::new(false);

/// The processor's time-stamp counter; zero once the program has forbidden reading it.
#[inline]
pub fn ticks() -> u64 {
    if COUNTER_FAULTS.load(Relaxed) { 0 } else { heapwarden_arch::ticks() }
}

/// For `PR_SET_TSC` and seccomp's strict mode, which make reading the counter fault.
pub fn forbid_ticks() {
    COUNTER_FAULTS.store(true, Relaxed);
}

fn micros(clock: libc::clockid_t) -> Option<u64> {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the kernel writes one `timespec`.
    unsafe { syscall!(SYS_clock_gettime, clock, &raw mut time) }.ok()?;
    Some(time.tv_sec as u64 * 1_000_000 + time.tv_nsec as u64 / 1000)
}

/// Zero in a sandbox that forbids the clock.
pub fn wall_micros() -> u64 {
    micros(libc::CLOCK_MONOTONIC).unwrap_or(0)
}

/// The CPU time of this thread, which is what a piece of work costs however busy the machine is.
pub fn thread_micros() -> u64 {
    micros(libc::CLOCK_THREAD_CPUTIME_ID).unwrap_or(0)
}

/// The CPU time of all threads. It stands still while the process is idle, and starts again in a forked child.
pub fn cpu_micros() -> u64 {
    micros(libc::CLOCK_PROCESS_CPUTIME_ID).unwrap_or(0)
}
