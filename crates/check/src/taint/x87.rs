//! What x87 instructions do to the taint. A register is wholly uninitialised or not at all.

use heapwarden_translator::iced_x86::{InstructionInfo, Mnemonic, OpAccess, OpKind, Register};

use super::compare::{self, ALL_CONDITIONS};
use super::integer::holds;
use super::operands::Operands;
use super::partial::all_if;
use super::places::X87;
use super::state::any;

/// The unit's own condition codes, after its eight registers.
const STATUS: u64 = 1 << 8;
/// Where `fnstsw` puts them.
const STATUS_BITS: u64 = 0x4700;

/// A bit for each register, counted from the top of the stack before the instruction.
#[derive(Clone, Copy)]
pub struct Stack {
    read: u8,
    written: u8,
}

impl Stack {
    pub fn used_by(info: &InstructionInfo) -> Self {
        let having = |accesses: &[OpAccess]| {
            let used = info
                .used_registers()
                .iter()
                .filter(|used| used.register().is_st() && accesses.contains(&used.access()));
            used.fold(0, |all, used| all | 1 << used.register().number())
        };
        use OpAccess::*;
        Self {
            read: having(&[Read, CondRead, ReadWrite, ReadCondWrite]),
            written: having(&[Write, CondWrite, ReadWrite, ReadCondWrite]),
        }
    }
}

/// The host leaves the x87 unit as the guest had it.
fn top() -> u32 {
    let status: u16;
    // SAFETY: only reads the status word, and raises no pending exception.
    unsafe { core::arch::asm!("fnstsw ax", out("ax") status, options(nomem, nostack, preserves_flags)) };
    u32::from(status >> 11 & 7)
}

pub fn apply(operands: &mut Operands, stack: Stack) {
    use Mnemonic::*;
    let (instruction, top, before) = (operands.instruction, top(), operands.state.word(X87));
    let (mut registers, mut status) = ((before as u8).rotate_right(top), before & STATUS);
    let loaded = any(&operands.loaded.bits);
    operands.found(loaded, operands.loaded.origin);
    operands.found(registers & stack.read != 0, operands.state.origin(X87));
    let tainted = loaded || registers & stack.read != 0;
    let set = |registers: u8, which: u8, tainted: bool| registers & !which | if tainted { which } else { 0 };
    match instruction.mnemonic() {
        Fninit | Finit | Fnsave | Fsave | Frstor => (registers, status) = (0, 0),
        Fnstsw | Fstsw => {
            operands.found(status != 0, operands.state.origin(X87));
            operands.set_bits(0, all_if(status != 0) & STATUS_BITS);
        }
        Fcom | Fcomp | Fcompp | Fucom | Fucomp | Fucompp | Ficom | Ficomp | Ftst | Fxam => {
            status = all_if(tainted) & STATUS
        }
        Fcomi | Fcomip | Fucomi | Fucomip => operands.set_conditions(all_if(tainted) & ALL_CONDITIONS),
        Fxch if (registers & stack.read).count_ones() == 1 && stack.read != 1 => registers ^= stack.read,
        Fxch => {}
        Fcmovb | Fcmovbe | Fcmove | Fcmovnb | Fcmovnbe | Fcmovne | Fcmovnu | Fcmovu => {
            use heapwarden_translator::iced_x86::ConditionCode::*;
            let codes =
                [(Fcmovb, b), (Fcmovbe, be), (Fcmove, e), (Fcmovnb, ae), (Fcmovnbe, a), (Fcmovne, ne), (Fcmovnu, np)];
            let code = codes.iter().find(|it| it.0 == instruction.mnemonic()).map_or(p, |it| it.1);
            let source = if holds(code, operands.registers.flags) { instruction.op1_register() } else { Register::ST0 };
            let undefined = operands.conditions(compare::depending_on(instruction.rflags_read()));
            registers = set(registers, 1, undefined || registers >> source.number() & 1 != 0);
        }
        _ => {
            status = 0;
            registers = set(registers, stack.written, tainted);
            if instruction.op_count() == 1 && instruction.op0_kind() == OpKind::Memory && tainted {
                operands.stored.fill(0xff);
            }
        }
    }
    registers = match instruction.fpu_stack_increment_info().increment() {
        ..0 => set(registers, 0x80, tainted),
        popped => registers & !((1 << popped) - 1),
    };
    operands.set_word(X87, u64::from(registers.rotate_left(top)) | status);
}
