//! Hides a signal of ours from the system call that it interrupted.
//!
//! Sleeps, polls and waits fail with EINTR whenever a handler has run, whatever its flags. A program with no handlers
//! of its own does not expect that.

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use heapwarden_arch::{Registers, Returning, Surroundings, context};
use heapwarden_host::{self as host, Host, STOP_SIGNAL};
use heapwarden_protocol::{Interruption, SNAPSHOT_SIGNAL};
use heapwarden_stacks::{Memory, Modules, Walker};
use heapwarden_sys::memory::is_readable;
use heapwarden_sys::{seccomp, signal, time};
use libc::ucontext_t;

use crate::reserved::mask_of;
use crate::transfer::Transfer;

const OUR_SIGNALS: u64 = signal::bit(SNAPSHOT_SIGNAL) | signal::bit(STOP_SIGNAL);

/// No two of these take the same arguments, unlike `read` and `write`. So one that the sender saw, with the arguments
/// that the thread has now, is the one that was interrupted.
const WAITS: [i64; 14] = [
    libc::SYS_poll,
    libc::SYS_ppoll,
    libc::SYS_select,
    libc::SYS_pselect6,
    libc::SYS_epoll_wait,
    libc::SYS_epoll_pwait,
    libc::SYS_epoll_pwait2,
    libc::SYS_nanosleep,
    libc::SYS_clock_nanosleep,
    libc::SYS_futex,
    libc::SYS_pause,
    libc::SYS_rt_sigtimedwait,
    libc::SYS_io_getevents,
    libc::SYS_restart_syscall,
];

pub struct Resumer {
    host: &'static Host,
    modules: &'static Modules,
    walker: &'static Walker,
    /// How often our signals have interrupted our own code, which may be finishing a transfer.
    own_interruptions: AtomicUsize,
}

// SAFETY: the kernel is asked.
unsafe impl Surroundings for Resumer {
    fn is_readable(&self, address: usize) -> bool {
        is_readable(address)
    }

    fn caller_of(&self, frame: Registers) -> Option<Registers> {
        self.walker.rule_at(frame.pc)?.step(frame, &mut { Memory::UNTRUSTED })
    }
}

impl Resumer {
    pub const fn new(host: &'static Host, modules: &'static Modules, walker: &'static Walker) -> Self {
        Self { host, modules, walker, own_interruptions: AtomicUsize::new(0) }
    }

    /// The last thing that a handler does. It may leave the handler directly.
    ///
    /// # Safety
    /// The context is the kernel's own for this handler, whose frames hold nothing that needs dropping.
    pub unsafe fn resume(&self, sent: &Interruption, context: &mut ucontext_t) {
        let mask = mask_of(context);
        let Some(call) = Returning::at(context, self) else { return };
        let (result, after, arguments) = (call.result(), call.continuation(), call.arguments());
        let pending = signal::pending() & !mask;
        // A signal for the program is about to be handled, and the call owes it the interruption. One that it ignores
        // can be pending too, if our handler blocks it.
        let is_handled = |number| signal::action(number).is_ok_and(|action| action.is_function());
        if (1..=64).any(|number| pending & !OUR_SIGNALS & signal::bit(number) != 0 && is_handled(number)) {
            return;
        }
        if self.modules.own_range().contains(&after) {
            self.own_interruptions.fetch_add(1, Relaxed);
        } else if result == -i64::from(libc::EINTR) {
            let seen = sent.call_seen(arguments, call.stack_pointer(), after).map(|number| number as i64);
            let number = call.number().or(seen.filter(|number| WAITS.contains(number)));
            if number.is_some_and(|number| self.restart(call, number, pending)) {
                signal::change_mask(libc::SIG_SETMASK, mask);
                // SAFETY: passed on to the caller.
                unsafe { context::leave_without_sigreturn(context) }
            }
        } else if let Some(transfer) =
            call.number().filter(|_| result > 0).and_then(|number| Transfer::of(number, arguments))
        {
            signal::change_mask(libc::SIG_SETMASK, mask);
            call.set_result(transfer.finish(result as usize, &self.own_interruptions));
        }
    }

    /// True if the call goes on to a deadline that the kernel has kept, and would forget at a return from a handler.
    fn restart(&self, call: Returning, number: i64, pending: u64) -> bool {
        let mut arguments = call.arguments();
        let kernel_kept_the_deadline = match number {
            libc::SYS_close | libc::SYS_rt_sigreturn => return false,
            libc::SYS_nanosleep | libc::SYS_poll | libc::SYS_restart_syscall => true,
            libc::SYS_clock_nanosleep => arguments[1] as i32 & libc::TIMER_ABSTIME == 0,
            libc::SYS_futex => arguments[1] as i32 & libc::FUTEX_CMD_MASK == libc::FUTEX_WAIT && arguments[3] != 0,
            _ => false,
        };
        // Other code may count on finding its timeout in the register afterwards.
        let in_libc = || self.host.find(call.continuation()).is_some_and(|found| host::is_libc(found.object()));
        if [libc::SYS_epoll_wait, libc::SYS_epoll_pwait].contains(&number) && in_libc() {
            arguments[3] = remaining_timeout(arguments[3] as u64, (time::wall_micros() / 1000) as u32) as usize;
        }
        let keeps_deadline = kernel_kept_the_deadline
            && pending & OUR_SIGNALS == 0
            && seccomp::allows(libc::SYS_restart_syscall, &arguments);
        call.repeat_as(if keeps_deadline { libc::SYS_restart_syscall } else { number }, arguments);
        keeps_deadline
    }
}

/// `epoll_wait` does not say how long it had waited. So the first interruption starts its timeout afresh, and notes
/// the deadline in the half of the register that the kernel ignores; later ones keep to that deadline.
fn remaining_timeout(register: u64, now_millis: u32) -> u64 {
    let (noted, timeout) = ((register >> 32) as u32, register as i32);
    if timeout <= 0 {
        return register;
    }
    let deadline = if noted == 0 { now_millis.wrapping_add(timeout as u32).max(1) } else { noted };
    u64::from(deadline) << 32 | (deadline.wrapping_sub(now_millis) as i32).clamp(0, timeout) as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_epoll_timeout_starts_afresh_only_once() {
        let first = remaining_timeout(5000, 100);
        let second = remaining_timeout(first, 2100);
        assert_eq!([first, second, remaining_timeout(second, 9000)].map(|register| register as i32), [5000, 3000, 0]);
        assert_eq!(remaining_timeout(u32::MAX.into(), 100) as i32, -1);
    }
}
