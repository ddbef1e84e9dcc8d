//! Keeps the runtime whole across `fork`, and makes the child a watched process of its own.

use heapwarden_heap::{Flag, Usize};
use heapwarden_protocol::Role;
use heapwarden_sys::lock::{self, Hold};
use heapwarden_sys::tls;

use crate::aging::{self, compaction};
pub use crate::glibc::is_single_threaded;
use crate::link::{self, holders};
use crate::stacks::{modules, sites};
use crate::{HEAP, checker, errors, exit, guard, pools, signals, thread};

unsafe extern "C" {
    fn __register_atfork(
        prepare: extern "C" fn(),
        parent: extern "C" fn(),
        child: extern "C" fn(),
        library: usize,
    ) -> i32;
    fn _IO_list_lock();
    fn _IO_list_unlock();
    fn _IO_list_resetlock();
}

static PARKED_STATE: Usize = Usize::new(0);
static HAD_THREADS: Flag = Flag::new(false);
static INHERITED_THREADS: Flag = Flag::new(false);

/// Every lock, in the order in which they may be taken.
pub fn locks() -> impl DoubleEndedIterator<Item = &'static dyn Hold> {
    [&signals::stack::WORK as &dyn Hold].into_iter().chain(locks_under_work_stack())
}

pub fn locks_under_work_stack() -> impl DoubleEndedIterator<Item = &'static dyn Hold> {
    let before: [&dyn Hold; 5] =
        [&aging::AGING, &guard::watchpoint::WATCHES, &pools::POOLS, &link::ASKING, &thread::SPARE];
    let after: [&dyn Hold; 7] = [
        &compaction::MERGED,
        &sites::ADDING,
        &holders::LISTED,
        &errors::SEEN,
        &modules::ADDING,
        &link::WRITER,
        &heapwarden_sys::area::GROWING,
    ];
    before.into_iter().chain(HEAP.locks()).chain(after)
}

/// # Safety
/// This thread called [`prepare`].
unsafe fn let_go_of_all() {
    // SAFETY: passed on to the caller.
    locks().rev().for_each(|lock| unsafe { lock.let_go() });
}

/// Whether memory holds the stacks of threads that did not come along through a fork.
pub fn has_inherited_threads() -> bool {
    INHERITED_THREADS.get()
}

pub fn register() {
    extern "C" fn prepare_with_streams() {
        // glibc takes this lock after the handlers have run, and its holder may be waiting to allocate.
        // SAFETY: the lock is recursive, and both other handlers let go of it.
        unsafe { _IO_list_lock() };
        prepare();
    }
    extern "C" fn parent_with_streams() {
        in_parent();
        // SAFETY: `prepare_with_streams` took it.
        unsafe { _IO_list_unlock() };
        exit::after_fork_in_parent();
    }
    extern "C" fn child_with_streams() {
        // SAFETY: the child has one thread.
        unsafe { _IO_list_resetlock() };
        in_child();
    }
    // SAFETY: the handlers have the right signature, and this library is never unloaded.
    unsafe { __register_atfork(prepare_with_streams, parent_with_streams, child_with_streams, 0) };
}

/// To be followed by [`in_parent`] and [`in_child`].
pub fn prepare() {
    if lock::any_held() {
        return tls::UNPREPARED_FORKS.set(tls::UNPREPARED_FORKS.get() + 1);
    }
    // A signal handler that allocates meanwhile must not take a fast path, which can end in a lock.
    let state = tls::IDLE_STATE.get();
    tls::IDLE_STATE.set(0);
    locks().for_each(Hold::hold);
    compaction::copy_aside();
    PARKED_STATE.set(state);
    HAD_THREADS.set(!is_single_threaded());
}

fn ends_unprepared_fork() -> bool {
    tls::UNPREPARED_FORKS.get().checked_sub(1).map(|left| tls::UNPREPARED_FORKS.set(left)).is_some()
}

pub fn in_parent() {
    if ends_unprepared_fork() {
        return;
    }
    let state = PARKED_STATE.get();
    compaction::drop_copy();
    // SAFETY: `prepare` holds them.
    unsafe { let_go_of_all() };
    tls::IDLE_STATE.set(state);
}

pub fn in_child() {
    tls::DEFERRED_SIGNALS.set(0);
    if ends_unprepared_fork() {
        return link::abandon();
    }
    // SAFETY: `prepare` holds them.
    unsafe { let_go_of_all() };
    compaction::make_private();
    HEAP.begin_generation();
    INHERITED_THREADS.set(INHERITED_THREADS.get() || HAD_THREADS.get());
    become_copy(Role::Fork);
    aging::after_fork();
    pools::after_fork();
    exit::after_fork_in_child();
    thread::after_fork();
    tls::IDLE_STATE.set(PARKED_STATE.get());
    thread::with(|thread| {
        thread.local.abandon_slots(&HEAP);
        thread.reseed();
    });
    checker::after_fork();
}

/// Gives a copy of the process its own line to the monitor.
pub fn become_copy(role: Role) {
    link::reopen(role);
    signals::snapshot::forget_copy();
    errors::SEEN.lock().forget();
    guard::watchpoint::forget_all();
    holders::publish_all();
}
