//! The guest's system calls, which the host makes on its behalf.

use core::ffi::CStr;
use core::sync::atomic::Ordering;

use heapwarden_sys::text::Text;
use heapwarden_sys::{file, syscall};

use crate::asm::{RAX, RSP};
use crate::cache::Exit;
use crate::engine::Engine;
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

/// A call that is stood in for here is listed in [`crate::native`] too.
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
        _ => {
            expect_patches(call);
            // SAFETY: the guest's own call.
            unsafe { heapwarden_syscall(call.number, &call.arguments, &thread.pending) }
        }
    }
}

/// Code that is written to through `/proc/self/mem` changes with no change to its mapping, and so becomes volatile.
fn expect_patches(call: &SystemCall) {
    let (descriptor, position) = match (call.number, call.arguments) {
        (libc::SYS_lseek, [descriptor, position, ..]) => (descriptor as i32, position),
        (libc::SYS_pwrite64 | libc::SYS_pwritev, [descriptor, _, _, position, ..]) => (descriptor as i32, position),
        _ => return,
    };
    let stable = |engine: &Engine| engine.regions.holding(position).filter(|region| !region.volatile);
    if exclusive(|engine| stable(engine)).is_some() && writes_memory(descriptor) {
        exclusive(|engine| {
            let Some(region) = stable(engine) else { return };
            engine.replace_mapping(region.start..region.end, Some(true));
        });
    }
}

fn writes_memory(descriptor: i32) -> bool {
    let (path, mut target) = (Text::<40>::format(format_args!("/proc/thread-self/fd/{descriptor}\0")), [0; 64]);
    let target =
        CStr::from_bytes_with_nul(path.as_bytes()).ok().and_then(|path| file::read_link(path, &mut target).ok());
    // SAFETY: the call only asks.
    let flags = || unsafe { syscall!(SYS_fcntl, descriptor, libc::F_GETFL) };
    target.is_some_and(|target| target.starts_with(b"/proc/") && target.ends_with(b"/mem"))
        && flags().is_ok_and(|flags| flags as i32 & libc::O_ACCMODE != libc::O_RDONLY)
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
        engine.replace_mapping(start..end, executable.then_some(volatile));
        result
    })
}
