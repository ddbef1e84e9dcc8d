//! Each thread's allocator state. States are never unmapped: one whose thread has ended waits, quarantine and all, for
//! the next thread.

use core::ffi::c_void;
use core::ops::Range;

use heapwarden_heap::{Local, Quarantined, Usize};
use heapwarden_policy::random::{Random, mix};
use heapwarden_sys::area::{Area, Window};
use heapwarden_sys::lock::{self, Lock};
use heapwarden_sys::{process, tls};

use crate::boot::{self, MEMORY};
use crate::errors::Witness;
use crate::glibc::libpthread;
use crate::stacks::contexts::Contexts;
use crate::{HEAP, checker, guard, link, signals};

const MOST_THREADS: usize = 1 << 17;
const QUARANTINE_BLOCKS: usize = 256;
const QUARANTINE_BYTES: usize = 256 << 10;
/// Set in `tls::IDLE_STATE` to keep a thread on a checker's fast paths.
const CHECKED: usize = 1 << 63;
/// Set there instead to keep it on those of a lean heap.
const LEAN: usize = 3 << 62;
/// In `tls::OWN_STATE` once the thread's state has been handed back.
const ENDED: usize = 1;

/// All zero is valid.
#[repr(C)]
pub struct Thread {
    /// Allocations until the next one to be guarded.
    pub countdown: i64,
    pub contexts: Contexts,
    pub random: Random,
    pub stack: Range<usize>,
    number: usize,
    next_spare: usize,
    pub local: Local,
}

// SAFETY: zero is a valid address word.
static ALL: Area<Usize> = unsafe { Area::new() };
static COUNT: Usize = Usize::new(0);
static IN_USE: Usize = Usize::new(0);
/// The first state without a thread.
pub static SPARE: Lock<usize> = Lock::new(0);

pub fn start(window: &mut Window) {
    ALL.place(window, MOST_THREADS);
    libpthread::create_exit_key();
}

/// Every state. Their threads may be changing them, so read only what tolerates that.
pub fn all() -> impl Iterator<Item = &'static Thread> {
    // SAFETY: each entry below the count is a state, and states are never unmapped.
    ALL.as_slice().iter().take(COUNT.get()).map(|state| unsafe { &*(state.get() as *const Thread) })
}

/// Makes every thread walk its next stacks afresh.
pub fn forget_contexts() {
    all().for_each(|thread| thread.contexts.clear());
}

/// Takes this thread's state for a fast path, if it may use one. Hand it back with [`leave`].
#[inline(always)]
pub fn enter(lean: bool) -> Option<&'static mut Thread> {
    let state = tls::IDLE_STATE.get();
    if if lean { state < LEAN } else { state as isize <= 0 } {
        return None;
    }
    tls::IDLE_STATE.set(0);
    // SAFETY: the state is this thread's, and a signal handler will now find it taken.
    Some(unsafe { &mut *((if lean { state & !LEAN } else { state }) as *mut Thread) })
}

#[inline(always)]
pub fn leave(thread: &mut Thread, lean: bool) {
    tls::IDLE_STATE.set(core::ptr::from_mut(thread) as usize | if lean { LEAN } else { 0 });
}

/// As [`enter`], for a checker's fast paths.
#[inline(always)]
pub fn enter_checked() -> Option<&'static mut Thread> {
    let state = tls::IDLE_STATE.get();
    (state & LEAN == CHECKED).then(|| {
        tls::IDLE_STATE.set(0);
        // SAFETY: the state is this thread's, and a signal handler will now find it taken.
        unsafe { &mut *((state & !CHECKED) as *mut Thread) }
    })
}

#[inline(always)]
pub fn leave_checked(thread: &mut Thread) {
    tls::IDLE_STATE.set(core::ptr::from_mut(thread) as usize | CHECKED);
}

/// Runs `work` with this thread's state, or with a borrowed one if the thread is ending or a signal handler has
/// interrupted the allocator. Returns none if it interrupted a holder of our locks, or memory has run out.
#[inline]
pub fn with<T>(work: impl FnOnce(&mut Thread) -> T) -> Option<T> {
    let idle = match tls::IDLE_STATE.get() {
        0 => find_state()?,
        idle => idle,
    };
    tls::IDLE_STATE.set(0);
    let state = idle & !LEAN;
    // SAFETY: the state is this thread's or borrowed by it, and a signal handler will find it taken.
    let thread = unsafe { &mut *(state as *mut Thread) };
    let result = work(thread);
    if tls::OWN_STATE.get() == state {
        tls::IDLE_STATE.set(idle)
    } else {
        give_back(thread)
    }
    Some(result)
}

