//! What each integer instruction does to the taint.

use heapwarden_translator::asm::{RAX, RBP, RDX, RSP, general};
use heapwarden_translator::iced_x86::{
    ConditionCode, FlowControl, Instruction, InstructionInfo, Mnemonic, OpAccess, OpKind, Register,
};

use super::compare;
use super::operands::{Operands, bits_to_bytes, bytes_to_bits};
use super::state::{Place, State, Taint};
use super::vector;

/// Tracking runs out this many branches after the load.
const MAX_AGE: u8 = 32;
/// Or this many after the value has been stored in the heap: what is left in registers is then mostly dead.
const AGE_AFTER_COPY: u8 = 4;

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Use {
    Branch,
    Address,
}

#[derive(Default, Debug)]
pub struct Effect {
    /// The bytes of the memory operand that are written with taint.
    pub stored: u64,
    pub misuse: Option<(Use, Taint)>,
    /// The outcome depends on the operands' values: ask [`super::judge`] when it runs. The state is unchanged.
    pub needs_values: bool,
}

fn writes(access: OpAccess) -> bool {
    matches!(access, OpAccess::Write | OpAccess::CondWrite | OpAccess::ReadWrite | OpAccess::ReadCondWrite)
}

/// Moves `state` past the instruction. `in_heap` says that its memory operand is known to be there.
pub fn advance(
    state: &mut State,
    instruction: &Instruction,
    info: &InstructionInfo,
    in_heap: bool,
    flags_used: &dyn Fn() -> bool,
) -> Effect {
    let mut operands = Operands { instruction, before: *state, after: *state, stored: Taint::default() };
    let misuse = misuse(&operands, info);
    if let Some((_, reported)) = misuse {
        operands.before.retain(|place, taint| taint.origin != reported.origin || place == Place::Judged);
        operands.after = operands.before;
    }
    forget_written(&mut operands, info, in_heap);
    if !vector::apply(&mut operands) {
        apply(&mut operands);
    }
    if compare::applies(&operands) && flags_used() {
        match compare::conditions(&operands) {
            Some(conditions) => operands.after.set(Place::Conditions, conditions),
            None if misuse.is_none() => return Effect { needs_values: true, ..Effect::default() },
            None => {}
        }
    }
    *state = operands.after;
    if operands.stored.any() && operands.slot().is_none() {
        state.age = state.age.max(MAX_AGE - AGE_AFTER_COPY);
    }
    pass_branch(state, instruction);
    Effect { stored: operands.stored.mask, misuse, needs_values: false }
}

fn condition(operands: &Operands) -> Taint {
    match operands.instruction.condition_code() {
        ConditionCode::None => Taint::default(),
        code => operands.before.get(Place::Conditions).map(|mask| mask >> ((code as u8 - 1) / 2) & 1),
    }
}

fn misuse(operands: &Operands, info: &InstructionInfo) -> Option<(Use, Taint)> {
    // A count or a mask of zero leaves the address unused.
    let certain =
        info.used_memory().iter().filter(|memory| !matches!(memory.access(), OpAccess::CondRead | OpAccess::CondWrite));
    let registers = certain.flat_map(|memory| [memory.base(), memory.index()]);
    let address = registers.map(|register| (Use::Address, operands.register(register))).find(|(_, taint)| taint.any());
    let decision = match operands.instruction.flow_control() {
        FlowControl::ConditionalBranch => condition(operands),
        FlowControl::IndirectBranch | FlowControl::IndirectCall => operands.bits(0),
        _ => Taint::default(),
    };
    address.or(decision.any().then_some((Use::Branch, decision)))
}

/// What an instruction without a rule does: everything that it writes becomes clean.
fn forget_written(operands: &mut Operands, info: &InstructionInfo, in_heap: bool) {
    let instruction = operands.instruction;
    let flags_change = instruction.rflags_modified() != 0;
    operands.after.retain(|place, _| match place {
        Place::Loaded | Place::Judged => false,
        Place::Conditions => !flags_change,
        _ => true,
    });
    let pushes = matches!(instruction.mnemonic(), Mnemonic::Push | Mnemonic::Call);
    if !pushes && !in_heap && info.used_memory().iter().any(|memory| writes(memory.access())) {
        if instruction.is_stack_instruction() || instruction.is_string_instruction() || instruction.has_lock_prefix() {
            operands.after = operands.after.without_slots();
        }
        operands.forget_overwritten_slots();
    }
    for register in info.used_registers().iter().filter(|used| writes(used.access())).map(|used| used.register()) {
        match general(register) {
            Some(RSP) => move_stack(operands),
            Some(number) => operands.after.retain(|place, _| match place {
                Place::General(other) | Place::Stack(other, _) => other != number,
                _ => true,
            }),
            None if register.is_vector_register() => {
                operands.after.set(Place::Vector(register.number() as u8), Taint::default())
            }
            None => {}
        }
    }
}

