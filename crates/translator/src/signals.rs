//! Signals. The kernel calls our handler, on our stack; the guest's handler sees the guest's own addresses.
//!
//! A fault is traced back to its instruction. Any other signal waits, while we single-step, until the guest is
//! between two instructions, or until the host is done.

use core::arch::{asm, naked_asm};
use core::mem::offset_of;
use core::sync::atomic::Ordering;

use heapwarden_sys::{signal, syscall};

use crate::actions::{Action, Actions};
use crate::asm::{RAX, RDI, RDX, RSI, RSP};
use crate::guest::{self, error, raw_result};
use crate::marks::State;
use crate::process::{exclusive, locate, owns, shared};
use crate::signal_frame::{Frame, Machine, SignalInfo};
use crate::thread::Thread;
use crate::words::{Word, clear_spills};
use crate::{interruptible, native};

const SIGILL: u64 = libc::SIGILL as u64;
const SIGTRAP: u64 = libc::SIGTRAP as u64;
const SIGBUS: u64 = libc::SIGBUS as u64;
const SIGFPE: u64 = libc::SIGFPE as u64;
const SIGSEGV: u64 = libc::SIGSEGV as u64;
const FAULTS: u64 = bit(SIGILL) | bit(SIGTRAP) | bit(SIGBUS) | bit(SIGFPE) | bit(SIGSEGV);
/// The mask while a signal waits.
pub(crate) const ALL_BUT_FAULTS: u64 = !FAULTS;

const SA_SIGINFO: u64 = libc::SA_SIGINFO as u32 as u64;
const SA_ONSTACK: u64 = libc::SA_ONSTACK as u32 as u64;
const SA_NODEFER: u64 = libc::SA_NODEFER as u32 as u64;
const SA_RESETHAND: u64 = libc::SA_RESETHAND as u32 as u64;
const IGNORE: u64 = 1;

const TRAP_FLAG: u64 = 0x100;
const DIRECTION_FLAG: u64 = 0x400;
const ALIGNMENT_CHECK: u64 = 1 << 18;

const fn bit(signal: u64) -> u64 {
    1 << (signal - 1)
}

impl Actions {
    fn set(&self, signal: u64, action: Action) -> i64 {
        let [handler, flags, ..] = action;
        let ours = [
            handler_entry as *const () as u64,
            flags & !(SA_RESETHAND | SA_NODEFER) | SA_SIGINFO | SA_ONSTACK | signal::SA_RESTORER,
            restorer as *const () as u64,
            u64::MAX,
        ];
        let old = self.get(signal);
        self.store(signal, action);
        let result = kernel_action(signal, if handler > IGNORE || signal == SIGTRAP { &ours } else { &action });
        if result != 0 {
            self.store(signal, old);
        }
        result
    }

    /// Stands in for `rt_sigaction`.
    pub(crate) fn emulate(&self, [signal, new, old, mask_size, ..]: [u64; 6]) -> i64 {
        const EFAULT: i64 = error(libc::EFAULT);
        let signal = u64::from(signal as u32);
        if !(1..=64).contains(&signal) || mask_size != 8 {
            return error(libc::EINVAL);
        }
        let before = self.get(signal);
        let result = if new == 0 { 0 } else { guest::peek(new).map_or(EFAULT, |action| self.set(signal, action)) };
        // SAFETY: the guest asked for the old action there.
        if result == 0 && old != 0 { unsafe { guest::poke(old, before) }.map_or(EFAULT, |()| 0) } else { result }
    }
}

fn kernel_action(signal: u64, action: &Action) -> i64 {
    // SAFETY: rt_sigaction reads one action.
    raw_result(unsafe {
        syscall::call_for_program(libc::SYS_rt_sigaction, [signal as usize, action.as_ptr() as usize, 0, 8, 0, 0])
    })
}

/// Wraps the handlers that were there before us.
pub(crate) fn take_over_handlers() {
    for signal in 1..=64 {
        let mut action = [0; 4];
        // SAFETY: rt_sigaction writes one action.
        let _ = unsafe { syscall!(SYS_rt_sigaction, signal, 0, action.as_mut_ptr(), 8) };
        shared().actions.store(signal, action);
        if action[0] > IGNORE || signal == SIGTRAP {
            shared().actions.set(signal, action);
        }
    }
}

