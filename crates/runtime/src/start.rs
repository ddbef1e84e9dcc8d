//! Brings the parts up. That may be needed before any constructor has run, since the loader allocates.

use core::ffi::c_void;
use core::ops::Range;

use heapwarden_arch as arch;
use heapwarden_heap as heap;
use heapwarden_host::{self as host, startup};
use heapwarden_policy::random::Random;
use heapwarden_protocol::{self as protocol, Features, Options};
use heapwarden_sys::area::Window;
use heapwarden_sys::cell::Usize;
use heapwarden_sys::memory::HUGE_PAGE;
use heapwarden_sys::process;
use heapwarden_threads::Thread;

use crate::heap_events::HeapEvents;
use crate::parts::{
    AGING, ALIASES, GROWTH, GUARDING, HEAP, HOST, LINK, MEMORY, MODULES, OPTIONS, SCANNER, SIGNAL_STACKS, SITES,
    THREADS, WALKER, WORLD,
};
use crate::{emulator, hooks};

const WINDOW_BYTES: usize = 1 << 41;
/// What a small process takes of [`MEMORY`], besides its thread's state.
const FIRST_MEMORY: usize = 96 << 10;

/// Zero until the start.
static WINDOW: Usize = Usize::new(0);

/// Where all our memory but the heap lies.
pub fn window() -> Range<usize> {
    WINDOW.get()..WINDOW.get() + WINDOW_BYTES
}

/// Makes the heap usable. The first call comes while the process has one thread: starting a second allocates.
#[inline]
pub fn ensure() {
    if WINDOW.get() == 0 {
        start();
    }
}

#[cold]
fn start() {
    let options = startup::variable(protocol::OPTIONS_VARIABLE).and_then(|text| str::from_utf8(text).ok());
    bring_up(options.unwrap_or_default(), || {
        if host::is_supported() {
            LINK.attach();
        }
        if emulator::is_guest() {
            emulator::stand_aside();
        }
    });
}

/// Call it once, while no other thread can enter this library. `join` opens the link, if that is not done later.
pub fn bring_up(options: &str, join: impl FnOnce()) {
    let places = arch::QUIET_ADDRESSES;
    WINDOW.set(places.start + Random(startup::entropy()).below((places.len() / HUGE_PAGE) as u64) as usize * HUGE_PAGE);
    // SAFETY: there is one thread, and no part has started.
    unsafe { OPTIONS.set(Options::parse(options)) };

    let mut free = Window::new(window());
    // First, where the work stack shares page tables with the nursery.
    SIGNAL_STACKS.place(&mut free);
    MEMORY.place(&mut free, size_of::<Thread>() + FIRST_MEMORY, 1 << 38);
    assert!(HEAP.start(&heap_config(), &mut free).is_some(), "no memory for the heap's tables");
    HOST.start(HEAP.extent());
    WALKER.start(&mut free);
    SITES.start(&mut free);
    MODULES.start(&mut free);
    THREADS.start(&mut free);
    notice_thread_exits();
    WORLD.place(&mut free);
    AGING.start(&mut free);
    GROWTH.start(&mut free);
    ALIASES.place(&mut free);
    SCANNER.start(&mut free);
    join();
    GUARDING.start(&mut free);
}

fn heap_config() -> heap::Config {
    let hooks = hooks::installed();
    heap::Config {
        base: hooks.and_then(|hooks| hooks.heap_base).unwrap_or(window().end),
        arenas: 2 * process::usable_cpus(),
        lean: OPTIONS.lean && hooks.is_none(),
        red_zone: hooks.map(|hooks| hooks.red_zone),
        shadow_offset: hooks.map(|hooks| hooks.shadow_offset).filter(|&offset| offset != 0),
        huge_pages: OPTIONS.may_use(Features::HUGE_PAGES),
        // A checker proves idleness block by block, and has no use for pages of one age.
        seal_after: if hooks.is_some() { u32::MAX } else { heapwarden_detectors::aging::seal_after(&OPTIONS) },
    }
}

/// Call it again once the process can have threads, if it could not at the start.
pub fn notice_thread_exits() {
    extern "C" fn ended(_: *mut c_void) {
        THREADS.retire(|thread| {
            thread.local.return_slots(&HEAP, &HeapEvents::NONE);
            SIGNAL_STACKS.remove();
        });
    }
    HOST.create_exit_key(ended);
}
