//! Switching between the guest and the host.

use core::arch::naked_asm;
use core::mem::offset_of;

use crate::asm::{Asm, Condition, Mem, RAX, RCX, RDI, RSP};
use crate::cache::Switch;
use crate::dispatch;
use crate::process::{exclusive, locate, resume, shared};
use crate::thread::{Registers, Thread};
use crate::words::Word;

pub(crate) fn generate(out: &mut Asm) -> Switch {
    let field = |offset: usize| Mem::at(RAX, offset as i32);
    let general = |register: u8| field(8 * register as usize);
    let xmm = |register: u8| field(offset_of!(Registers, xmm) + 16 * register as usize);
    let flags = field(offset_of!(Registers, flags));

    let to_host = out.here();
    out.store(Word::Rax.operand(), RAX);
    out.load(RAX, Word::Thread.operand());
    (1..16).for_each(|register| out.store(general(register), register));
    out.load(RCX, Word::Rax.operand());
    out.store(general(RAX), RCX);
    out.load(RSP, field(offset_of!(Thread, host_stack)));
    out.bytes(&[0x9c, 0xfc]); // pushfq; cld
    out.op(4, &[0x8f], 0, flags); // pop
    (0..16).for_each(|register| out.op(4, &[0x0f, 0x11], register, xmm(register)));
    out.copy(RDI, RAX);
    out.constant(RAX, host_frame as *const () as u64);
    out.bytes(&[0xff, 0xd0]); // call rax

    let to_guest = out.here();
    out.load(RAX, Word::Thread.operand());
    (0..16).for_each(|register| out.op(4, &[0x0f, 0x10], register, xmm(register)));
    let committed = out.here();
    out.compare_immediate(1, field(offset_of!(Thread, pending)), 0);
    let signalled = out.jump_forward(Some(Condition::NOT_EQUAL));
    out.copy(RCX, RAX);
    load_flags(out, Mem { base: Some(RCX), ..flags });
    for register in (0..16).filter(|&register| register != RCX).chain([RCX]) {
        out.load(register, Mem { base: Some(RCX), ..general(register) });
    }
    out.op(4, &[0xff], 4, Word::Resume.operand()); // jmp
    out.bind(signalled);
    out.bytes(&[0xcc, 0xcc]);
    Switch { to_host, to_guest, committed, end: out.here() }
}

/// Sets the flags that the host may have changed, in less time than `popfq` takes. Spoils `rax`.
fn load_flags(out: &mut Asm, flags: Mem) {
    out.load_extended(2, RAX, flags);
    out.bytes(&[0x66, 0xc1, 0xc0, 8]); // rol ax, 8
    out.bytes(&[0xa8, 4, 0x74, 1, 0xfd]); // test al, DIRECTION; jz over; std
    out.bytes(&[0x24, 8, 0x04, 0x78, 0x9e]); // and al, OVERFLOW; add al, 0x78; sahf
}

/// Calls the dispatcher from a frame that leads a debugger to the guest's registers, as a signal frame would.
#[unsafe(naked)]
extern "C" fn host_frame(thread: &mut Thread) {
    naked_asm!(
        // DW_CFA_expression: the DWARF register is saved at rbx plus an offset.
        ".macro heapwarden_saved_at number, offset",
        ".cfi_escape 0x10, \\number, 3, 0x73, (\\offset) & 0x7f | 0x80, (\\offset) >> 7",
        ".endm",
        ".cfi_startproc",
        ".cfi_signal_frame",
        "push rbx",
        "mov rbx, rdi",
        // DW_CFA_def_cfa_expression: the saved rsp.
        ".cfi_escape 0x0f, 3, 0x73, 32, 0x06",
        "heapwarden_saved_at 16, {pc}",
        ".irp number, 0, 3, 8, 9, 10, 11, 12, 13, 14, 15",
        "heapwarden_saved_at \\number, 8*\\number",
        ".endr",
        "heapwarden_saved_at 1, 16", "heapwarden_saved_at 2, 8",
        "heapwarden_saved_at 4, 48", "heapwarden_saved_at 5, 56", "heapwarden_saved_at 6, 40",
        "call {dispatch}",
        "pop rbx",
        "ret",
        ".cfi_endproc",
        ".purgem heapwarden_saved_at",
        pc = const offset_of!(Thread, pc),
        dispatch = sym dispatch::handle_exit,
    )
}

/// Returns into translated code: from here on the calling thread, and every thread that it starts, is the guest.
///
/// # Safety
/// [`crate::install`] must have succeeded in this thread or in one that started it.
#[unsafe(naked)]
pub unsafe extern "C" fn enter() {
    naked_asm!("push r15", "push r14", "push r13", "push r12", "push rbp", "push rbx", "push rax",
        "lea rdi, [rsp + 8]", "call {}", sym take_over)
}

extern "C" fn take_over(saved: &[u64; 7]) -> ! {
    let thread = match Word::Thread.get() {
        0 => exclusive(|engine| engine.threads.create(&shared().actions)),
        // SAFETY: the record is this thread's, from an earlier visit.
        address => unsafe { &mut *(address as *mut Thread) },
    };
    thread.adopt();
    for (register, &value) in [3, 5, 12, 13, 14, 15].into_iter().zip(saved) {
        thread.registers.general[register] = value;
    }
    thread.registers.general[RSP as usize] = saved.as_ptr_range().end as u64;
    thread.registers.flags = 0x202;
    shared().tool.thread_started(thread);
    // SAFETY: the record was just adopted, and the guest goes on above this frame.
    unsafe { resume(locate(thread, saved[6], 0)) }
}
