//! Keeps our handlers and stacks in place, and out of the program's sight.
//!
//! A fault while SIGSEGV is blocked kills the process without a handler, so a guard hit would be fatal and unreported.
//! The signal is therefore kept out of every mask, and put back in those that the program reads.

use core::sync::atomic::Ordering::Relaxed;

use heapwarden_host::{self as host, next};
use heapwarden_sys::{signal, tls};
use heapwarden_threads::SignalStacks;
use libc::{SIGSEGV, sighandler_t, sigset_t};

use crate::parts::{ACTIONS, LINK, SIGNAL_STACKS};
use crate::{hooks, signals, snapshot, thread};

const SEGV: u64 = signal::bit(SIGSEGV);

fn first_word(set: &mut sigset_t) -> &mut u64 {
    // SAFETY: a signal set is an array of such words.
    unsafe { &mut *core::ptr::from_mut(set).cast() }
}

fn wrote<T>(place: *mut T) {
    hooks::installed().inspect(|hooks| (hooks.wrote)(place as usize, size_of::<T>()));
}

#[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
pub unsafe extern "C" fn sigaction(number: i32, new: *const libc::sigaction, old: *mut libc::sigaction) -> i32 {
    // SAFETY: the type is that of `sigaction`, whose pointers are null or valid.
    unsafe {
        let real = next!(fn(i32, *const libc::sigaction, *mut libc::sigaction) -> i32, c"sigaction");
        if !ACTIONS.is_started() || !(1..=64).contains(&number) {
            return real(number, new, old);
        }
        let (before, bit) = (ACTIONS.programs(number), signal::bit(number));
        let masked_segv = ACTIONS.masking_segv.load(Relaxed) & bit != 0;
        let mut new = new.as_ref().copied();
        let masks_segv = new.as_mut().filter(|_| number != SIGSEGV).is_some_and(|new| {
            let mask = first_word(&mut new.sa_mask);
            core::mem::replace(mask, *mask & !SEGV) & SEGV != 0
        });
        let result = real(number, new.as_ref().map_or(core::ptr::null(), core::ptr::from_ref), old);
        if result != 0 {
            return result;
        }
        if let Some(old) = old.as_mut() {
            if ACTIONS.is_ours(old.sa_sigaction) {
                (old.sa_sigaction, old.sa_flags) = (before.handler, before.flags as i32);
                old.sa_restorer = core::mem::transmute::<usize, Option<extern "C" fn()>>(before.restorer);
                *first_word(&mut old.sa_mask) = before.mask;
            }
            *first_word(&mut old.sa_mask) |= if masked_segv { SEGV } else { 0 };
        }
        if new.is_some() {
            if masks_segv {
                ACTIONS.masking_segv.fetch_or(bit, Relaxed)
            } else {
                ACTIONS.masking_segv.fetch_and(!bit, Relaxed)
            };
            signals::adopt(number);
        }
        0
    }
}

#[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
pub unsafe extern "C" fn __sigaction(number: i32, new: *const libc::sigaction, old: *mut libc::sigaction) -> i32 {
    // SAFETY: the contract is the same.
    unsafe { sigaction(number, new, old) }
}

macro_rules! handler_setters {
    ($($name:ident $symbol:literal),*) => {$(
        #[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
        pub unsafe extern "C" fn $name(number: i32, handler: sighandler_t) -> sighandler_t {
            let before = ACTIONS.programs(number);
            // SAFETY: the type is that of `signal`, which all of these share.
            let old = unsafe { next!(fn(i32, sighandler_t) -> sighandler_t, $symbol)(number, handler) };
            signals::adopt(number);
            if ACTIONS.is_ours(old) { before.handler } else { old }
        }
    )*};
}

handler_setters!(signal c"signal", bsd_signal c"bsd_signal", ssignal c"ssignal", sysv_signal c"sysv_signal", __sysv_signal c"__sysv_signal", sigset c"sigset");

type SetMask = unsafe extern "C" fn(i32, *const sigset_t, *mut sigset_t) -> i32;

unsafe fn change_mask(real: SetMask, how: i32, new: *const sigset_t, old: *mut sigset_t) -> i32 {
    // SAFETY: the pointers are null or valid, and the kernel's part of a set is its first word.
    unsafe {
        if !ACTIONS.is_started() {
            return real(how, new, old);
        }
        let (was_blocked, given) = (tls::SEGV_BLOCKED.get() != 0, new.cast::<u64>().as_ref().copied());
        let mut without_segv: sigset_t = core::mem::zeroed();
        *first_word(&mut without_segv) = given.unwrap_or(0) & !SEGV;
        let names_segv = given.is_some_and(|signals| signals & SEGV != 0);
        let result = real(how, if names_segv && how != libc::SIG_UNBLOCK { &without_segv } else { new }, old);
        if result == 0 {
            if was_blocked && !old.is_null() {
                *old.cast::<u64>() |= SEGV;
            }
            if names_segv || (given.is_some() && how == libc::SIG_SETMASK) {
                tls::SEGV_BLOCKED.set((names_segv && how != libc::SIG_UNBLOCK).into());
            }
        }
        result
    }
}

#[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
pub unsafe extern "C" fn sigprocmask(how: i32, new: *const sigset_t, old: *mut sigset_t) -> i32 {
    // SAFETY: the type and contract are those of `sigprocmask`.
    unsafe { change_mask(next!(fn(i32, *const sigset_t, *mut sigset_t) -> i32, c"sigprocmask"), how, new, old) }
}

#[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
pub unsafe extern "C" fn pthread_sigmask(how: i32, new: *const sigset_t, old: *mut sigset_t) -> i32 {
    // SAFETY: the type and contract are those of `pthread_sigmask`.
    unsafe { change_mask(host::libpthread::pthread_sigmask(), how, new, old) }
}

#[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
pub unsafe extern "C" fn sigaltstack(new: *const libc::stack_t, old: *mut libc::stack_t) -> i32 {
    // SAFETY: the type is that of `sigaltstack`, whose pointers are null or valid.
    unsafe {
        let result = next!(fn(*const libc::stack_t, *mut libc::stack_t) -> i32, c"sigaltstack")(new, old);
        if let Some(old) = old.as_mut().filter(|old| result == 0 && SIGNAL_STACKS.around(old.ss_sp as usize).is_some())
        {
            let programs = SIGNAL_STACKS.programs(old).map(|stack| libc::stack_t { ss_flags: old.ss_flags, ..*stack });
            *old = programs.unwrap_or(SignalStacks::NONE);
            wrote(old);
        }
        let installed = (result == 0 && !new.is_null() && ACTIONS.is_started()).then(SignalStacks::current);
        if let Some(small) = installed.filter(|stack| SignalStacks::is_too_small(stack) && LINK.is_own_process()) {
            thread::with(|thread| SIGNAL_STACKS.stand_in(thread, small));
        }
        result
    }
}

/// The first call makes glibc install its own handler for the signal that brings snapshot requests.
#[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
pub unsafe extern "C" fn pthread_cancel(thread: libc::pthread_t) -> i32 {
    // SAFETY: the type is that of `pthread_cancel`.
    let result = unsafe { next!(fn(libc::pthread_t) -> i32, c"pthread_cancel")(thread) };
    if ACTIONS.is_started() {
        snapshot::listen();
    }
    result
}
