//! A lock that spins briefly and then sleeps, and that signal handlers can reason about.
//!
//! Each thread counts the locks that it holds. A handler that needs locks checks [`any_held`] and, if it interrupted
//! a holder, calls [`defer`] to have its signal sent again when the last lock is let go.

use core::cell::UnsafeCell;
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};
use core::sync::atomic::Ordering::*;
use core::sync::atomic::{AtomicU32, compiler_fence};

use crate::interleaving::{self, Point};
use crate::{Errno, Result, signal, syscall, tls};

const FREE: u32 = 0;
const HELD: u32 = 1;
const CONTENDED: u32 = 2;
const SPINS: usize = 200;
/// The `si_value` of a signal that was deferred.
pub const DEFERRED_VALUE: usize = 0x6877_6466;

#[repr(C)]
pub struct Lock<T> {
    state: AtomicU32,
    value: UnsafeCell<T>,
}

// SAFETY: the value is only reached through a `Guard`, of which there is one at a time.
unsafe impl<T: Send> Sync for Lock<T> {}

/// It stays in its thread, which counts the locks that it holds.
pub struct Guard<'a, T>(&'a Lock<T>, PhantomData<*mut T>);

impl<T> Lock<T> {
    pub const fn new(value: T) -> Self {
        Self { state: AtomicU32::new(FREE), value: UnsafeCell::new(value) }
    }

    #[inline]
    pub fn lock(&self) -> Guard<'_, T> {
        count_one_more();
        if !self.try_take() {
            self.wait();
        }
        Guard(self, PhantomData)
    }

    pub fn try_lock(&self) -> Option<Guard<'_, T>> {
        count_one_more();
        if !self.try_take() {
            count_one_less();
            return None;
        }
        Some(Guard(self, PhantomData))
    }

    #[inline]
    fn try_take(&self) -> bool {
        self.state.compare_exchange(FREE, HELD, Acquire, Relaxed).is_ok()
    }

    #[cold]
    fn wait(&self) {
        for _ in 0..SPINS {
            if self.state.load(Relaxed) == FREE && self.try_take() {
                return;
            }
            core::hint::spin_loop();
        }
        while self.state.swap(CONTENDED, Acquire) != FREE {
            if !interleaving::reach(Point::Waiting) {
                let _ = wait(&self.state, CONTENDED, None, Scope::Process);
            }
        }
    }
}

/// A lock seen without its value, so that all of them can be held across `fork`.
pub trait Hold {
    fn hold(&self);
    /// For a thread that the holder may be waiting for: a garbage collector suspends threads wherever they are.
    fn hold_within(&self, millis: u32) -> bool;
    /// As [`Self::hold_within`] and then letting go, but a free lock is only read.
    fn comes_free(&self, millis: u32) -> bool;
    /// # Safety
    /// This thread called `hold` and has not let go since.
    unsafe fn let_go(&self);
}

impl<T> Hold for Lock<T> {
    fn hold(&self) {
        core::mem::forget(self.lock());
    }

    fn hold_within(&self, millis: u32) -> bool {
        count_one_more();
        // Naps are counted, as a sandbox may forbid the clock. A lock that keeps changing hands is soon ours.
        let mut naps = 0;
        while self.state.swap(CONTENDED, Acquire) != FREE {
            if naps == millis {
                count_one_less();
                return false;
            }
            let slept = wait(&self.state, CONTENDED, Some(1), Scope::Process);
            naps += u32::from(slept.is_err_and(|error| error != Errno(libc::EAGAIN)));
        }
        true
    }

    #[inline]
    fn comes_free(&self, millis: u32) -> bool {
        self.state.load(Relaxed) == FREE || self.hold_within(millis).then(|| drop(Guard(self, PhantomData))).is_some()
    }

    unsafe fn let_go(&self) {
        drop(Guard(self, PhantomData));
    }
}

impl<T> Drop for Guard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        if self.0.state.swap(FREE, Release) == CONTENDED {
            wake(&self.0.state, 1, Scope::Process);
        }
        count_one_less();
    }
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;
    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the lock is held.
        unsafe { &*self.0.value.get() }
    }
}

impl<T> DerefMut for Guard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the lock is held.
        unsafe { &mut *self.0.value.get() }
    }
}

#[inline]
fn count_one_more() {
    tls::LOCKS_HELD.set(tls::LOCKS_HELD.get() + 1);
    compiler_fence(SeqCst);
}

#[inline]
fn count_one_less() {
    compiler_fence(SeqCst);
    let held = tls::LOCKS_HELD.get() - 1;
    tls::LOCKS_HELD.set(held);
    if held == 0 && tls::DEFERRED_SIGNALS.get() != 0 {
        send_deferred();
    }
}

#[cold]
fn send_deferred() {
    let signals = tls::DEFERRED_SIGNALS.get();
    tls::DEFERRED_SIGNALS.set(0);
    (1..=64)
        .filter(|&number| signals as u64 & signal::bit(number) != 0)
        .for_each(|number| signal::queue(number, DEFERRED_VALUE));
}

pub fn any_held() -> bool {
    tls::LOCKS_HELD.get() != 0
}

pub fn defer(number: i32) {
    tls::DEFERRED_SIGNALS.set(tls::DEFERRED_SIGNALS.get() | signal::bit(number) as usize);
}

#[derive(Clone, Copy)]
#[repr(i32)]
pub enum Scope {
    Process = libc::FUTEX_PRIVATE_FLAG,
    SharedMemory = 0,
}

/// Sleeps while the word holds `value`. May return early.
pub fn wait(word: &AtomicU32, value: u32, most_millis: Option<i64>, scope: Scope) -> Result<()> {
    let timeout =
        most_millis.map(|millis| libc::timespec { tv_sec: millis / 1000, tv_nsec: millis % 1000 * 1_000_000 });
    let timeout = timeout.as_ref().map_or(core::ptr::null(), core::ptr::from_ref);
    // SAFETY: the kernel only reads the word and the timeout.
    unsafe { syscall!(SYS_futex, word.as_ptr(), libc::FUTEX_WAIT | scope as i32, value, timeout) }.map(drop)
}

pub fn wake(word: &AtomicU32, waiters: i32, scope: Scope) {
    // SAFETY: waking touches no memory.
    let _ = unsafe { syscall!(SYS_futex, word.as_ptr(), libc::FUTEX_WAKE | scope as i32, waiters) };
}
