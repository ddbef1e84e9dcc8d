//! The last scan of a process that is ending.

use core::ffi::c_void;
use core::sync::atomic::{AtomicBool, Ordering::*};

use heapwarden_protocol::Message;
use heapwarden_sys::{lock, tls};
use heapwarden_unwind::Registers;

use crate::scan::{self, Caller, Depth};
use crate::signals::{snapshot, stack, world};
use crate::stacks::walk::{self, Memory};
use crate::stacks::{Call, modules};
use crate::{aging, checker, elf, fork, guard, link};

unsafe extern "C" {
    fn __cxa_atexit(handler: unsafe extern "C" fn(), argument: *const c_void, library: usize) -> i32;
    fn __cxa_at_quick_exit(handler: unsafe extern "C" fn(), library: usize) -> i32;
}

static PARENT_WILL_EXIT: AtomicBool = AtomicBool::new(false);

/// What the stubs of exiting functions leave on the stack: the registers that a caller may keep pointers in.
#[repr(C)]
pub struct ExitCall {
    registers: [usize; 5],
    call: Call,
}

impl ExitCall {
    fn caller(&self) -> Caller<'static> {
        Caller::Stack { frame: self.call.caller(), live_from: core::ptr::from_ref(self) as usize }
    }
}

/// Defines an entry point that saves an [`ExitCall`], and passes its own first argument and that to `$target`.
macro_rules! saving_registers {
    ($(#[$meta:meta])* $visibility:vis fn $name:ident => $target:path) => {
        $(#[$meta])*
        #[unsafe(naked)]
        $visibility unsafe extern "C" fn $name() {
            core::arch::naked_asm!(
                ".cfi_startproc",
                ".irp register, rbp, rbx, r12, r13, r14, r15",
                "push \\register",
                ".cfi_adjust_cfa_offset 8",
                ".endr",
                "mov rsi, rsp",
                "push 0",
                ".cfi_adjust_cfa_offset 8",
                "call {}",
                "add rsp, 56",
                ".cfi_adjust_cfa_offset -56",
                "ret",
                ".cfi_endproc",
                sym $target,
            )
        }
    };
}
pub(crate) use saving_registers;

saving_registers!(fn exit_handler => after_other_handlers);
saving_registers!(pub fn finish_here => finish_at_call);

/// The first handler registered runs last, after the program's and after every library's destructors.
pub fn register() {
    // SAFETY: the handler takes no argument, and this library is never unloaded.
    unsafe {
        __cxa_atexit(exit_handler, core::ptr::null(), 0);
        __cxa_at_quick_exit(exit_handler, 0);
    }
}

extern "C" fn after_other_handlers(_: usize, here: &ExitCall) {
    // The frames of libc's exit code hold left-over words, which could hide a leak.
    // SAFETY: `exit` does not return, so its stub's frame is still there.
    let exit_call = unsafe { (tls::EXIT_FRAME.get() as *const ExitCall).as_ref() };
    let caller = exit_call.map(ExitCall::caller).or_else(|| after_main_returned(here.call.caller()));
    finish(caller.unwrap_or(here.caller()), Depth::Leaks, false);
}

pub extern "C" fn finish_at_call(_: usize, here: &ExitCall) {
    finish(here.caller(), Depth::Leaks, false);
}

/// The outermost frame, if every frame inside it is libc's.
fn after_main_returned(mut frame: Registers) -> Option<Caller<'static>> {
    let libc = elf::find(frame.pc).map(|found| found.start..found.end)?;
    let mut memory = Memory::UNTRUSTED;
    for _ in 0..16 {
        let Some(caller) = walk::frame_and_rule(&frame).1.step(frame, &mut memory) else {
            return scan::threads::is_outermost(frame.sp).then_some(Caller::Stack { frame, live_from: frame.sp });
        };
        (libc.contains(&frame.pc) || modules::own_range().contains(&frame.pc)).then_some(())?;
        frame = caller;
    }
    None
}

/// An exec ends the heap too. What is left in it is no leak, but damage would go unseen. Other threads are not
/// interrupted for this, since the exec may fail.
pub fn before_exec() {
    if link::is_own_process() {
        snapshot::end_copy();
    }
    if link::is_open() && link::is_own_process() && !lock::any_held() && fork::is_single_threaded() {
        stack::on_work_stack(&mut || scan::before_exec());
    }
}

/// `daemon` ends the parent by a call that cannot be interposed.
pub fn expect_parent_to_exit() {
    PARENT_WILL_EXIT.store(true, Relaxed);
}

pub fn after_fork_in_parent() {
    if PARENT_WILL_EXIT.swap(false, Relaxed) {
        // SAFETY: the stub takes no arguments.
        unsafe { finish_here() };
    }
}

pub fn after_fork_in_child() {
    PARENT_WILL_EXIT.store(false, Relaxed);
    tls::EXIT_FRAME.set(0);
}

/// Scans, once, and closes the link. With `dying`, other threads stay stopped.
pub fn finish(caller: Caller, depth: Depth, dying: bool) {
    if !link::is_open() || !link::is_own_process() || lock::any_held() {
        return;
    }
    checker::hooks().inspect(|hooks| (hooks.before_scan)(true));
    stack::on_work_stack(&mut || {
        if !link::is_open() {
            return;
        }
        snapshot::end_copy();
        // The scan itself would count as use.
        if depth == Depth::Leaks {
            aging::observe_now();
        }
        guard::watchpoint::collect_all();
        let stopped = world::stop(scan::STOP_PATIENCE_MILLIS);
        scan::run(&stopped, caller, depth, None);
        if depth == Depth::Leaks {
            link::queue(&[], &Message::Exiting);
        }
        link::finish();
        if dying {
            core::mem::forget(stopped);
        }
    });
}
