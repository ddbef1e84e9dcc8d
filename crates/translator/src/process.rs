//! What all threads share. Signal handlers and generated code get no argument to find it by, so it is the one static.

use core::arch::asm;
use core::ops::Range;
use core::sync::atomic::{AtomicPtr, AtomicU64, Ordering};

use heapwarden_sys::lock::Lock;

use crate::actions::Actions;
use crate::blocks::Context;
use crate::cache::{CACHE_BYTES, Exit, Switch};
use crate::engine::{Engine, RseqArea};
use crate::thread::Thread;
use crate::tool::Tool;
use crate::words::Word;

pub(crate) struct Shared {
    pub tool: &'static dyn Tool,
    pub cache: u64,
    pub switch: Switch,
    pub rseq: RseqArea,
    pub actions: Actions,
    pub obsolete_below: &'static AtomicU64,
    pub engine: Lock<Engine>,
}

static SHARED: AtomicPtr<Shared> = AtomicPtr::new(core::ptr::null_mut());

pub(crate) fn publish(shared: &'static Shared) {
    SHARED.store(core::ptr::from_ref(shared).cast_mut(), Ordering::Release);
}

pub(crate) fn shared() -> &'static Shared {
    // SAFETY: null, or what `publish` was given.
    unsafe { SHARED.load(Ordering::Acquire).as_ref() }.expect("the translator is installed")
}

/// Runs `work` while no other thread translates. For host code only: the guest may need a translation at any time.
pub fn exclusive<R>(work: impl FnOnce(&mut Engine) -> R) -> R {
    work(&mut shared().engine.lock())
}

/// Whether the code that the exit belongs to has been dropped by [`Engine::forget_all`].
#[inline(always)]
pub fn is_obsolete(exit: &Exit) -> bool {
    exit.resume_address() < shared().obsolete_below.load(Ordering::Relaxed)
}

/// Empty until [`crate::install`] has succeeded.
pub fn cache_range() -> Range<u64> {
    if SHARED.load(Ordering::Acquire).is_null() { 0..0 } else { shared().cache..shared().cache + CACHE_BYTES }
}

pub(crate) fn owns(address: u64) -> bool {
    cache_range().contains(&address)
}

/// Where the guest goes to run `pc`.
#[inline(never)]
pub(crate) fn locate(thread: &mut Thread, pc: u64, context: Context) -> u64 {
    exclusive(|engine| engine.plain(pc, context)).unwrap_or_else(|| stray(thread, pc))
}

/// There is no code at `pc`. Jumping there raises the very fault that the program would have had.
pub(crate) fn stray(thread: &mut Thread, pc: u64) -> u64 {
    thread.stray = Some(pc);
    pc
}

/// Runs the guest from the thread's saved registers, at translated address `code`.
///
/// # Safety
/// The thread has a record, `code` is a translation, and nothing on this stack is used again.
pub(crate) unsafe fn resume(code: u64) -> ! {
    Word::Resume.set(code);
    // SAFETY: passed on to the caller.
    unsafe { asm!("jmp {}", in(reg) shared().switch.to_guest, options(noreturn)) }
}
