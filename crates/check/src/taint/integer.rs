//! What each integer instruction does to the taint.

use heapwarden_translator::iced_x86::{ConditionCode, FlowControl, Mnemonic, Register};

use super::compare::{self, ALL_CONDITIONS, BELOW, BELOW_OR_EQUAL, EQUAL, OVERFLOW, flag};
use super::operands::Operands;
use super::partial::{Partial, all_if, low_bits, sign_extend};
use super::state::bytes_of;

const ZERO: Partial = Partial { value: 0, unknown: 0 };

/// The two halves of a product or a dividend of this size.
fn accumulator(size: u32) -> [Register; 2] {
    use Register::*;
    [[AL, AH], [AX, DX], [EAX, EDX], [RAX, RDX]][size.ilog2() as usize]
}

pub fn apply(operands: &mut Operands) {
    use Mnemonic::*;
    let instruction = operands.instruction;
    let result = match instruction.mnemonic() {
        Mov | Movzx | Movnti => operands.bits(1),
        Movsx | Movsxd => sign_extend(operands.bits(1), operands.size(1)),
        Push => return operands.stored = bytes_of(operands.bits(0)),
        Not => operands.bits(0),
        Bswap | Movbe => operands.bits(instruction.op_count() - 1).swap_bytes() >> (64 - 8 * operands.size(0)),
        Xchg => {
            let (origins, first, second) =
                ([0, 1].map(|it| operands.origin_of(it)), operands.bits(0), operands.bits(1));
            operands.origin = origins[0];
            operands.set_bits(1, first);
            operands.origin = origins[1];
            second
        }
        Lea => {
            let (base, index) =
                (operands.register(instruction.memory_base()), operands.register(instruction.memory_index()));
            let scale = instruction.memory_index_scale().ilog2();
            let index = Partial { value: index.value << scale, unknown: index.unknown << scale };
            let sum = Partial { value: base.value.wrapping_add(index.value), unknown: base.add(index, ZERO) };
            sum.add(Partial::known(instruction.memory_displacement64()), ZERO)
        }
        mnemonic @ (Cbw | Cwde | Cdqe) => {
            let size = if mnemonic == Cbw { 1 } else { 2 << u32::from(mnemonic == Cdqe) };
            let bits = sign_extend(operands.register(accumulator(size)[0]).unknown, size);
            return operands.set_register(accumulator(2 * size)[0], bits);
        }
        mnemonic @ (Cwd | Cdq | Cqo) => {
            let size = if mnemonic == Cwd { 2 } else { 4 << u32::from(mnemonic == Cqo) };
            let sign = operands.register(accumulator(size)[0]).unknown >> (8 * size - 1);
            return operands.set_register(accumulator(size)[1], all_if(sign != 0));
        }
        Add | Adc | Adcx | Adox | Xadd | Sub | Sbb | Cmp | Inc | Dec | Neg => return add_or_subtract(operands),
        And | Or | Xor | Test | Andn => return logic(operands),
        Shl | Sal | Shr | Sar | Rol | Ror | Shlx | Shrx | Sarx | Rorx | Shld | Shrd => return shift(operands),
        Mul | Imul | Mulx | Div | Idiv => return multiply_or_divide(operands),
        Bt | Bts | Btr | Btc => return test_bit(operands),
        Bsf | Tzcnt | Bsr | Lzcnt | Popcnt => return count_bits(operands),
        Blsr | Blsi | Blsmsk | Bzhi | Bextr | Pext | Pdep => return pick_bits(operands),
        Crc32 => all_if(operands.bits(1) | operands.bits(0) != 0) & low_bits(32),
        _ if instruction.condition_code() == ConditionCode::None => return,
        _ if instruction.flow_control() != FlowControl::Next => return,
        _ if instruction.op_count() == 1 => operands.conditions(compare::tested_by(instruction)).into(),
        _ => choose(operands),
    };
    operands.set_bits(0, result);
}

pub fn holds(code: ConditionCode, flags: u64) -> bool {
    let [carry, parity, zero, sign, overflow] = [0, 2, 6, 7, 11].map(|bit| flags >> bit & 1 != 0);
    let pairs = [overflow, carry, zero, carry || zero, sign, parity, sign != overflow, zero || sign != overflow];
    pairs[(code as usize - 1) / 2] == (code as usize - 1).is_multiple_of(2)
}

/// A conditional move. An undefined condition taints the bits that it can change.
fn choose(operands: &mut Operands) -> u64 {
    if operands.conditions(compare::tested_by(operands.instruction)) {
        let (kept, moved) = (operands.integer(0), operands.integer(1));
        return kept.unknown | moved.unknown | (kept.value ^ moved.value);
    }
    operands.bits(holds(operands.instruction.condition_code(), operands.registers.flags).into())
}

fn sign_of(all: u64) -> u64 {
    all ^ all >> 1
}

