//! The signals whose default action we want to see first. The kernel calls our handler, with the program's flags and
//! mask; the program's own action is kept here, and is what it reads back.

use heapwarden_heap::{Flag, U64, Usize};
use heapwarden_sys::signal::{self, Action};
use heapwarden_sys::{lock, process};

use super::{HANDLED, fault, handler, world};
use crate::scan::{Caller, Depth};
use crate::{exit, link};

const MANAGED: [i32; 7] =
    [libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGFPE, libc::SIGABRT, libc::SIGTERM, libc::SIGINT];

struct Kept {
    handler: Usize,
    flags: U64,
    restorer: Usize,
    mask: U64,
}

static PROGRAMS: [Kept; MANAGED.len()] =
    [const { Kept { handler: Usize::new(0), flags: U64::new(0), restorer: Usize::new(0), mask: U64::new(0) } };
        MANAGED.len()];
static STARTED: Flag = Flag::new(false);

handler!(fn on_signal => decide);

pub fn start() {
    STARTED.set(true);
    MANAGED.into_iter().for_each(adopt);
}

pub fn is_started() -> bool {
    STARTED.get()
}

pub fn is_ours(handler: usize) -> bool {
    handler == on_signal as *const () as usize
}

fn kept(number: i32) -> Option<&'static Kept> {
    MANAGED.iter().position(|&managed| managed == number).map(|index| &PROGRAMS[index])
}

/// The action that the program believes is in place when ours is.
pub fn programs(number: i32) -> Action {
    kept(number).map_or(Action::DEFAULT, |kept| Action {
        handler: kept.handler.get(),
        flags: kept.flags.get(),
        restorer: kept.restorer.get(),
        mask: kept.mask.get(),
    })
}

/// To be called after the program has changed an action: keeps it, and puts ours back.
pub fn adopt(number: i32) {
    // A `vfork` child would overwrite its parent's record.
    let Some(kept) = kept(number).filter(|_| STARTED.get() && link::is_own_process()) else { return };
    let Some(action) = signal::action(number).ok().filter(|action| !is_ours(action.handler)) else { return };
    // An ignored signal must stay ignored across exec, and the first process of a namespace ignores these two.
    let ends_politely = [libc::SIGTERM, libc::SIGINT].contains(&number);
    if action.handler == libc::SIG_IGN || (action.handler == libc::SIG_DFL && ends_politely && process::id() == 1) {
        return;
    }
    kept.flags.set(action.flags);
    kept.restorer.set(action.restorer);
    kept.mask.set(action.mask);
    kept.handler.set(action.handler);
    let ours = match action.is_function() {
        true => Action {
            handler: on_signal as *const () as usize,
            flags: (action.flags | libc::SA_SIGINFO as u64) & !u64::from(libc::SA_RESETHAND as u32),
            ..action
        },
        false => Action::new(on_signal, libc::SA_ONSTACK | libc::SA_RESTART, !signal::bit(world::STOP_SIGNAL)),
    };
    // SAFETY: the handler is made for these signals.
    let _ = unsafe { signal::exchange_action(number, Some(&ours)) };
}

extern "C" fn decide(number: i32, info: &libc::siginfo_t, context: &libc::ucontext_t) -> usize {
    if number == libc::SIGSEGV && fault::survive_guard_hit(info, context) {
        return HANDLED;
    }
    let action = programs(number);
    if action.is_function() {
        if action.has(libc::SA_RESETHAND) {
            // SAFETY: no handler is installed.
            let _ = unsafe { signal::exchange_action(number, Some(&Action { handler: libc::SIG_DFL, ..action })) };
            adopt(number);
        }
        return action.handler;
    }
    if ![libc::SIGTERM, libc::SIGINT].contains(&number) {
        fault::crash(number, info, context);
    } else if lock::any_held() {
        lock::defer(number);
    } else {
        exit::finish(Caller::Signal(context), Depth::Leaks, true);
        signal::die_by(number);
    }
    HANDLED
}