#[unsafe(naked)]
extern "C" fn restorer() {
    naked_asm!("mov rax, {}", "syscall", const libc::SYS_rt_sigreturn)
}

/// The kernel leaves the alignment check on, and compiled code does not expect it.
#[unsafe(naked)]
extern "C" fn handler_entry() {
    naked_asm!("pushfq", "btr dword ptr [rsp], 18", "popfq", "jmp {}", sym handle)
}

extern "C" fn handle(signal: i32, info: &mut SignalInfo, machine: &mut Machine) {
    let signal = signal as u64;
    // SAFETY: the word is null or this thread's record.
    let Some(thread) = (unsafe { (Word::Thread.get() as *mut Thread).as_mut() }) else {
        return handle_untranslated(signal, info, machine);
    };
    let from_processor = FAULTS & bit(signal) != 0 && info[1] as i32 > 0;
    let pending = thread.pending.load(Ordering::Relaxed);
    if from_processor && signal != SIGTRAP {
        return fault(thread, info, machine);
    }
    if !pending {
        if from_processor && info[1] as i32 == libc::TRAP_TRACE {
            shared().tool.lost_track("the trap flag, which is cleared");
        }
        (thread.pending_info, thread.mask) = (*info, machine.mask);
        thread.pending.store(true, Ordering::Relaxed);
        machine.mask = ALL_BUT_FAULTS;
    } else if !from_processor {
        // Someone sent the number of a fault, which we cannot block for long.
        machine.mask |= bit(signal) & !bit(SIGTRAP);
        if signal != SIGTRAP {
            signal::raise(signal as i32);
        }
    }
    advance(thread, machine);
}

/// A thread that started before us.
fn handle_untranslated(signal: u64, info: &mut SignalInfo, machine: &mut Machine) {
    let [handler, ..] = shared().actions.get(signal);
    if handler > IGNORE {
        // SAFETY: the program registered this address as a handler.
        let handler: extern "C" fn(i32, &mut SignalInfo, &mut Machine) = unsafe { core::mem::transmute(handler) };
        handler(signal as i32, info, machine);
    }
}

/// Delivers the waiting signal, or moves toward a place where it can be delivered.
fn advance(thread: &mut Thread, machine: &mut Machine) {
    let switch = shared().switch;
    if (switch.committed..switch.end).contains(&machine.pc) {
        (0..16).for_each(|register| *machine.register(register) = thread.registers.general[register as usize]);
        (machine.flags, machine.pc) = (thread.registers.flags, Word::Resume.get());
    }
    machine.flags &= !TRAP_FLAG;
    if thread.stray == Some(machine.pc) {
        return deliver_pending(thread, machine);
    }
    let place = match owns(machine.pc) {
        true if machine.pc >= switch.end => exclusive(|engine| engine.marks.find(machine.pc)),
        false if native::is_under_way() => {
            shared().tool.can_take_over_at(machine.pc).then_some((machine.pc, State::Boundary))
        }
        _ => return interruptible::interrupt(&mut machine.pc),
    };
    match place {
        Some((pc, State::Boundary)) => {
            machine.pc = pc;
            deliver_pending(thread, machine);
        }
        _ => machine.flags |= TRAP_FLAG,
    }
}

