//! Functions of the tool's that the guest calls, and that run as they are: that saves translating them, and the cost of
//! each call and return inside them.
//!
//! Such code keeps no state of ours but one word, so it can go over to its translation at any instruction. It does when a
//! signal arrives, and before a system call that the host has to see.

use core::arch::naked_asm;

use crate::asm::R11;
use crate::cache::Emitter;
use crate::marks::{Marks, State};
use crate::words::{Word, operand_in_r11};

/// Calls the function in `r11`, which has no argument on the stack.
#[unsafe(naked)]
extern "C" fn trampoline() {
    naked_asm!(
        ".cfi_startproc",
        "push 0",
        ".cfi_adjust_cfa_offset 8",
        "call r11",
        "pop r11",
        ".cfi_adjust_cfa_offset -8",
        operand_in_r11!(),
        "jmp qword ptr fs:[r11 + {way_back}]",
        ".cfi_endproc",
        way_back = const Word::WayBack.distance(),
    )
}

/// Returns into translated code. One instruction reads the word and jumps, since a signal may change it.
#[unsafe(naked)]
extern "C" fn return_translated() {
    naked_asm!(
        ".cfi_startproc",
        operand_in_r11!(),
        "jmp qword ptr fs:[r11 + {way_back}]",
        ".cfi_endproc",
        way_back = const Word::WayBack.distance(),
    )
}

/// The way back of a thread that runs translated already.
#[unsafe(naked)]
extern "C" fn plain_return() {
    naked_asm!(".cfi_startproc", "ret", ".cfi_endproc")
}

/// Emits the way back of a thread that runs natively.
pub(crate) fn generate_way_back(out: &mut Emitter, marks: &mut Marks) {
    let plain_return = plain_return as *const () as u64;
    out.way_back = out.here();
    marks.add(out.way_back, plain_return, State::Partial { spilled: None, pushed: 0 });
    out.constant(R11, plain_return);
    out.store(Word::WayBack.operand(), R11);
    out.plain_return();
}

/// Emits what takes the place of the translation of `function`.
pub(crate) fn generate_entry(out: &mut Emitter, function: u64) {
    let (trampoline, way_back) = (trampoline as *const () as u64, out.way_back);
    out.constant(R11, way_back);
    out.store(Word::WayBack.operand(), R11);
    out.constant(R11, function);
    if i32::try_from(trampoline.wrapping_sub(out.here() + 5) as i64).is_ok() {
        out.jump(None, trampoline);
    } else {
        let literal = out.shared_literal(trampoline);
        out.bytes(&[0xff, 0x25]); // jmp [rip + literal]
        out.relative(literal);
    }
}

/// Whether the calling thread is inside a function that runs natively.
pub(crate) fn is_under_way() -> bool {
    ![0, plain_return as *const () as u64].contains(&Word::WayBack.get())
}

/// The thread goes on in translated code.
pub(crate) fn end() {
    Word::WayBack.set(plain_return as *const () as u64);
}

/// The caller goes on translated, if it is running natively.
pub fn resume_translation() {
    if is_under_way() {
        return_translated();
    }
}

/// Whether the call is one that the host stands in for, or one of the tool's own, which no kernel has. Native code may
/// change mappings without the host, as long as they hold no code.
fn needs_host(number: libc::c_long) -> bool {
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

pub(crate) fn before_system_call(number: libc::c_long) {
    if needs_host(number) {
        resume_translation();
    }
}