fn move_stack(operands: &mut Operands) {
    let instruction = operands.instruction;
    let change = match (instruction.mnemonic(), instruction.op0_register()) {
        (Mnemonic::Add, _) => operands.immediate(1).map(|amount| amount as i32),
        (Mnemonic::Sub, _) => operands.immediate(1).map(|amount| (amount as i32).wrapping_neg()),
        (Mnemonic::Push | Mnemonic::Pop | Mnemonic::Call | Mnemonic::Ret, register) if register != Register::RSP => {
            Some(instruction.stack_pointer_increment())
        }
        _ => None,
    };
    operands.after.rewrite(|place, taint| match place {
        Place::Stack(RSP, offset) => {
            offset.checked_sub(change?).filter(|&offset| offset >= 0).map(|offset| (Place::Stack(RSP, offset), taint))
        }
        _ => Some((place, taint)),
    });
    if instruction.stack_pointer_increment() < 0 {
        operands.set_stack(RSP, 0, 8, Taint::default());
    }
}

fn pass_branch(state: &mut State, instruction: &Instruction) {
    let only_scalars = |taint: Taint| taint.mask & !0xff == 0;
    match instruction.flow_control() {
        FlowControl::Next => return,
        FlowControl::Call | FlowControl::IndirectCall => state.retain(|place, taint| match place {
            Place::General(number) => ![RAX, 10, 11].contains(&number),
            Place::Vector(number) => number < 8 && only_scalars(taint),
            Place::Stack(base, _) => base != RBP,
            _ => false,
        }),
        FlowControl::Return => state.retain(|place, taint| match place {
            Place::General(number) => matches!(number, RAX | RDX | 3 | RBP | 12..),
            Place::Vector(number) => number < 2 && only_scalars(taint),
            _ => matches!(place, Place::Stack(..)),
        }),
        _ => {}
    }
    state.age += 1;
    if state.age > MAX_AGE {
        *state = State::default();
    }
}

fn sign_extend(mask: u64, size: u32) -> u64 {
    let unused = 64 - 8 * size.clamp(1, 8);
    ((mask << unused) as i64 >> unused) as u64
}

fn apply(operands: &mut Operands) {
    use Mnemonic::*;
    let instruction = operands.instruction;
    let operand = |index| if index < instruction.op_count() { operands.bits(index) } else { Taint::default() };
    let (first, second, all) = (operand(0), operand(1), operands.all(0));
    let last_immediate = operands.immediate(instruction.op_count().max(1) - 1);
    let result = match instruction.mnemonic() {
        Mov | Movzx | Movnti => second,
        Movsx | Movsxd => second.map(|mask| sign_extend(mask, operands.size(1))),
        Cwde | Cdqe => {
            let (from, to) = if instruction.mnemonic() == Cwde {
                (Register::AX, Register::EAX)
            } else {
                (Register::EAX, Register::RAX)
            };
            return operands
                .set_register(to, operands.register(from).map(|mask| sign_extend(mask, from.size() as u32)));
        }
        Push => return operands.set_stack(RSP, 0, operands.size(0).min(8), first.map(bits_to_bytes)),
        Pop if instruction.op0_kind() == OpKind::Register => operands.stack(RSP, 0, 8).map(bytes_to_bits),
        Lea => {
            let index = operands
                .register(instruction.memory_index())
                .map(|mask| mask << instruction.memory_index_scale().ilog2());
            operands.register(instruction.memory_base()).with(index, |a, b| a ^ b)
        }
        Not | Neg | Inc | Dec => first,
        Bswap => first.map(|mask| mask.swap_bytes() >> (64 - 8 * operands.size(0))),
        Add => first.with(second, |a, b| a | b),
        // Two tainted values may be the same one.
        Sub | Xor => first.with(second, |a, b| a ^ b),
        // A defined operand that we cannot see may force any bit.
        And => first.with(second, |a, b| a & last_immediate.unwrap_or(b)),
        Or => first.with(second, |a, b| a & last_immediate.map_or(b, |set| !set)),
        Shl | Sal | Shr | Sar | Rol | Ror => {
            let Some(count) = last_immediate.map(|count| count as u32 & if all == u64::MAX { 63 } else { 31 }) else {
                return;
            };
            let width = 8 * operands.size(0);
            let rotate_left =
                |mask: u64, count: u32| mask << (count % width) | mask >> ((width - count % width) % width);
            first.map(|mask| match instruction.mnemonic() {
                Shr => mask >> count,
                Sar => (sign_extend(mask, width / 8) as i64 >> count) as u64,
                Rol => rotate_left(mask, count),
                Ror => rotate_left(mask, width - count % width),
                _ => mask << count,
            })
        }
        Imul if instruction.op_count() == 3 => {
            second.map(|mask| mask.checked_shl(last_immediate.unwrap_or(0).trailing_zeros()).unwrap_or(0))
        }
        _ if instruction.condition_code() != ConditionCode::None => match instruction.op_count() {
            // Either operand of a conditional move may be the one that is kept.
            2 => first.with(second, |a, b| a & b),
            _ if instruction.flow_control() == FlowControl::Next => condition(operands),
            _ => return,
        },
        _ => return,
    };
    operands.set_bits(0, result);
    let sets_flags = matches!(instruction.mnemonic(), Add | Inc | Dec | Neg | Xor | Or);
    if sets_flags && result.mask & all == all {
        operands.after.set(Place::Conditions, result.map(|_| compare::FROM_RESULT));
    }
}
