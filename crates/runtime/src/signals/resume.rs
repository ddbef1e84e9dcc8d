//! Hides a signal of ours from the system call that it interrupted.
//!
//! Sleeps, polls and waits fail with EINTR whenever a handler has run, whatever its flags. A program with no handlers
//! of its own does not expect that.

use core::mem::offset_of;

use heapwarden_protocol::{Request, SNAPSHOT_SIGNAL};
use heapwarden_sys::{seccomp, signal, time};
use libc::{REG_R10, REG_RAX, REG_RIP, REG_RSP, ucontext_t};

use super::interrupted::{Returning, SYSCALL};
use super::reserved::mask_of;
use super::transfer::{self, Transfer};
use super::world::STOP_SIGNAL;
use crate::stacks::modules;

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

/// The last thing that a handler does. It may leave the handler directly.
pub fn resume(request: &Request, context: &mut ucontext_t) {
    let Some(call) = Returning::at(context) else { return };
    let (result, after, arguments) = (call.register(REG_RAX) as i64, call.register(REG_RIP), call.arguments());
    let pending = signal::pending() & !mask_of(context);
    // A signal for the program is about to be handled, and the call owes it the interruption. One that it ignores can
    // be pending too, since our handler blocks them all.
    let is_handled = |number| signal::action(number).is_ok_and(|action| action.is_function());
    if (1..=64).any(|number| pending & !OUR_SIGNALS & signal::bit(number) != 0 && is_handled(number)) {
        return;
    }
    if modules::own_range().contains(&after) {
        transfer::note_interruption();
    } else if result == -i64::from(libc::EINTR) {
        let seen = request.call_seen(arguments, call.register(REG_RSP), after).map(|number| number as i64);
        if let Some(number) = call.number().or(seen.filter(|number| WAITS.contains(number))) {
            restart(number, &arguments, pending, context);
        }
    } else if let Some(transfer) = call.number().filter(|_| result > 0).and_then(|call| Transfer::of(call, arguments)) {
        signal::change_mask(libc::SIG_SETMASK, mask_of(context));
        context.uc_mcontext.gregs[REG_RAX as usize] = transfer.finish(result as usize) as i64;
    }
}

fn restart(number: i64, arguments: &[usize; 6], pending: u64, context: &mut ucontext_t) {
    let kernel_kept_the_deadline = match number {
        libc::SYS_close | libc::SYS_rt_sigreturn => return,
        libc::SYS_nanosleep | libc::SYS_poll | libc::SYS_restart_syscall => true,
        libc::SYS_clock_nanosleep => arguments[1] as i32 & libc::TIMER_ABSTIME == 0,
        libc::SYS_futex => arguments[1] as i32 & libc::FUTEX_CMD_MASK == libc::FUTEX_WAIT && arguments[3] != 0,
        _ => false,
    };
    // Other code may count on finding its timeout in the register afterwards.
    let in_glibc = crate::elf::find(context.uc_mcontext.gregs[REG_RIP as usize] as usize)
        .is_some_and(|found| found.object().symbol(c"gnu_get_libc_version").is_some());
    let registers = &mut context.uc_mcontext.gregs;
    registers[REG_RIP as usize] -= SYSCALL.len() as i64;
    registers[REG_RAX as usize] = number;
    if in_glibc && [libc::SYS_epoll_wait, libc::SYS_epoll_pwait].contains(&number) {
        registers[REG_R10 as usize] =
            remaining_timeout(arguments[3] as u64, (time::wall_micros() / 1000) as u32) as i64;
    }
    // The return from another handler would make the kernel forget it.
    if kernel_kept_the_deadline && pending & OUR_SIGNALS == 0 && seccomp::allows(libc::SYS_restart_syscall, arguments) {
        registers[REG_RAX as usize] = libc::SYS_restart_syscall;
        signal::change_mask(libc::SIG_SETMASK, mask_of(context));
        // SAFETY: the context is the kernel's own for this handler, whose frames hold nothing that needs dropping.
        unsafe { leave_without_sigreturn(context) }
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

/// Goes back to a `syscall` instruction, which is free to clobber rcx, r11 and the flags. `rt_sigreturn` would make
/// the kernel forget the deadline that `restart_syscall` needs.
#[unsafe(naked)]
unsafe extern "C" fn leave_without_sigreturn(context: &ucontext_t) -> ! {
    core::arch::naked_asm!(
        "mov rcx, [rdi + {vector_state}]",
        "cmp dword ptr [rcx + 464], 0x46505853", // FP_XSTATE_MAGIC1, followed by the saved features
        "jne 2f",
        "mov eax, [rcx + 472]",
        "mov edx, [rcx + 476]",
        "xrstor64 [rcx]",
        "jmp 3f",
        "2: fxrstor64 [rcx]",
        "3: lea r11, [rdi + {registers}]",
        "mov r8, [r11]",
        "mov r9, [r11 + 8]",
        "mov r10, [r11 + 16]",
        "mov r12, [r11 + 32]",
        "mov r13, [r11 + 40]",
        "mov r14, [r11 + 48]",
        "mov r15, [r11 + 56]",
        "mov rdi, [r11 + 64]",
        "mov rsi, [r11 + 72]",
        "mov rbp, [r11 + 80]",
        "mov rbx, [r11 + 88]",
        "mov rdx, [r11 + 96]",
        "mov rax, [r11 + 104]",
        "mov rcx, [r11 + 128]",
        "mov rsp, [r11 + 120]",
        "jmp rcx",
        vector_state = const offset_of!(ucontext_t, uc_mcontext.fpregs),
        registers = const offset_of!(ucontext_t, uc_mcontext.gregs),
    )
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
