//! Which conditions a comparison leaves undefined. The defined bits often settle it, as with bit fields.

use heapwarden_translator::Registers;
use heapwarden_translator::iced_x86::{Instruction, Mnemonic};

use super::operands::{Operands, value_of};
use super::state::{Place, State, Taint};

// One bit for each pair of condition codes, in the order of their encodings.
const BELOW: u64 = 1 << 1;
const EQUAL: u64 = 1 << 2;
const BELOW_OR_EQUAL: u64 = 1 << 3;
const SIGN: u64 = 1 << 4;
const LESS: u64 = 1 << 6;
const LESS_OR_EQUAL: u64 = 1 << 7;
pub const ALL_CONDITIONS: u64 = 0xff;
/// Those that any wholly undefined result leaves undefined.
pub const FROM_RESULT: u64 = EQUAL | SIGN | LESS | LESS_OR_EQUAL;

/// A value whose `unknown` bits could be anything.
#[derive(Clone, Copy)]
struct Partial {
    value: u64,
    unknown: u64,
}

impl Partial {
    fn least(self) -> u64 {
        self.value & !self.unknown
    }

    fn most(self) -> u64 {
        self.value | self.unknown
    }
}

fn flag(condition: u64, undefined: bool) -> u64 {
    if undefined { condition } else { 0 }
}

fn undefined_after_compare(left: Partial, right: Partial, sign: u64) -> u64 {
    let order = |strict, or_equal, bias: u64| {
        let [left, right] = [left, right].map(|side| Partial { value: side.value ^ bias, ..side });
        flag(strict, (left.least() < right.most()) != (left.most() < right.least()))
            | flag(or_equal, (left.least() <= right.most()) != (left.most() <= right.least()))
    };
    flag(EQUAL, (left.value ^ right.value) & !(left.unknown | right.unknown) == 0)
        | flag(SIGN, (left.unknown | right.unknown) & sign != 0)
        | order(BELOW, BELOW_OR_EQUAL, 0)
        | order(LESS, LESS_OR_EQUAL, sign)
}

fn undefined_after_test(left: Partial, right: Partial, sign: u64) -> u64 {
    let (surely, possibly) = (left.least() & right.least(), left.most() & right.most());
    let (zero, negative) = (surely == 0 && possibly != 0, (surely ^ possibly) & sign != 0);
    flag(EQUAL | BELOW_OR_EQUAL, zero) | flag(SIGN | LESS, negative) | flag(LESS_OR_EQUAL, zero || negative)
}

fn subtracts(instruction: &Instruction) -> bool {
    matches!(instruction.mnemonic(), Mnemonic::Cmp | Mnemonic::Sub)
}

pub fn applies(operands: &Operands) -> bool {
    let instruction = operands.instruction;
    let compares = subtracts(instruction) && !operands.same_register();
    (compares || matches!(instruction.mnemonic(), Mnemonic::Test | Mnemonic::And))
        && (operands.bits(0).any() || operands.bits(1).any())
}

/// None if it depends on values that are not known yet.
pub fn conditions(operands: &Operands) -> Option<Taint> {
    if let Some(judged) = operands.before.find(Place::Judged) {
        return Some(judged);
    }
    let (left, right, all) = (operands.bits(0), operands.bits(1), operands.all(0));
    let either = left.with(right, |a, b| a | b);
    let Some(immediate) = operands.immediate(1).map(|value| value & all) else {
        return (operands.same_register() && left.mask == all).then(|| evaluate(operands, 0, 0));
    };
    let matters = if subtracts(operands.instruction) { all } else { immediate };
    (either.mask & matters == matters || either.mask & matters == 0).then(|| evaluate(operands, 0, immediate))
}

fn evaluate(operands: &Operands, left_value: u64, right_value: u64) -> Taint {
    let (left_taint, right_taint, all) = (operands.bits(0), operands.bits(1), operands.all(0));
    let left = Partial { value: left_value & all, unknown: left_taint.mask };
    let right = Partial { value: right_value & all, unknown: right_taint.mask };
    let (either, sign) = (left_taint.with(right_taint, |a, b| a | b), all ^ all >> 1);
    either.map(|_| match subtracts(operands.instruction) {
        // Comparing the whole of a word that leaves its block uses the bytes outside.
        true if either.outside => ALL_CONDITIONS,
        true => undefined_after_compare(left, right, sign),
        false => undefined_after_test(left, right, sign),
    })
}

/// Settles what [`conditions`] could not, now that the instruction is about to run.
pub fn judge(state: &mut State, instruction: &Instruction, registers: &Registers) {
    let operands = Operands { instruction, before: *state, after: *state, stored: Taint::default() };
    let value = |operand| value_of(instruction, operand, &registers.general);
    let conditions = value(0).zip(value(1)).map(|(left, right)| evaluate(&operands, left, right));
    state.set(Place::Judged, conditions.unwrap_or_default());
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Over four-bit numbers, against trying every value of the unknown bits.
    #[test]
    fn a_condition_is_undefined_exactly_when_the_unknown_bits_can_change_it() {
        let signed = |value: u64| (value << 60) as i64;
        for (value, unknown, other) in
            (0..4096).map(|case| (case & 15, case >> 4 & 15, case >> 8)).filter(|case| case.1 != 0)
        {
            let (left, right) = (Partial { value, unknown }, Partial { value: other, unknown: 0 });
            let varies =
                |holds: &dyn Fn(u64) -> bool| (0..16).any(|bits| holds(value ^ bits & unknown) != holds(value));
            let compared = flag(EQUAL, varies(&|value| value == other))
                | flag(BELOW, varies(&|value| value < other))
                | flag(BELOW_OR_EQUAL, varies(&|value| value <= other))
                | flag(LESS, varies(&|value| signed(value) < signed(other)))
                | flag(LESS_OR_EQUAL, varies(&|value| signed(value) <= signed(other)));
            assert_eq!(undefined_after_compare(left, right, 8) & !SIGN, compared, "{value} {unknown} {other}");
            let tested =
                flag(EQUAL, varies(&|value| value & other == 0)) | flag(SIGN, varies(&|value| value & other & 8 != 0));
            assert_eq!(undefined_after_test(left, right, 8) & (EQUAL | SIGN), tested, "{value} {unknown} {other}");
        }
    }
}
