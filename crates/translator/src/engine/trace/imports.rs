//! Calls and jumps through the global offset table, directly or by way of the procedure linkage table.
//!
//! Their target hardly ever changes, so we go straight to its translation after checking that the slot still holds
//! it. The check spoils `r11` and the flags, as the dynamic loader itself may.

use core::sync::atomic::Ordering;

use iced_x86::{Code, Instruction, Mnemonic};

use super::Builder;
use crate::asm::{Condition, Mem, R11};
use crate::cache::{Exit, Reason};
use crate::engine::Engine;
use crate::marks::State;
use crate::regions::Region;

/// Not an address, so no slot holds it.
pub(crate) const UNBOUND: u64 = 0xdead << 48;

/// The first real instruction of a stub.
fn first_of(region: &Region, pc: u64) -> Option<Instruction> {
    let first = region.decode(pc)?;
    if first.mnemonic() == Mnemonic::Endbr64 { region.decode(first.next_ip()) } else { Some(first) }
}

fn slot_of(instruction: &Instruction) -> Option<u64> {
    let indirect = matches!(instruction.code(), Code::Jmp_rm64 | Code::Call_rm64);
    (indirect && instruction.is_ip_rel_memory_operand()).then(|| instruction.ip_rel_memory_address())
}

impl Builder<'_> {
    /// Returns false, having emitted nothing, if the call or jump is of another kind.
    pub(crate) fn import(&mut self, instruction: &Instruction) -> bool {
        let stub =
            || first_of(&self.region, instruction.near_branch_target()).filter(|first| first.code() == Code::Jmp_rm64);
        let Some(slot) = slot_of(instruction).or_else(|| slot_of(&stub()?)).filter(|_| self.is_plain()) else {
            return false;
        };
        let out = &mut self.engine.out;
        if let Ok(displacement) = i32::try_from(slot) {
            out.load(R11, Mem { displacement, ..Mem::default() });
        } else if i32::try_from(slot.wrapping_sub(out.here() + 7) as i64).is_ok() {
            out.bytes(&[0x4c, 0x8b, 0x1d]); // mov r11, [rip + slot]
            out.relative(slot);
        } else {
            out.constant(R11, slot);
            out.load(R11, Mem::at(R11, 0));
        }
        let expected = out.literal(UNBOUND);
        out.bytes(&[0x4c, 0x3b, 0x1d]); // cmp r11, [rip + expected]
        out.relative(expected);
        let exit = out.exit_for(Reason::Import, instruction.ip(), 0, (expected - out.start) as u32);
        out.jump_to_exit(Some(Condition::NOT_EQUAL), exit);
        let calls = instruction.mnemonic() == Mnemonic::Call;
        if calls {
            out.push_constant(instruction.next_ip());
            self.mark(instruction.ip(), State::Partial { spilled: None, pushed: 8 });
        }
        let out = &mut self.engine.out;
        out.bytes(&[if calls { 0xe8 } else { 0xe9 }]);
        out.resume_here(exit);
        out.relative(exit.address());
        true
    }
}

/// The slot holds `target`, which the guard did not expect. Returns the code that makes the branch this time.
pub(crate) fn bind(engine: &mut Engine, exit: &Exit, target: u64) -> u64 {
    let Some((region, instruction)) =
        engine.regions.holding(exit.pc).and_then(|region| Some(region).zip(region.decode(exit.pc)))
    else {
        // Another thread has just remapped the code.
        return engine.plain(exit.pc, 0).unwrap_or(exit.pc);
    };
    let calls = instruction.mnemonic() == Mnemonic::Call;
    let (expected, field) = (engine.out.start + u64::from(exit.data()), exit.resume_address());
    let guard = engine.out.literal_at(expected);
    let lazy = first_of(&region, target).is_some_and(|first| first.code() == Code::Pushq_imm32);
    if !lazy && guard.load(Ordering::Relaxed) == UNBOUND {
        let code = if calls { engine.called(target, 0) } else { engine.plain(target, 0) };
        // No thread passes the guard until it is set, so the field can be written in any way.
        if let Some(code) = code {
            engine.out.set_field(field, code);
            guard.store(target, Ordering::Release);
            engine.bindings.push(expected);
        }
    }
    if guard.load(Ordering::Relaxed) == target {
        let push = if i32::try_from(instruction.next_ip()).is_ok() { 5 } else { 6 };
        return field - 1 - if calls { push } else { 0 };
    }
    let general = engine.out.here();
    let mut builder = Builder::uninstrumented(engine, region);
    builder.mark(exit.pc, State::Partial { spilled: None, pushed: 0 });
    match instruction.code() {
        Code::Jmp_rm64 => builder.indirect_jump(&instruction, 0),
        Code::Jmp_rel32_64 => builder.jump(None, instruction.near_branch_target(), 0),
        _ => builder.call(&instruction, 0, false),
    }
    if !lazy {
        engine.out.divert(exit, general);
    }
    general
}
