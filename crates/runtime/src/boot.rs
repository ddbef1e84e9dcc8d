//! Start-up: the settings, the layout of our address space, and the hooks into libc.

use core::cell::UnsafeCell;
use core::ffi::{CStr, c_char};
use core::ops::Range;

use heapwarden_heap::{self as heap, Flag, Usize};
use heapwarden_policy::random::Random;
use heapwarden_protocol::{self as protocol, Features, Message, Note, Options, Role};
use heapwarden_sys::area::{Bump, Window};
use heapwarden_sys::memory::HUGE_PAGE;
use heapwarden_sys::{process, time};

use crate::stacks::modules;
use crate::{HEAP, aging, checker, elf, emulator, exit, fork, glibc, guard, interpose, link, signals, stacks, thread};

/// Our memory starts at a random place in this range: above the addresses that V8 and Go ask for, and below where the
/// kernel puts executables, so that it can grow without being reserved.
const PLACES: Range<usize> = 0x4400_0000_0000..0x4800_0000_0000;
const WINDOW_BYTES: usize = 1 << 41;

unsafe extern "C" {
    /// Points at `argc`. The loader sets it, so it is there before libc's `environ` is.
    static __libc_stack_end: *const usize;
}

struct Settings(UnsafeCell<Options>);

// SAFETY: written only by `start`, before there is a second thread.
unsafe impl Sync for Settings {}

static SETTINGS: Settings = Settings(UnsafeCell::new(Options::DEFAULT));
static STARTED: Flag = Flag::new(false);
static HOOKED: Flag = Flag::new(false);
static STARTED_FILTERED: Flag = Flag::new(false);
static WINDOW: Usize = Usize::new(0);
/// Our own memory, which no leak scan reads.
pub static MEMORY: Bump = Bump::new();

#[inline(always)]
pub fn options() -> &'static Options {
    // SAFETY: see `Settings`.
    unsafe { &*SETTINGS.0.get() }
}

pub fn may_use(feature: Features) -> bool {
    !options().disabled.contains(feature)
}

/// Whether the process inherited a seccomp filter, whose rules we cannot know.
pub fn started_filtered() -> bool {
    STARTED_FILTERED.get()
}

/// Where all our memory but the heap lies.
pub fn window() -> Range<usize> {
    WINDOW.get()..WINDOW.get() + WINDOW_BYTES
}

pub fn main_stack_end() -> usize {
    // SAFETY: the loader set it before any of our code ran.
    unsafe { __libc_stack_end as usize }
}

/// The strings of a null-terminated array.
///
/// # Safety
/// The array is null, or it and its strings outlive `'a`.
pub unsafe fn strings<'a>(array: *const *const c_char) -> impl Iterator<Item = &'a CStr> + Clone {
    // SAFETY: passed on to the caller; the walk stops at the terminator.
    (0..).map_while(move |index| unsafe {
        (!array.is_null()).then(|| array.add(index).read().as_ref())?.map(|first| CStr::from_ptr(first))
    })
}

fn arguments_and_environment() -> (*const *const c_char, *const *const c_char) {
    let count = main_stack_end() as *const usize;
    // SAFETY: the kernel lays out argc, argv and envp in a row.
    (count.wrapping_add(1).cast(), count.wrapping_add(2 + unsafe { *count }).cast())
}

/// The environment that the process started with. Programs overwrite it, so read it only at start-up.
pub fn environment() -> impl Iterator<Item = &'static CStr> {
    // SAFETY: the array is on the first stack, which is never unmapped.
    unsafe { strings(arguments_and_environment().1) }
}

pub fn arguments() -> impl Iterator<Item = &'static CStr> {
    // SAFETY: as for `environment`.
    unsafe { strings(arguments_and_environment().0) }
}

pub fn value_of<'a>(name: &str, entry: &'a CStr) -> Option<&'a [u8]> {
    entry.to_bytes().strip_prefix(name.as_bytes())?.strip_prefix(b"=")
}

pub fn variable(name: &str) -> Option<&'static [u8]> {
    environment().find_map(|entry| value_of(name, entry))
}

/// Differs from run to run, whatever the seed.
pub fn entropy() -> Random {
    Random(time::ticks() ^ main_stack_end() as u64)
}

/// Makes the heap usable. The first call comes while the process has one thread: starting a second allocates.
#[inline]
pub fn start() {
    if !STARTED.get() {
        start_once();
    }
}

#[cold]
fn start_once() {
    STARTED.set(true);
    glibc::start();
    STARTED_FILTERED.set(process::is_filtered());
    let text = variable(protocol::OPTIONS_VARIABLE).and_then(|text| str::from_utf8(text).ok());
    // SAFETY: see `Settings`.
    unsafe { *SETTINGS.0.get() = Options::parse(text.unwrap_or_default()) };

    WINDOW.set(PLACES.start + entropy().below((PLACES.len() / HUGE_PAGE) as u64) as usize * HUGE_PAGE);
    let mut free = Window(window());
    MEMORY.place(&mut free, 1 << 38);
    let hooks = checker::hooks();
    let config = heap::Config {
        base: hooks.and_then(|hooks| hooks.heap_base).unwrap_or(window().end),
        arenas: 2 * process::usable_cpus(),
        lean: options().lean && hooks.is_none(),
        red_zone: hooks.map(|hooks| hooks.red_zone),
        huge_pages: may_use(Features::HUGE_PAGES),
        // A checker proves idleness block by block, and has no use for pages of one age.
        seal_after: if hooks.is_some() { u32::MAX } else { aging::seal_after() },
    };
    assert!(HEAP.start(&config, &mut free).is_some(), "no memory for the heap's tables");
    stacks::start(&mut free);
    thread::start(&mut free);
    signals::place(&mut free);
    aging::start(&mut free);
    if glibc::is_supported() {
        link::attach();
    }
    if emulator::is_guest() {
        emulator::stand_aside();
    }
    guard::start();
}

pub fn is_hooked() -> bool {
    HOOKED.get()
}

/// Runs before every other constructor, libc's included.
pub extern "C" fn hook_into_process() {
    if HOOKED.get() {
        return;
    }
    HOOKED.set(true);
    start();
    link::announce(Role::Exec);
    let ours = elf::Object::own();
    if let Some(theirs) = ours.earlier().find_map(|object| object.symbol(c"malloc")) {
        let address = modules::frame_at(theirs).0;
        link::send_with_stacks(&[&[address]], &Message::Note { note: Note::OwnAllocator { address } });
        link::finish();
        interpose::step_aside();
    } else {
        interpose::take_over(ours);
    }
    glibc::withdraw_missing_functions();
    fork::register();
    if link::is_open() {
        exit::register();
        signals::start();
    }
}

#[cfg(heapwarden_preload)]
#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = hook_into_process;
