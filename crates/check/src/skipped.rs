//! Notices stack that the stack pointer moves over by an amount that is known only at run time: an array of variable
//! length on the way down, and the frames that an exception has ended on the way up.

use heapwarden_translator::asm::{Mem, RSP, general};
use heapwarden_translator::iced_x86::{Instruction, Mnemonic, OpKind, Register};
use heapwarden_translator::{Emitter, Step};

use crate::emit::Site;
use crate::event::Event;
use crate::shadow::VACANT;
use crate::taint::immediate;

fn registers(instruction: &Instruction, mnemonic: Mnemonic) -> Option<(Register, Register)> {
    let is_plain = instruction.mnemonic() == mnemonic && instruction.op1_kind() == OpKind::Register;
    is_plain.then(|| (instruction.op0_register(), instruction.op1_register()))
}

/// Whether the instructions before this one have made `register` of the stack pointer less something, as clang does.
fn is_below_stack_pointer(step: &Step, mut register: Register) -> bool {
    const LOOKBACK: usize = 12;
    let mut is_lowered = false;
    for earlier in step.earlier().iter().rev().take(LOOKBACK) {
        match (earlier.mnemonic(), registers(earlier, Mnemonic::Mov)) {
            _ if earlier.op0_register().full_register() != register => {}
            (_, Some((_, Register::RSP))) => return is_lowered,
            (_, Some((_, source))) => register = source,
            (Mnemonic::Sub, _) => is_lowered = true,
            (Mnemonic::Add, _) if immediate(earlier).is_some_and(|amount| (amount as i64) < 0) => is_lowered = true,
            (Mnemonic::And, _) => {}
            _ => return false,
        }
    }
    false
}

/// How libgcc's unwinder leaves for a handler, having restored the handler's frame pointer.
fn lands(step: &Step) -> bool {
    let restores = |it: &Instruction| {
        (it.mnemonic(), it.op0_register(), it.memory_base(), it.memory_displacement64())
            == (Mnemonic::Mov, Register::RBP, Register::RBP, 0)
    };
    registers(step.instruction, Mnemonic::Mov) == Some((Register::RSP, Register::RCX))
        && step.previous().is_some_and(restores)
}

/// For an instruction that writes the stack pointer: leaves for the host if it may skip stack that is not marked.
pub fn instrument(out: &mut Emitter, step: &Step, wide: bool) {
    let site = |mem| Site { mem, fixed: None, size: 1, flags_live: true, wide };
    let new_exit = |out: &mut Emitter, event: Event| out.new_exit(step.instruction.ip(), 0, event.encode());
    let exit = match (registers(step.instruction, Mnemonic::Sub), registers(step.instruction, Mnemonic::Mov)) {
        (Some((Register::RSP, size)), _) => {
            let Some(size) = general(size).filter(|&size| size != RSP) else { return };
            let exit = new_exit(out, Event::NewArray);
            site(Mem::at(RSP, 0)).expect_below(out, size, VACANT, exit);
            exit
        }
        _ if lands(step) => {
            let exit = new_exit(out, Event::Unwound);
            out.jump_to_exit(None, exit);
            exit
        }
        (_, Some((Register::RSP, start))) if is_below_stack_pointer(step, start) => {
            let Some(start) = general(start) else { return };
            let exit = new_exit(out, Event::NewArray);
            site(Mem::at(start, 0)).expect(out, VACANT, exit);
            exit
        }
        _ => return,
    };
    out.resume_here(exit);
}
