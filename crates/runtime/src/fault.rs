//! Answers a fault: a hit on one of our guards, which the program survives, or a crash.

use heapwarden_arch::context;
use heapwarden_detectors::scan::Caller;
use heapwarden_errors::Incident;
use heapwarden_sys::{lock, signal};

use crate::diagnosis::{access_of, address_of, diagnose, hit, runaway};
use crate::parts::{ERRORS, GUARDING, HEAP, LINK, SIGNAL_STACKS};
use crate::scanning::Depth;
use crate::{crash_handlers, exit, hooks};

/// Reports a hit on a guard and opens it, so that the instruction succeeds when it is run again.
pub fn survive_guard_hit(info: &libc::siginfo_t, context: &libc::ucontext_t) -> bool {
    let (address, mut survived) = (address_of(info), false);
    // Opening a guard makes nothing executable, so a jump would only fault again.
    if info.si_code > 0 && access_of(context).is_some() && HEAP.guarded_range().contains(&address) && !lock::any_held()
    {
        SIGNAL_STACKS.on_work_stack(&mut || {
            let guarding = HEAP.block_at(address).filter(|block| HEAP.is_guarding(block, address));
            if let Some(block) = guarding.filter(|_| runaway(address).is_none()) {
                ERRORS.report(&hit(block, address, context));
                GUARDING.culprit_named(HEAP.site_of(&block));
                // SAFETY: the heap is guarding this address for this block.
                survived = unsafe { HEAP.open_guard(&block, address) };
            }
        });
    }
    survived
}

/// Reports a fatal signal that the process brought on itself, and arranges for it to have its default effect.
pub fn crash(number: i32, info: &libc::siginfo_t, context: &libc::ucontext_t) {
    ERRORS.notice_raw_fork();
    let is_fault = info.si_code > 0;
    // SAFETY: the union is plain data, and holds the sender for a signal that was sent.
    let own_doing = is_fault || unsafe { info.si_pid() } as u32 == LINK.pid();
    if own_doing && !lock::any_held() && LINK.is_own_process() {
        SIGNAL_STACKS.on_work_stack(&mut || {
            crash_handlers::report_unmended(context::interrupted(context));
            ERRORS.report(&Incident { fatal_signal: number, ..diagnose(number, info, context) })
        });
        let scans = hooks::installed().is_some_and(|hooks| hooks.scans_after_crash);
        exit::finish(Caller::Signal(context), if scans { Depth::Leaks } else { Depth::Damage }, true);
    }
    signal::restore_default(number);
    // A fault recurs by itself on return, and then leaves the right core dump.
    if !is_fault || !signal::action(number).is_ok_and(|action| action.handler == libc::SIG_DFL) {
        signal::die_by(number);
    }
}
