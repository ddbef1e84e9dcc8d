//! Our handler of the signals that end a process: it sees each first, and then does what the program asked for.

use heapwarden_arch::handler;
use heapwarden_detectors::scan::Caller;
use heapwarden_sys::lock;
use heapwarden_sys::signal::{self, Action};
use heapwarden_threads::HANDLED;

use crate::parts::{ACTIONS, LINK};
use crate::scanning::Depth;
use crate::{crash_handlers, exit, fault, snapshot};

handler!(fn on_signal => decide);

pub fn start() {
    // SAFETY: the handler is made for those signals.
    unsafe { ACTIONS.start(on_signal) }
}

/// To be called after the program has changed an action.
pub fn adopt(number: i32) {
    if LINK.is_own_process() {
        ACTIONS.adopt(number);
        snapshot::follow(number);
    }
}

extern "C" fn decide(number: i32, info: &libc::siginfo_t, context: &libc::ucontext_t) -> usize {
    if number == libc::SIGSEGV && fault::survive_guard_hit(info, context) {
        return HANDLED;
    }
    let action = ACTIONS.programs(number);
    if action.is_function() {
        if action.has(libc::SA_RESETHAND) {
            // SAFETY: no handler is installed.
            let _ = unsafe { signal::exchange_action(number, Some(&Action { handler: libc::SIG_DFL, ..action })) };
            adopt(number);
        }
        crash_handlers::passing_on(info, context);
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
