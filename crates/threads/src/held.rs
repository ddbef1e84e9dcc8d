//! A thread's allocator state, and how one call at a time gets it.
//!
//! While no call is using the state, its address is in a thread-local word. A call takes it from there, so a signal
//! handler that interrupts the call finds the word empty.

use core::cell::Cell;
use core::ops::Deref;

use heapwarden_heap::Local;
use heapwarden_policy::random::Random;
use heapwarden_stacks::Contexts;
use heapwarden_sys::tls;

/// All zero is valid.
#[repr(C)]
pub struct Thread {
    /// Allocations until the next one to be guarded.
    pub countdown: Cell<i64>,
    pub contexts: Contexts,
    pub(crate) random: Cell<u64>,
    pub(crate) stack: Cell<(usize, usize)>,
    pub(crate) number: usize,
    pub(crate) next_spare: Cell<usize>,
    pub local: Local,
}

impl Thread {
    /// Counts from zero, and is the same for each thread that has this state in turn.
    pub fn number(&self) -> usize {
        self.number
    }

    /// Empty while the state is borrowed.
    pub fn stack(&self) -> core::ops::Range<usize> {
        self.stack.get().0..self.stack.get().1
    }

    pub fn seed(&self, seed: u64) {
        self.random.set(seed);
    }

    pub fn draw<T>(&self, draw: impl FnOnce(&mut Random) -> T) -> T {
        let mut random = Random(self.random.get());
        let value = draw(&mut random);
        self.random.set(random.0);
        value
    }
}

/// Which fast paths the process uses. It is kept in the top bits of the state's address, so that one test finds both.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Path {
    Plain,
    Checked,
    Lean,
}

const PATH_BITS: usize = Path::Lean.bits();

impl Path {
    #[inline(always)]
    pub(crate) const fn bits(self) -> usize {
        match self {
            Self::Plain => 0,
            Self::Checked => 2 << 62,
            Self::Lean => 3 << 62,
        }
    }

    #[inline(always)]
    pub fn of_heap(lean: bool) -> Self {
        if lean { Self::Lean } else { Self::Plain }
    }
}

/// The right to use a state. Until it is [left](Self::leave), the thread's other calls borrow a spare one.
#[must_use]
#[repr(C)]
pub struct Held {
    pub(crate) thread: &'static Thread,
    pub(crate) path: usize,
}

impl Held {
    /// This thread's state, if it is idle and may use this path.
    #[inline(always)]
    pub fn enter(path: Path) -> Option<Self> {
        let word = tls::IDLE_STATE.get();
        let is_ready = match path {
            Path::Plain => word as isize > 0,
            Path::Checked => word & PATH_BITS == Path::Checked.bits(),
            Path::Lean => word >= Path::Lean.bits(),
        };
        is_ready.then(|| Self::take(word, path.bits()))
    }

    /// This thread's state, if it is idle.
    #[inline(always)]
    pub fn idle() -> Option<Self> {
        Some(tls::IDLE_STATE.get()).filter(|&word| word != 0).map(|word| Self::take(word, word & PATH_BITS))
    }

    #[inline(always)]
    fn take(word: usize, path: usize) -> Self {
        tls::IDLE_STATE.set(0);
        // SAFETY: the word held this thread's state, and a signal handler will now find it taken.
        Self { thread: unsafe { &*((word ^ path) as *const Thread) }, path }
    }

    /// For a state that came from [`Self::enter`].
    #[inline(always)]
    pub fn leave(self) {
        tls::IDLE_STATE.set(self.address() | self.path);
    }

    /// False if the state is borrowed.
    #[inline(always)]
    pub fn is_own(&self) -> bool {
        tls::OWN_STATE.get() == self.address()
    }

    #[inline(always)]
    pub(crate) fn address(&self) -> usize {
        core::ptr::from_ref(self.thread) as usize
    }
}

impl Deref for Held {
    type Target = Thread;
    #[inline(always)]
    fn deref(&self) -> &Thread {
        self.thread
    }
}