fn fault(thread: &mut Thread, info: &mut SignalInfo, machine: &mut Machine) {
    let signal = u64::from(info[0] as u32);
    // The JVM sets this flag to tell a 486 from a 386, and the code that we add makes unaligned accesses.
    if signal == SIGBUS && machine.flags & ALIGNMENT_CHECK != 0 {
        machine.flags &= !ALIGNMENT_CHECK;
        return;
    }
    if machine.pc == &raw const guest::heapwarden_copy_fault as u64 {
        machine.pc += 2;
        return;
    }
    let switch = shared().switch;
    if (switch.committed..switch.end).contains(&machine.pc) {
        // The jump to an address that is not canonical faults before it leaves.
        machine.pc = Word::Resume.get();
    } else if owns(machine.pc) {
        let (pc, state) = exclusive(|engine| engine.marks.find(machine.pc)).expect("the fault is in a trace");
        if let State::Partial { spilled, pushed } = state {
            spilled.into_iter().for_each(|register| *machine.register(register) = Word::Spill.get());
            *machine.register(RSP) += u64::from(pushed);
        }
        machine.pc = pc;
        if matches!(signal, SIGILL | SIGFPE) {
            info[2] = pc;
        }
    } else if thread.stray != Some(machine.pc) && !native::is_under_way() {
        // The host's own fault, or that of code that we lost track of. It comes again, and kills.
        kernel_action(signal, &[0; 4]);
        return;
    }
    machine.flags &= !TRAP_FLAG;
    if thread.pending.load(Ordering::Relaxed) {
        // The instruction faults again afterwards.
        return deliver_pending(thread, machine);
    }
    deliver(thread, info, machine);
}

fn deliver_pending(thread: &mut Thread, machine: &mut Machine) {
    thread.pending.store(false, Ordering::Relaxed);
    machine.mask = thread.mask;
    deliver(thread, &{ thread.pending_info }, machine);
}

/// Turns the return from our handler into a call of the guest's. `machine` holds the guest's own state.
fn deliver(thread: &mut Thread, info: &SignalInfo, machine: &mut Machine) {
    let signal = u64::from(info[0] as u32);
    native::end();
    // SAFETY: a table outlives the threads that point to it.
    let actions = unsafe { &*thread.actions };
    let action @ [handler, flags, restorer, mask] = actions.get(signal);
    if handler <= IGNORE {
        if handler != IGNORE {
            kernel_action(signal, &action);
            signal::raise(signal as i32);
        }
        machine.pc = locate(thread, machine.pc, 0);
        return;
    }
    if flags & SA_RESETHAND != 0 {
        actions.set(signal, [0, flags, restorer, mask]);
    }
    // SAFETY: our handler's own frame, brought to an instruction boundary.
    let frame = unsafe { machine.push_frame(info, restorer, &mut thread.guest_signal_stack, flags & SA_ONSTACK != 0) };
    shared().tool.signal_frame(frame.clone());
    clear_spills();
    let frame = frame.start;
    *machine.register(RSP) = frame;
    *machine.register(RDI) = signal;
    *machine.register(RSI) = frame + offset_of!(Frame, info) as u64;
    *machine.register(RDX) = frame + offset_of!(Frame, machine) as u64;
    *machine.register(RAX) = 0;
    machine.flags &= !DIRECTION_FLAG;
    machine.mask |= mask | if flags & SA_NODEFER == 0 { bit(signal) } else { 0 };
    // Without a saved state the kernel gives the handler fresh vector registers.
    machine.vector_state = 0;
    machine.pc = locate(thread, handler, 0);
}

/// Blocks signals and returns the guest's mask, unless one is already waiting.
pub(crate) fn hold(thread: &Thread) -> Option<u64> {
    let mask = signal::change_mask(libc::SIG_SETMASK, ALL_BUT_FAULTS);
    (!thread.pending.load(Ordering::Relaxed)).then_some(mask)
}

/// Stands in for `rt_sigreturn`. Returns only if a signal must be delivered first.
pub(crate) fn return_from_handler(thread: &mut Thread) {
    if hold(thread).is_none() {
        return;
    }
    // SAFETY: the guest says that a frame is here; if not, it crashes as it would have.
    let machine = unsafe { &mut *(thread.registers.general[RSP as usize] as *mut Machine) };
    _ = thread.guest_signal_stack.replace(machine.stack, *machine.register(RSP));
    machine.stack = thread.signal_stack();
    shared().rseq.interrupt();
    machine.pc = locate(thread, machine.pc, 0);
    // SAFETY: the kernel loads every register from the frame.
    unsafe { asm!("mov rsp, {}", "syscall", in(reg) machine, in("rax") libc::SYS_rt_sigreturn, options(noreturn)) }
}
