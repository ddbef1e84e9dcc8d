//! Hooks into the process, before every other constructor.

use core::mem::transmute;

use heapwarden_host as host;
use heapwarden_protocol::Role;
use heapwarden_sys::cell::Flag;

use crate::parts::{ACTIONS, LINK, WALKER};
use crate::{attached, exit, fork, interpose, lookups, signals, snapshot, start, takeover, upkeep};

static HOOKED: Flag = Flag::new(false);

pub fn is_hooked() -> bool {
    HOOKED.get()
}

/// Runs before every other constructor, libc's included.
pub extern "C" fn hook_into_process() {
    if HOOKED.get() {
        return;
    }
    HOOKED.set(true);
    if attached::take_up_first_request() {
        return;
    }
    start::ensure();
    LINK.announce(Role::Exec);
    let ours = host::own_object();
    // SAFETY: no other thread exists yet.
    let taken = unsafe { takeover::at_start(ours) };
    match &taken {
        Some(taken) => interpose::take_over(ours, |object| taken.has_operators_of(object)),
        None => interpose::step_aside(),
    }
    // SAFETY: no other thread exists yet.
    unsafe { lookups::start(taken.is_some()) };
    fork::register();
    if LINK.is_open() {
        ours.earlier().chain(ours.later()).any(|object| WALKER.python.adopt(object).is_some());
        upkeep::publish_ranges();
        exit::register(true);
        signals::start();
        snapshot::listen();
    }
}

#[cfg(heapwarden_preload)]
#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = hook_into_process;

/// The last step of libpthread's constructor, in every version that has one.
///
/// Only one library is initialised first, and libpthread takes that place from us. So our constructors run from here,
/// still ahead of all the others. If it is loaded later, it has just replaced our handler of a reserved signal.
#[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
#[cfg_attr(not(heapwarden_preload), allow(dead_code))]
pub unsafe extern "C" fn __libc_pthread_init(generation: usize, reclaim: usize, functions: usize) -> usize {
    let result = host::original(c"__libc_pthread_init").map_or(0, |real| {
        // SAFETY: this is libpthread's own call, which has at most these arguments.
        unsafe {
            transmute::<usize, unsafe extern "C" fn(usize, usize, usize) -> usize>(real)(generation, reclaim, functions)
        }
    });
    if !is_hooked() {
        // SAFETY: this library is relocated, and each of its constructors does nothing when it runs again.
        unsafe { host::own_object().run_constructors() };
    } else if ACTIONS.is_started() {
        snapshot::listen();
    }
    start::notice_thread_exits();
    result
}