fn finish(operands: &mut Operands, result: Partial, more_conditions: u64) {
    let all = operands.all(0);
    let result = Partial { value: result.value & all, unknown: result.unknown & all };
    operands.set_conditions(compare::undefined_after_logic(result, sign_of(all)) | more_conditions);
    if !matches!(operands.instruction.mnemonic(), Mnemonic::Test | Mnemonic::Cmp) {
        operands.set_bits(0, result.unknown);
    }
}

fn add_or_subtract(operands: &mut Operands) {
    use Mnemonic::*;
    let (mnemonic, all) = (operands.instruction.mnemonic(), operands.all(0));
    let (left, right) = match mnemonic {
        Inc | Dec => (operands.integer(0), Partial::known(1)),
        Neg => (ZERO, operands.integer(0)),
        Sub | Sbb | Cmp if operands.are_same_register(0, 1) => (ZERO, ZERO),
        _ => (operands.integer(0), operands.integer(1)),
    };
    let carry = match mnemonic {
        Adc | Adcx | Sbb => Partial { value: operands.registers.flags & 1, unknown: operands.conditions(BELOW).into() },
        Adox => Partial { value: operands.registers.flags >> 11 & 1, unknown: operands.conditions(OVERFLOW).into() },
        _ => ZERO,
    };
    if matches!(mnemonic, Sub | Cmp | Dec | Neg) {
        // Comparing the whole of a word that leaves its block uses the bytes outside.
        let outside = flag(ALL_CONDITIONS, operands.origin.is_outside());
        operands.set_conditions(compare::undefined_after_compare(left, right, sign_of(all)) | outside);
        if mnemonic != Cmp {
            operands.set_bits(0, left.subtract(right, ZERO));
        }
        return;
    }
    let (right, carry) = match mnemonic {
        Sbb => (Partial { value: right.value ^ all, ..right }, Partial { value: carry.value ^ 1, ..carry }),
        _ => (right, carry),
    };
    let carries = |bound: fn(Partial) -> u64| {
        [left, right, carry].map(|it| u128::from(bound(it))).iter().sum::<u128>() > all.into()
    };
    let value = left.value.wrapping_add(right.value).wrapping_add(carry.value);
    let result = match mnemonic {
        Add if operands.are_same_register(0, 1) => Partial { value, unknown: left.unknown << 1 },
        _ => Partial { value, unknown: left.add(right, carry) },
    };
    if mnemonic == Xadd {
        operands.set_bits(1, left.unknown);
    }
    let overflow = flag(OVERFLOW, (left.unknown | right.unknown) & sign_of(all) != 0);
    finish(
        operands,
        result,
        flag(BELOW | BELOW_OR_EQUAL, carries(Partial::least) != carries(Partial::most)) | overflow,
    );
}

fn logic(operands: &mut Operands) {
    use Mnemonic::*;
    let first = operands.instruction.op_count() - 2;
    let (left, right) = (operands.integer(first), operands.integer(first + 1));
    let (value, unknown) = match operands.instruction.mnemonic() {
        Or => (left.value | right.value, left.or(right)),
        // The same value twice cancels, as when a bit field is set by `((old ^ new) & mask) ^ old`.
        Xor if operands.origin_of(0) == operands.origin_of(1) => {
            (left.value ^ right.value, left.unknown ^ right.unknown)
        }
        Xor => (left.value ^ right.value, left.unknown | right.unknown),
        Andn => (!left.value & right.value, left.inverted().and(right)),
        _ => (left.value & right.value, left.and(right)),
    };
    if unknown & left.unknown == 0 && unknown != 0 {
        operands.origin = operands.origin_of(first + 1);
    }
    finish(operands, Partial { value, unknown }, 0);
}

fn shift(operands: &mut Operands) {
    use Mnemonic::*;
    let (mnemonic, size, last) =
        (operands.instruction.mnemonic(), operands.size(0), operands.instruction.op_count() - 1);
    let source = operands.integer(matches!(mnemonic, Shlx | Shrx | Sarx | Rorx).into());
    let filler = if matches!(mnemonic, Shld | Shrd) { operands.integer(1) } else { ZERO };
    let (count, width, count_mask) = (operands.integer(last), 8 * size, if size == 8 { 63 } else { 31 });
    if count.unknown & count_mask != 0 {
        return finish(operands, Partial { value: 0, unknown: all_if(source.most() | filler.most() != 0) }, 0);
    }
    let count = (count.value & count_mask) as u32;
    let right = |word: u64, count: u32| word.checked_shr(count).unwrap_or(0);
    let left = |word: u64, count: u32| word.checked_shl(count).unwrap_or(0);
    let moved = |word: u64, filler: u64| match mnemonic {
        Shr | Shrx | Shrd => word >> count | left(filler, width.wrapping_sub(count)),
        Sar | Sarx => (sign_extend(word, size) as i64 >> count) as u64,
        Rol => word << (count % width) | right(word, width - count % width),
        Ror | Rorx => word >> (count % width) | left(word, width - count % width),
        _ => word << count | right(filler, width.wrapping_sub(count)),
    };
    let last_out =
        if matches!(mnemonic, Shl | Sal | Shld | Rol) { width.wrapping_sub(count) } else { count.wrapping_sub(1) };
    let result = Partial { value: moved(source.value, filler.value), unknown: moved(source.unknown, filler.unknown) };
    finish(operands, result, flag(BELOW | BELOW_OR_EQUAL, right(source.unknown, last_out) & 1 != 0));
}

