//! Hides a signal of ours from the system call that it interrupted.
//!
//! Sleeps, polls and waits fail with EINTR whenever a handler has run, whatever its flags. A program with no handlers
//! of its own does not expect that.

use core::mem::offset_of;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use heapwarden_protocol::{Request, SNAPSHOT_SIGNAL};
use heapwarden_sys::{seccomp, signal, syscall, time};
use libc::{REG_R8, REG_R9, REG_R10, REG_RAX, REG_RDI, REG_RDX, REG_RIP, REG_RSI, ucontext_t};

use super::reserved::mask_of;
use super::world::STOP_SIGNAL;
use crate::stacks::modules;
use crate::stacks::walk::is_readable;

const SYSCALL: [u8; 2] = [0x0f, 0x05];
const MOVE_TO_EAX: u8 = 0xb8;
const OUR_SIGNALS: u64 = signal::bit(SNAPSHOT_SIGNAL) | signal::bit(STOP_SIGNAL);

/// How often our signals have interrupted our own code, which may be finishing a transfer.
static OWN_INTERRUPTIONS: AtomicUsize = AtomicUsize::new(0);

/// The last thing that a handler does. It may leave the handler directly.
pub fn resume(request: &Request, context: &mut ucontext_t) {
    let register = |number: i32| context.uc_mcontext.gregs[number as usize];
    let (result, after) = (register(REG_RAX), register(REG_RIP) as usize);
    let seen = request.call_returning_to(after as u64).map(|number| number as i64);
    let pending = signal::pending() & !mask_of(context);
    // A signal for the program is about to be handled, and the call owes it the interruption. One that it ignores can
    // be pending too, since our handler blocks them all.
    let is_handled = |number| signal::action(number).is_ok_and(|action| action.is_function());
    if (1..=64).any(|number| pending & !OUR_SIGNALS & signal::bit(number) != 0 && is_handled(number)) {
        return;
    }
    let arguments = [REG_RDI, REG_RSI, REG_RDX, REG_R10, REG_R8, REG_R9].map(|number| register(number) as usize);
    match number_in_code(after).or(seen) {
        Some(number) if result == -i64::from(libc::EINTR) => restart(number, &arguments, pending, context),
        _ if modules::own_range().contains(&after) => _ = OWN_INTERRUPTIONS.fetch_add(1, Relaxed),
        Some(number) if result > 0 => finish_transfer(number, arguments, context),
        _ => {}
    }
}

/// The call's number, if it is loaded by the instruction before `syscall`.
fn number_in_code(after: usize) -> Option<i64> {
    (is_readable(after.checked_sub(7)?) && is_readable(after - 1)).then_some(())?;
    // SAFETY: both ends were just found readable.
    match unsafe { ((after - 7) as *const [u8; 7]).read() } {
        [MOVE_TO_EAX, low, high @ (0 | 1), 0, 0, instruction @ ..] if instruction == SYSCALL => {
            Some(u16::from_le_bytes([low, high]).into())
        }
        _ => None,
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
    let registers = &mut context.uc_mcontext.gregs;
    registers[REG_RIP as usize] -= SYSCALL.len() as i64;
    registers[REG_RAX as usize] = number;
    if [libc::SYS_epoll_wait, libc::SYS_epoll_pwait].contains(&number) {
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

/// A blocked transfer that had begun returns short when it is interrupted.
fn finish_transfer(number: i64, [descriptor, data, length, flags, ..]: [usize; 6], context: &mut ucontext_t) {
    // SAFETY: the kernel has just read the program's message and array, and the call has not returned.
    let vector = |array: usize, count: usize| unsafe { core::slice::from_raw_parts(array as *const [usize; 2], count) };
    let message = || {
        // SAFETY: as above.
        let message = unsafe { (data as *const libc::msghdr).read() };
        vector(message.msg_iov as usize, message.msg_iovlen)
    };
    let waits_for_all = |flags: usize| flags as i32 == libc::MSG_WAITALL && is_stream(descriptor);
    let (call, flags, buffers) = match number {
        libc::SYS_write | libc::SYS_sendto => (number, flags, &[[data, length]][..]),
        libc::SYS_recvfrom if waits_for_all(flags) => (number, flags, &[[data, length]][..]),
        libc::SYS_writev => (libc::SYS_write, 0, vector(data, length as u32 as usize)),
        libc::SYS_sendmsg => (libc::SYS_sendto, length, message()),
        libc::SYS_recvmsg if waits_for_all(length) => (libc::SYS_recvfrom, length, message()),
        _ => return,
    };
    signal::change_mask(libc::SIG_SETMASK, mask_of(context));
    let done = &mut context.uc_mcontext.gregs[REG_RAX as usize];
    let mut offset = 0usize;
    for &[start, length] in buffers {
        offset += length;
        while let left @ 1.. = offset.saturating_sub(*done as usize) {
            let interruptions = OWN_INTERRUPTIONS.load(Relaxed);
            // SAFETY: this is the rest of the program's own call.
            let more = unsafe { syscall::call(call, [descriptor, start + length - left, left, flags, 0, 0]) };
            let Ok(more @ 1..) = more else { return };
            *done += more as i64;
            if more < left && OWN_INTERRUPTIONS.load(Relaxed) == interruptions {
                return;
            }
        }
    }
}

fn is_stream(socket: usize) -> bool {
    let (mut kind, mut size) = (0, size_of::<i32>() as u32);
    // SAFETY: the kernel writes at most the size given.
    let _ = unsafe { syscall!(SYS_getsockopt, socket, libc::SOL_SOCKET, libc::SO_TYPE, &raw mut kind, &raw mut size) };
    kind == libc::SOCK_STREAM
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
