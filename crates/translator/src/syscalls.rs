//! The guest's system calls, which the host makes on its behalf.

use core::arch::global_asm;
use core::sync::atomic::{AtomicBool, Ordering};

use crate::asm::{RAX, RCX, RSP};
use crate::cache::Exit;
use crate::engine::{exclusive, shared};
use crate::thread::Thread;
use crate::tool::SystemCall;
use crate::{dispatch, rseq, signals, spawn, sys};

const MMAP: u64 = 9;
const MPROTECT: u64 = 10;
const MUNMAP: u64 = 11;
const RT_SIGACTION: u64 = 13;
const RT_SIGRETURN: u64 = 15;
const MREMAP: u64 = 25;
const CLONE: u64 = 56;
const FORK: u64 = 57;
const VFORK: u64 = 58;
const EXIT: u64 = 60;
const SIGALTSTACK: u64 = 131;
const ARCH_PRCTL: u64 = 158;
const PKEY_MPROTECT: u64 = 329;
const RSEQ: u64 = 334;
const CLONE3: u64 = 435;

const ENOSYS: i64 = -38;
/// The kernel's own code for a call to be made again, which it never lets out.
const RESTART: i64 = -512;

global_asm!(
    ".globl heapwarden_syscall, heapwarden_syscall_made, heapwarden_syscall_refused",
    ".hidden heapwarden_syscall, heapwarden_syscall_made, heapwarden_syscall_refused",
    "heapwarden_syscall:",
    "cmp byte ptr [rdx], 0",
    "jne heapwarden_syscall_refused",
    "mov rax, rdi",
    "mov rdi, [rsi]", "mov rdx, [rsi + 16]", "mov r10, [rsi + 24]", "mov r8, [rsi + 32]", "mov r9, [rsi + 40]",
    "mov rsi, [rsi + 8]",
    "syscall",
    "heapwarden_syscall_made: ret",
    "heapwarden_syscall_refused: mov rax, {restart}",
    "ret",
    restart = const RESTART,
);

unsafe extern "C" {
    /// Makes the call unless a signal is waiting, or arrives before the call is made.
    fn heapwarden_syscall(number: u64, arguments: &[u64; 6], pending: &AtomicBool) -> i64;
    safe static heapwarden_syscall_made: u8;
    safe static heapwarden_syscall_refused: u8;
}

/// A signal has arrived at `pc`. A call that is yet to be made, or that the kernel would restart, must not block now.
pub(crate) fn interrupt(pc: &mut u64) {
    if (heapwarden_syscall as *const () as u64..&raw const heapwarden_syscall_made as u64).contains(pc) {
        *pc = &raw const heapwarden_syscall_refused as u64;
    }
}

/// Returns where the guest goes on.
pub(crate) fn perform(thread: &mut Thread, exit: &Exit) -> u64 {
    let general = &thread.registers.general;
    let arguments = [7, 6, 2, 10, 8, 9].map(|register| general[register]);
    let call = SystemCall { number: general[RAX as usize], arguments, pc: exit.pc };
    let tool = shared().tool;
    let result = match thread.pending.load(Ordering::Relaxed) {
        true => RESTART,
        false => tool.before_syscall(thread, &call).unwrap_or_else(|| make(thread, &call, exit)),
    };
    if result == RESTART {
        return dispatch::locate(thread, exit.pc, 0);
    }
    finish(thread, &call, result);
    tool.after_syscall(thread, &call, result);
    exit.resume_address()
}

/// Leaves the registers as the `syscall` instruction does.
pub(crate) fn finish(thread: &mut Thread, call: &SystemCall, result: i64) {
    let registers = &mut thread.registers;
    registers.general[RAX as usize] = result as u64;
    registers.general[RCX as usize] = call.pc + 2;
    registers.general[11] = registers.flags;
}

fn make(thread: &mut Thread, call: &SystemCall, exit: &Exit) -> i64 {
    const SIGCHLD: u64 = 17;
    const ARCH_SET_GS: u64 = 0x1001;
    let clone = |thread, arguments| spawn::clone(thread, call, arguments, exit.resume_address()).unwrap_or(RESTART);
    match call.number {
        // SAFETY: a table outlives the threads that point to it.
        RT_SIGACTION => unsafe { &*thread.actions }.emulate(call.arguments),
        SIGALTSTACK => signal_stack(thread, call.arguments).err().unwrap_or(0),
        RT_SIGRETURN => {
            signals::return_from_handler(thread);
            RESTART
        }
        CLONE => clone(thread, call.arguments),
        FORK => clone(thread, [SIGCHLD, 0, 0, 0, 0, 0]),
        VFORK => clone(thread, [spawn::VM | spawn::VFORK | SIGCHLD, 0, 0, 0, 0, 0]),
        EXIT => {
            spawn::exit(thread, call.arguments[0]);
            RESTART
        }
        // Callers fall back on clone.
        CLONE3 => ENOSYS,
        RSEQ if !rseq::is_supported(call) => ENOSYS,
        ARCH_PRCTL if call.arguments[0] == ARCH_SET_GS => {
            shared().tool.lost_track("a request for the gs base, which is refused");
            -1
        }
        // The lock keeps another thread from mapping the same addresses before we have taken note.
        MMAP | MPROTECT | PKEY_MPROTECT | MUNMAP | MREMAP => change_mappings(call),
        // SAFETY: the guest's own call.
        _ => unsafe { heapwarden_syscall(call.number, &call.arguments, &thread.pending) },
    }
}

fn signal_stack(thread: &mut Thread, [new, old, ..]: [u64; 6]) -> Result<(), i64> {
    let sp = thread.registers.general[RSP as usize];
    let before = thread.guest_signal_stack.seen_from(sp);
    if new != 0 {
        thread.guest_signal_stack.replace(sys::peek(new).ok_or(-14)?, sp)?;
    }
    if old != 0 { sys::poke(old, before).ok_or(-14) } else { Ok(()) }
}

fn change_mappings(call: &SystemCall) -> i64 {
    const WRITE: u64 = 2;
    const EXECUTE: u64 = 4;
    const SHARED_OR_ANONYMOUS: u64 = 0x21;
    let [address, length, protection, flags, ..] = call.arguments;
    exclusive(|engine| {
        // SAFETY: the guest's own call.
        let result = unsafe { sys::syscall(call.number, call.arguments) };
        if sys::failed(result) {
            return result;
        }
        let start = if call.number == MMAP { result as u64 } else { address };
        let end = start + length.next_multiple_of(sys::PAGE);
        let executable = !matches!(call.number, MUNMAP | MREMAP) && protection & EXECUTE != 0;
        let volatile = call.number != MMAP || protection & WRITE != 0 || flags & SHARED_OR_ANONYMOUS != 0;
        if call.number != MMAP && executable && protection & WRITE == 0 && engine.regions.covers(start, end) {
            return result;
        }
        if let Some((start, end)) = engine.regions.remove(start, end) {
            engine.forget(start, end);
        }
        if executable && start < end {
            engine.regions.add(start, end, volatile);
        }
        result
    })
}