fn multiply_or_divide(operands: &mut Operands) {
    use Mnemonic::*;
    let (mnemonic, count, all) = (operands.instruction.mnemonic(), operands.instruction.op_count(), operands.all(0));
    let [low, high] = accumulator(operands.size(0));
    let right = operands.integer(count - 1);
    let left = match mnemonic {
        Mulx => operands.register(high),
        _ if count == 1 => operands.register(low),
        _ => operands.integer(count - 2),
    };
    if matches!(mnemonic, Div | Idiv) {
        let bits = all_if(left.unknown | right.unknown | operands.register(high).unknown != 0);
        return [low, high].into_iter().for_each(|register| operands.set_register(register, bits));
    }
    let product = left.multiply(right);
    let fits = left.most().checked_mul(right.most()).is_some_and(|largest| largest <= all >> 1);
    let upper = all_if(product != 0 && !fits);
    operands.set_conditions(upper & (OVERFLOW | BELOW));
    match (mnemonic, count) {
        (Mulx, _) => {
            [(1, product), (0, upper)].into_iter().for_each(|(operand, bits)| operands.set_bits(operand, bits))
        }
        (_, 1) => {
            [(low, product), (high, upper)].into_iter().for_each(|(half, bits)| operands.set_register(half, bits))
        }
        _ => operands.set_bits(0, product),
    }
}

fn test_bit(operands: &mut Operands) {
    let (bits, index, last) = (operands.bits(0), operands.integer(1), u64::from(8 * operands.size(0) - 1));
    let (bit, anywhere) = (1 << (index.value & last), index.unknown & last != 0);
    operands.set_conditions(flag(BELOW, anywhere || bits & bit != 0));
    match operands.instruction.mnemonic() {
        Mnemonic::Bt => {}
        Mnemonic::Btc => operands.set_bits(0, bits | all_if(anywhere)),
        _ => operands.set_bits(0, bits & !bit | all_if(anywhere)),
    }
}

fn count_bits(operands: &mut Operands) {
    use Mnemonic::*;
    let (mnemonic, source) = (operands.instruction.mnemonic(), operands.integer(1));
    let reversed = Partial { value: source.value.reverse_bits(), unknown: source.unknown.reverse_bits() };
    let unknown = match mnemonic {
        Bsf | Tzcnt => source.lowest_set_is_unknown(),
        Bsr | Lzcnt => reversed.lowest_set_is_unknown(),
        _ => source.unknown != 0,
    };
    operands.set_conditions(flag(
        if matches!(mnemonic, Tzcnt | Lzcnt) { BELOW } else { EQUAL },
        source.may_be_zero_or_not(),
    ));
    operands.set_bits(0, all_if(unknown) & 0x7f);
}

fn pick_bits(operands: &mut Operands) {
    use Mnemonic::*;
    let (mnemonic, source) = (operands.instruction.mnemonic(), operands.integer(1));
    let control = if operands.instruction.op_count() == 3 { operands.integer(2) } else { ZERO };
    let less_one = Partial { value: source.value.wrapping_sub(1), unknown: source.subtract(Partial::known(1), ZERO) };
    let places = || (0..64).filter(|bit| control.value >> bit & 1 != 0).enumerate();
    let picked = |word: u64| match mnemonic {
        Bzhi => word & low_bits(control.value as u8 as u32),
        Bextr => {
            word.checked_shr(control.value as u8 as u32).unwrap_or(0) & low_bits((control.value >> 8) as u8 as u32)
        }
        Pext => places().fold(0, |all, (to, from)| all | (word >> from & 1) << to),
        _ => places().fold(0, |all, (from, to)| all | (word >> from & 1) << to),
    };
    let unsure = all_if(source.lowest_set_is_unknown()) & less_one.unknown;
    let used = low_bits([(Bzhi, 8), (Bextr, 16)].iter().find(|it| it.0 == mnemonic).map_or(64, |it| it.1));
    let (value, unknown) = match mnemonic {
        Blsr => (source.value & less_one.value, source.and(less_one)),
        Blsi => (source.value & !less_one.value, unsure),
        Blsmsk => (source.value ^ less_one.value, unsure),
        _ => (picked(source.value), picked(source.unknown) | all_if(control.unknown & used != 0)),
    };
    finish(operands, Partial { value, unknown }, 0);
}
