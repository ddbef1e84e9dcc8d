//! The guest's system calls, which the host makes on its behalf.

use core::sync::atomic::Ordering;

use crate::asm::{RAX, RSP};
use crate::cache::Exit;
use crate::guest::{self, PAGE, SystemCall, error, failed};
use crate::interruptible::{RESTART, heapwarden_syscall};
use crate::process::{exclusive, is_obsolete, locate, shared};
use crate::thread::Thread;
use crate::{signals, spawn};

/// Returns where the guest goes on.
pub(crate) fn perform(thread: &mut Thread, exit: &Exit) -> u64 {
    let general = &thread.registers.general;
    let arguments = [7, 6, 2, 10, 8, 9].map(|register| general[register]);
    let call = SystemCall { number: general[RAX as usize] as i64, arguments, pc: exit.pc };
    let tool = shared().tool;
    let result = match thread.pending.load(Ordering::Relaxed) {
        true => RESTART,
        false => tool.before_syscall(thread, &call).unwrap_or_else(|| make(thread, &call, exit)),
    };
    if result == RESTART {
        return locate(thread, exit.pc, 0);
    }
    thread.finish(&call, result);
    tool.after_syscall(thread, &call, result);
    if is_obsolete(exit) { locate(thread, exit.pc + 2, 0) } else { exit.resume_address() }
}

/// Whether the call is one that [`make`] stands in for, or one of the tool's own, which no kernel has. Native code may
/// change mappings without the host, as long as they hold no code.
pub(crate) fn needs_host(number: libc::c_long) -> bool {
    use libc::*;
    const EMULATED: [c_long; 10] = [
        SYS_rt_sigaction,
        SYS_sigaltstack,
        SYS_rt_sigreturn,
        SYS_clone,
        SYS_fork,
        SYS_vfork,
        SYS_exit,
        SYS_clone3,
        SYS_rseq,
        SYS_arch_prctl,
    ];
    EMULATED.contains(&number) || number > 0xffff
}

fn make(thread: &mut Thread, call: &SystemCall, exit: &Exit) -> i64 {
    const SIGCHLD: u64 = libc::SIGCHLD as u64;
    const ARCH_SET_GS: u64 = 0x1001;
    let clone = |thread, arguments| spawn::clone(thread, call, arguments, exit.resume_address()).unwrap_or(RESTART);
    match call.number {
        // SAFETY: a table outlives the threads that point to it.
        libc::SYS_rt_sigaction => unsafe { &*thread.actions }.emulate(call.arguments),
        libc::SYS_sigaltstack => signal_stack(thread, call.arguments).err().unwrap_or(0),
        libc::SYS_rt_sigreturn => {
            signals::return_from_handler(thread);
            RESTART
        }
        libc::SYS_clone => clone(thread, call.arguments),
        libc::SYS_fork => clone(thread, [SIGCHLD, 0, 0, 0, 0, 0]),
        libc::SYS_vfork => clone(thread, [spawn::VM | spawn::VFORK | SIGCHLD, 0, 0, 0, 0, 0]),
        libc::SYS_exit => {
            spawn::exit(thread, call.arguments[0]);
            RESTART
        }
        // Callers fall back on clone.
        libc::SYS_clone3 => error(libc::ENOSYS),
        libc::SYS_rseq if !shared().rseq.is_named_by(call) => error(libc::ENOSYS),
        libc::SYS_arch_prctl if call.arguments[0] == ARCH_SET_GS => {
            shared().tool.lost_track("a request for the gs base, which is refused");
            error(libc::EPERM)
        }
        // The lock keeps another thread from mapping the same addresses before we have taken note.
        libc::SYS_mmap | libc::SYS_mprotect | libc::SYS_pkey_mprotect | libc::SYS_munmap | libc::SYS_mremap => {
            change_mappings(call)
        }
        // SAFETY: the guest's own call.
        _ => unsafe { heapwarden_syscall(call.number, &call.arguments, &thread.pending) },
    }
}

fn signal_stack(thread: &mut Thread, [new, old, ..]: [u64; 6]) -> Result<(), i64> {
    let sp = thread.registers.general[RSP as usize];
    let before = thread.guest_signal_stack.seen_from(sp);
    if new != 0 {
        thread.guest_signal_stack.replace(guest::peek(new).ok_or(error(libc::EFAULT))?, sp)?;
    }
    // SAFETY: the guest asked for the old stack there.
    if old != 0 { unsafe { guest::poke(old, before) }.ok_or(error(libc::EFAULT)) } else { Ok(()) }
}

fn change_mappings(call: &SystemCall) -> i64 {
    const WRITE: u64 = libc::PROT_WRITE as u64;
    const EXECUTE: u64 = libc::PROT_EXEC as u64;
    const SHARED_OR_ANONYMOUS: u64 = (libc::MAP_SHARED | libc::MAP_ANONYMOUS) as u64;
    let [address, length, protection, flags, ..] = call.arguments;
    exclusive(|engine| {
        // SAFETY: the guest's own call.
        let result = unsafe { call.make() };
        if failed(result) {
            return result;
        }
        let start = if call.number == libc::SYS_mmap { result as u64 } else { address };
        let end = start + length.next_multiple_of(PAGE);
        let executable = !matches!(call.number, libc::SYS_munmap | libc::SYS_mremap) && protection & EXECUTE != 0;
        let volatile = call.number != libc::SYS_mmap || protection & WRITE != 0 || flags & SHARED_OR_ANONYMOUS != 0;
        if call.number != libc::SYS_mmap && executable && protection & WRITE == 0 && engine.regions.covers(start, end) {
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