#[cold]
fn find_state() -> Option<usize> {
    if lock::any_held() {
        return None;
    }
    boot::start();
    let thread = take_spare()?;
    let state = core::ptr::from_mut(thread) as usize;
    thread.stack = 0..0;
    if tls::OWN_STATE.get() == 0 {
        tls::OWN_STATE.set(state);
        thread.stack = stack_of(tls::thread_pointer()).unwrap_or_else(main_stack);
        libpthread::notice_thread_exit();
        if link::is_open() {
            signals::stack::install(thread.number);
        }
    }
    Some(match checker::hooks() {
        Some(_) => state | CHECKED,
        None if HEAP.is_lean() => state | LEAN,
        None => state,
    })
}

fn take_spare() -> Option<&'static mut Thread> {
    let mut spare = SPARE.lock();
    // SAFETY: a spare state belongs to whoever takes it off the list.
    let thread = unsafe { (*spare as *mut Thread).as_mut() }.or_else(new_state)?;
    *spare = thread.next_spare;
    IN_USE.set(IN_USE.get() + 1);
    Some(thread)
}

fn new_state() -> Option<&'static mut Thread> {
    let number = COUNT.get();
    let entry = ALL.get_or_grow(number)?;
    let (blocks, bytes) = match checker::hooks() {
        Some(hooks) => {
            ((hooks.quarantine / 128).next_power_of_two().clamp(QUARANTINE_BLOCKS, 1 << 24), hooks.quarantine)
        }
        None => (QUARANTINE_BLOCKS, QUARANTINE_BYTES),
    };
    // SAFETY: all zero is valid for both types.
    let (ring, thread) =
        unsafe { (MEMORY.take_slice::<Quarantined>(blocks)?, &mut MEMORY.take_slice::<Thread>(1)?[0]) };
    thread.contexts.start()?;
    thread.local.start((number % HEAP.arena_count()) as u8, ring, bytes);
    thread.number = number;
    thread.reseed();
    entry.set(core::ptr::from_mut(thread) as usize);
    COUNT.set(number + 1);
    Some(thread)
}

#[cold]
fn give_back(thread: &mut Thread) {
    let mut spare = SPARE.lock();
    thread.next_spare = core::mem::replace(&mut *spare, core::ptr::from_mut(thread) as usize);
    IN_USE.set(IN_USE.get() - 1);
}

/// The number of states that have a thread.
pub fn in_use() -> usize {
    IN_USE.get()
}

impl Thread {
    pub fn reseed(&mut self) {
        self.random = Random(mix(boot::options().seed.unwrap_or_else(|| boot::entropy().word()), self.number as u64));
        self.countdown = guard::next_gap(&mut self.random);
    }
}

pub extern "C" fn ended(_: *mut c_void) {
    with(|thread| {
        thread.local.return_slots(&HEAP, &Witness::NONE);
        signals::stack::remove();
        // With this, `with` hands the state back, and later calls borrow one.
        tls::OWN_STATE.set(ENDED);
    });
}

/// The whole mapping of the stack of the thread whose glibc descriptor is at `descriptor`; none for the first thread.
///
/// The descriptor lies at the top of the stack and records its start and size side by side, at an offset that differs
/// from version to version.
pub fn stack_of(descriptor: usize) -> Option<Range<usize>> {
    const SEARCHED_WORDS: usize = 256;
    const MOST_ABOVE: usize = 16 << 10;
    // SAFETY: every version's descriptor is longer than this.
    let word = |index: usize| unsafe { (descriptor as *const usize).add(index).read_volatile() };
    let mut pairs = (0..SEARCHED_WORDS).map(|index| word(index)..word(index).wrapping_add(word(index + 1)));
    pairs.find(|stack| {
        let below = descriptor.wrapping_sub(stack.start);
        (4096..1 << 40).contains(&below)
            && (SEARCHED_WORDS * 8..MOST_ABOVE).contains(&stack.end.wrapping_sub(descriptor))
    })
}

/// As far as the first thread's stack can reach.
pub fn main_stack() -> Range<usize> {
    let limit = process::limit(libc::RLIMIT_STACK).map_or(0, |limit| limit.rlim_cur.min(1 << 30));
    boot::main_stack_end() - limit as usize..boot::main_stack_end()
}

/// Spare states hold no slots but those that borrowers left, which in a forked child lie among inherited blocks.
pub fn after_fork() {
    let spare = SPARE.lock();
    let mut next = *spare;
    // SAFETY: spare states belong to the holder of the lock.
    while let Some(thread) = unsafe { (next as *mut Thread).as_mut() } {
        thread.local.abandon_slots(&HEAP);
        next = thread.next_spare;
    }
    IN_USE.set(1);
}
