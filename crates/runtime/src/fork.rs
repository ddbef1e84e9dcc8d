//! Keeps the runtime whole across `fork`, and makes the child a watched process of its own.

use heapwarden_host::hooks as libc_hooks;
use heapwarden_protocol::Role;
use heapwarden_sys::cell::{Flag, Usize};
use heapwarden_sys::lock::{self, Hold};
use heapwarden_sys::tls;

use crate::parts::{
    AGING, ALIASES, COMPACTION, ERRORS, GROWTH, GUARDING, HEAP, HOST, InnerLocks, LINK, MODULES, POOLS, SIGNAL_STACKS,
    THREADS,
};
use crate::{copy, exit, hooks, thread, upkeep};

static PARKED_STATE: Usize = Usize::new(0);
static HAD_THREADS: Flag = Flag::new(false);

/// # Safety
/// This thread called [`prepare`].
unsafe fn let_go_of_all() {
    // SAFETY: passed on to the caller.
    unsafe {
        InnerLocks.let_go();
        SIGNAL_STACKS.work.let_go();
    }
}

pub fn register() {
    extern "C" fn prepare_with_streams() {
        // glibc takes this lock after the handlers have run, and its holder may be waiting to allocate.
        libc_hooks::lock_streams();
        prepare();
    }
    extern "C" fn parent_with_streams() {
        in_parent();
        // SAFETY: `prepare_with_streams` took it.
        unsafe { libc_hooks::unlock_streams() };
        exit::after_fork_in_parent();
    }
    extern "C" fn child_with_streams() {
        // SAFETY: the child has one thread.
        unsafe { libc_hooks::reset_streams_lock() };
        in_child();
    }
    libc_hooks::at_fork(prepare_with_streams, parent_with_streams, child_with_streams);
}

/// To be followed by [`in_parent`] and [`in_child`].
pub fn prepare() {
    if lock::any_held() {
        return tls::UNPREPARED_FORKS.set(tls::UNPREPARED_FORKS.get() + 1);
    }
    // A signal handler that allocates meanwhile must not take a fast path, which can end in a lock.
    let state = tls::IDLE_STATE.get();
    tls::IDLE_STATE.set(0);
    SIGNAL_STACKS.work.hold();
    InnerLocks.hold();
    ALIASES.copy_aside();
    PARKED_STATE.set(state);
    HAD_THREADS.set(!HOST.is_single_threaded());
}

fn ends_unprepared_fork() -> bool {
    tls::UNPREPARED_FORKS.get().checked_sub(1).map(|left| tls::UNPREPARED_FORKS.set(left)).is_some()
}

pub fn in_parent() {
    if ends_unprepared_fork() {
        return;
    }
    let state = PARKED_STATE.get();
    ALIASES.drop_copy();
    // SAFETY: `prepare` holds them.
    unsafe { let_go_of_all() };
    tls::IDLE_STATE.set(state);
}

pub fn in_child() {
    tls::DEFERRED_SIGNALS.set(0);
    if ends_unprepared_fork() {
        return LINK.abandon();
    }
    // SAFETY: `prepare` holds them.
    unsafe { let_go_of_all() };
    ALIASES.make_private();
    HEAP.begin_generation();
    copy::open_own_line(Role::Fork);
    AGING.after_fork();
    COMPACTION.after_fork();
    POOLS.after_fork();
    GROWTH.after_fork();
    upkeep::publish_ranges();
    ERRORS.muted.after_fork();
    exit::after_fork_in_child();
    THREADS.after_fork(HAD_THREADS.get());
    tls::IDLE_STATE.set(PARKED_STATE.get());
    thread::with(|thread| {
        thread.local.abandon_slots(&HEAP);
        GUARDING.reseed(thread);
    });
    if let Some(hooks) = hooks::installed() {
        MODULES.one_frame_each().for_each(|frame| LINK.introduce(&[frame]));
        (hooks.forked)();
    }
}
