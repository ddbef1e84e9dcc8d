//! Starts in a process that is already running, on a thread that `heapwarden attach` has borrowed.

use core::ffi::CStr;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::SeqCst;

use heapwarden_allocators::{Action, Entry, is_entry_point};
use heapwarden_arch::detour::Detour;
use heapwarden_host::{self as host, late};
use heapwarden_protocol::{ATTACHED_NAME, Array, Gap, Handover, Request, SessionId};
use heapwarden_sys::cell::Flag;
use heapwarden_sys::{seccomp, tls};

use crate::interpose::malloc;
use crate::parts::{GROWTH, GUARDING, HOST, LINK, MEMORY, OPTIONS, WALKER};
use crate::rivals::RIVALS;
use crate::takeover::Plan;
use crate::{copy, exit, fork, signals, snapshot, start, upkeep};

/// Ours would answer for our heap alone, or run our fork handlers a second time.
const NOT_REBOUND: [&CStr; 4] = [c"mallopt", c"malloc_trim", c"_Fork", c"__libc_pthread_init"];

#[cfg_attr(heapwarden_preload, unsafe(export_name = "heapwarden_handover"))]
static HANDOVER: Handover = Handover {
    request: AtomicUsize::new(Handover::PRELOADED),
    outcome: AtomicUsize::new(0),
    detours: AtomicUsize::new(0),
    detour_count: AtomicUsize::new(0),
    gate: AtomicUsize::new(0),
    segv_blocked: AtomicUsize::new(0),
};

/// Some allocator, other than the one behind `malloc`, could not be taken over.
static MISSES_A_HEAP: Flag = Flag::new(false);

/// # Safety
/// The tracer has put that many `T`s there.
unsafe fn slice<'a, T>(Array { start, length }: Array) -> &'a [T] {
    // SAFETY: passed on to the caller.
    unsafe { core::slice::from_raw_parts(start as *const T, length) }
}

/// For our constructor. False if this library was preloaded.
pub fn take_up_first_request() -> bool {
    // SAFETY: the word lies in this library. Only the tracer has changed it, which the compiler must not rule out.
    let request = unsafe { HANDOVER.request.as_ptr().read_volatile() };
    if request == Handover::PRELOADED {
        return false;
    }
    // SAFETY: the tracer has put the request on this thread's stack. A constructor runs with the loader's lock held, and
    // nothing is bound to this library yet.
    unsafe {
        let request = &*(request as *const Request);
        let mut filters = slice::<u64>(request.filters);
        while let Some(filter) = filters.split_off_first().and_then(|&length| filters.split_off(..length as usize)) {
            seccomp::INSTALLED.remember(filter.iter().copied());
        }
        late::begin(ATTACHED_NAME);
        start::bring_up(str::from_utf8(slice(request.options)).unwrap_or_default(), || {});
        MISSES_A_HEAP.set(request.has_hidden_allocator != 0);
        let sees_forks = plan(slice(request.entries));
        if !sees_forks {
            fork::register();
        }
        host::all_objects().any(|object| WALKER.python.adopt(object).is_some());
        malloc::keep_loaders_vectors();
        exit::register(false);
        snapshot::listen();
        HOST.bind_to_ours(|name| !is_entry_point(name.to_bytes()) && !NOT_REBOUND.contains(&name));
        signals::start();
        heapwarden_rejoin(request);
    }
    true
}

/// Makes the detours for the tracer to write. Tells whether there is one for `_Fork`, which unlike a fork handler that
/// is registered this late comes after all the program's.
fn plan(entries: &[Entry]) -> bool {
    let malloc = host::first_definition(c"malloc").unwrap_or(0);
    // The C++ library's `new` calls `malloc`.
    RIVALS.families_mixed.set(true);
    RIVALS.earlier_malloc.set(malloc);
    RIVALS.trust_with_any_address();
    // SAFETY: all zero is a valid detour.
    let all = unsafe { MEMORY.take_slice::<Detour>(entries.len()) }.unwrap_or_default();
    let object_of = |entry: &Entry| HOST.find(entry.address).map(|found| core::ptr::from_ref(found.object()));
    let (mut count, mut has_hooks) = (0, false);
    for entries in entries.chunk_by(|one, other| object_of(one) == object_of(other)) {
        let Some(plan) = Plan::new(entries, false).filter(|plan| count + plan.detours.len() <= all.len()) else {
            MISSES_A_HEAP.set(true);
            continue;
        };
        has_hooks |= plan.finds_hooks();
        all[count..][..plan.detours.len()].copy_from_slice(&plan.detours);
        count += plan.detours.len();
    }
    let is_planned = |address: usize| all[..count].iter().any(|detour| detour.function == address);
    RIVALS.left_alone.set(OPTIONS.keep_allocator || has_hooks || !is_planned(malloc));
    let fork = entries.iter().find(|entry| entry.shape().action == Action::Fork && is_planned(entry.address));
    if RIVALS.left_alone.get() {
        let kept = fork.and_then(|fork| all.iter().find(|detour| detour.function == fork.address).copied());
        count = all.iter_mut().zip(kept).map(|(first, detour)| *first = detour).count();
    }
    HANDOVER.detours.store(all.as_ptr() as usize, SeqCst);
    HANDOVER.detour_count.store(count, SeqCst);
    HANDOVER.gate.store(RIVALS.gate.open.as_ptr() as usize, SeqCst);
    HANDOVER.segv_blocked.store(tls::SEGV_BLOCKED.offset(), SeqCst);
    fork.is_some()
}

/// Joins the session that the request names. The tracer opens the gate afterwards.
///
/// # Safety
/// The request is one that the tracer has made.
#[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
pub unsafe extern "C" fn heapwarden_rejoin(request: &Request) {
    // SAFETY: passed on to the caller.
    let session = str::from_utf8(unsafe { slice(request.session) }).ok().and_then(SessionId::parse);
    RIVALS.gate.open.store(false, SeqCst);
    // `pthread_cancel`, through a pointer that leads past us, may have replaced the handler.
    snapshot::listen();
    if !session.is_some_and(|session| LINK.attach_late(session)) {
        return HANDOVER.outcome.store(Handover::NO_SESSION, SeqCst);
    }
    // They are still set if the last monitor was killed.
    GUARDING.collect_watchpoints();
    copy::begin_line();
    GROWTH.after_fork();
    upkeep::publish_ranges();
    LINK.note_gap(Gap::AttachedLate);
    if RIVALS.left_alone.get() {
        RIVALS.leave_alone();
    } else if MISSES_A_HEAP.get() {
        LINK.note_gap(Gap::PrivateHeap);
    }
    HANDOVER.outcome.store(if RIVALS.left_alone.get() { Handover::LEAVES_ALONE } else { Handover::TAKES_OVER }, SeqCst);
}
