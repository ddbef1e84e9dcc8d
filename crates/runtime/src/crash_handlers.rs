//! A fault that the program's own handler answers by ending the process is a crash all the same.

use heapwarden_arch::{Registers, context};
use heapwarden_protocol::Place;
use heapwarden_stacks::Memory;
use heapwarden_sys::cell::Usize;

use crate::diagnosis::diagnose;
use crate::parts::{ERRORS, WALKER};

/// How far below its handler an exit is looked for.
const DEEPEST: usize = 256;

/// Where the handlers of faults return to; zero until one has been called.
static RESTORER: Usize = Usize::new(0);
/// From a handler's context to its `siginfo_t`.
static INFO_OFFSET: Usize = Usize::new(0);

fn is_bad_access(info: &libc::siginfo_t) -> bool {
    info.si_code > 0 && [libc::SIGSEGV, libc::SIGBUS].contains(&info.si_signo)
}

/// The program's handler is about to get this signal. Most such handlers mend the fault, so nothing is said yet.
pub fn passing_on(info: &libc::siginfo_t, context: &libc::ucontext_t) {
    if is_bad_access(info) {
        INFO_OFFSET.set(core::ptr::from_ref(info).addr().wrapping_sub(core::ptr::from_ref(context).addr()));
        // SAFETY: the kernel made the context, for the handler that is running.
        RESTORER.set(unsafe { context::return_address(context) });
    }
}

/// Reports the fault whose handler `frame` is inside, if any. The process is ending.
pub fn report_unmended(mut frame: Registers) {
    let mut memory = Memory::UNTRUSTED;
    for _ in (0..DEEPEST).take_while(|_| RESTORER.get() != 0) {
        if frame.pc.wrapping_add(1) == RESTORER.get() {
            // SAFETY: a handler returns to there with its context on top of the stack, and this one has not returned.
            let (context, info) =
                unsafe { (&*(frame.sp as *const _), &*(frame.sp.wrapping_add(INFO_OFFSET.get()) as *const _)) };
            // A program that protects a page, touches it and leaves is testing the protection.
            let incident = is_bad_access(info).then(|| diagnose(libc::SIGSEGV, info, context));
            if let Some(mut incident) = incident.filter(|incident| incident.place != Some(Place::Protected)) {
                if incident.detail.is_empty() {
                    incident.detail = b"the program's own handler caught the signal, and ended the process";
                }
                return ERRORS.report(&incident);
            }
        }
        let Some(caller) = WALKER.frame_and_rule(&frame).1.step(frame, &mut memory) else { return };
        frame = caller;
    }
}
