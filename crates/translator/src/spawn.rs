//! New threads and processes, and the end of a thread.

use core::arch::asm;
use core::sync::atomic::Ordering;

use heapwarden_sys::signal::change_mask;

use crate::asm::RSP;
use crate::guest::{SystemCall, failed};
use crate::process::{self, exclusive, shared};
use crate::thread::Thread;
use crate::words::{Word, clear_spills};
use crate::{native, signals};

pub(crate) const VM: u64 = libc::CLONE_VM as u64;
const SHARE_HANDLERS: u64 = libc::CLONE_SIGHAND as u64;
pub(crate) const VFORK: u64 = libc::CLONE_VFORK as u64;
const SET_TLS: u64 = libc::CLONE_SETTLS as u64;

/// Stands in for `clone`. The child goes on at `resume`. None if a signal must be delivered first.
pub(crate) fn clone(parent: &mut Thread, call: &SystemCall, arguments: [u64; 6], resume: u64) -> Option<i64> {
    let mask = signals::hold(parent)?;
    let result = match arguments[0] & VM {
        0 => fork(parent, arguments),
        _ => share_memory(parent, call, arguments, resume, mask),
    };
    change_mask(libc::SIG_SETMASK, mask);
    Some(result)
}

fn fork(thread: &mut Thread, [flags, stack, parent_id, child_id, tls, _]: [u64; 6]) -> i64 {
    exclusive(|engine| {
        // SAFETY: the child gets a copy of everything, this stack included.
        let result = unsafe {
            SystemCall { number: libc::SYS_clone, arguments: [flags, 0, parent_id, child_id, tls, 0], pc: 0 }.make()
        };
        if result == 0 {
            engine.threads.keep_only(thread);
            thread.adopt();
            if stack != 0 {
                thread.registers.general[RSP as usize] = stack;
            }
        }
        result
    })
}

fn share_memory(parent: &mut Thread, call: &SystemCall, arguments: [u64; 6], resume: u64, mask: u64) -> i64 {
    let [flags, stack, parent_id, child_id, tls, _] = arguments;
    let child = exclusive(|engine| {
        engine.out.threaded |= flags & VFORK == 0;
        engine.threads.create(parent.actions)
    });
    (child.registers, child.mask) = (parent.registers, mask);
    child.finish(call, 0);
    if stack != 0 {
        child.registers.general[RSP as usize] = stack;
    }
    if flags & SHARE_HANDLERS == 0 {
        // SAFETY: a table outlives the threads that point to it.
        child.own_actions.copy_from(unsafe { &*parent.actions });
        child.actions = &child.own_actions;
    }
    if flags & VFORK != 0 {
        child.guest_signal_stack = parent.guest_signal_stack;
    }
    let start = match flags & (SET_TLS | VFORK) {
        0 => {
            shared().tool.lost_track("a thread without thread-local storage, which runs unwatched");
            start_untranslated
        }
        _ => start_translated,
    };
    let (result, host_stack, child) = (&mut 0i64, child.host_stack, &raw mut *child);
    // SAFETY: the child runs on its own stack, and never returns from `start`.
    unsafe {
        asm!("syscall", "test rax, rax", "jnz 2f", "mov rdi, r12", "mov rsi, r13", "mov rdx, r14", "call r9", "2:",
            inlateout("rax") libc::SYS_clone => *result, in("rdi") flags, in("rsi") host_stack, in("rdx") parent_id,
            in("r10") child_id, in("r8") tls, in("r9") start as extern "C" fn(&mut Thread, u64, u64) -> !,
            in("r12") child, in("r13") resume, in("r14") flags, out("rcx") _, out("r11") _);
        // After vfork the child is gone, and has been using our thread-local words.
        if failed(*result) || flags & VFORK != 0 {
            (*child).in_use.store(false, Ordering::Release);
            Word::Thread.set(&raw mut *parent as u64);
            native::end();
        }
    }
    *result
}

extern "C" fn start_translated(thread: &mut Thread, resume: u64, flags: u64) -> ! {
    thread.adopt();
    if flags & SET_TLS != 0 {
        shared().tool.thread_started(thread);
    }
    change_mask(libc::SIG_SETMASK, thread.mask);
    // SAFETY: the record was just adopted, and this stack is the host's own.
    unsafe { process::resume(resume) }
}

/// Two threads cannot share the words that translated code spills to. Signals stay blocked, as handlers need them too.
extern "C" fn start_untranslated(thread: &mut Thread, _: u64, _: u64) -> ! {
    // SAFETY: loads the registers that the `syscall` instruction would have left, and goes on after it.
    unsafe {
        asm!("mov rcx, [rax + 8]", "mov rdx, [rax + 16]", "mov rbx, [rax + 24]", "mov rsp, [rax + 32]",
            "mov rbp, [rax + 40]", "mov rsi, [rax + 48]", "mov rdi, [rax + 56]", "mov r8, [rax + 64]",
            "mov r9, [rax + 72]", "mov r10, [rax + 80]", "mov r12, [rax + 96]", "mov r13, [rax + 104]",
            "mov r14, [rax + 112]", "mov r15, [rax + 120]", "xor eax, eax", "jmp rcx",
            in("rax") &thread.registers, options(noreturn))
    }
}

/// Stands in for `exit`. Returns only if a signal must be delivered first.
pub(crate) fn exit(thread: &mut Thread, status: u64) {
    if signals::hold(thread).is_some() {
        clear_spills();
        // SAFETY: once the record is released, neither it nor its stacks are touched.
        unsafe {
            asm!("mov byte ptr [{}], 0", "syscall", in(reg) thread.in_use.as_ptr(), in("rax") libc::SYS_exit, in("rdi") status,
                options(noreturn));
        }
    }
}
