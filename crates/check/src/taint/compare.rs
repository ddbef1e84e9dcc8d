//! Which conditions a comparison leaves undefined. The defined bits often settle it, as with bit fields.

use heapwarden_translator::iced_x86::{ConditionCode, Instruction, RflagsBits};

use super::partial::Partial;

// One bit for each pair of condition codes, in the order of their encodings.
pub const OVERFLOW: u64 = 1;
pub const BELOW: u64 = 1 << 1;
pub const EQUAL: u64 = 1 << 2;
pub const BELOW_OR_EQUAL: u64 = 1 << 3;
pub const SIGN: u64 = 1 << 4;
pub const PARITY: u64 = 1 << 5;
const LESS: u64 = 1 << 6;
const LESS_OR_EQUAL: u64 = 1 << 7;
pub const ALL_CONDITIONS: u64 = 0xff;

/// The pair that the instruction tests, if any.
pub fn tested_by(instruction: &Instruction) -> u64 {
    match instruction.condition_code() {
        ConditionCode::None => 0,
        code => 1 << ((code as u8 - 1) / 2),
    }
}

/// The pairs that depend on one of these flags.
pub fn depending_on(flags: u32) -> u64 {
    let has = |bit: u32| flags & bit != 0;
    flag(OVERFLOW | LESS | LESS_OR_EQUAL, has(RflagsBits::OF))
        | flag(BELOW | BELOW_OR_EQUAL, has(RflagsBits::CF))
        | flag(EQUAL | BELOW_OR_EQUAL | LESS_OR_EQUAL, has(RflagsBits::ZF))
        | flag(SIGN | LESS | LESS_OR_EQUAL, has(RflagsBits::SF))
        | flag(PARITY, has(RflagsBits::PF))
}

pub fn flag(condition: u64, undefined: bool) -> u64 {
    if undefined { condition } else { 0 }
}

pub fn undefined_after_compare(left: Partial, right: Partial, sign: u64) -> u64 {
    let order = |strict, or_equal, bias: u64| {
        let biased = |side: Partial| Partial { value: side.value ^ bias, ..side };
        let (left, right) = (biased(left), biased(right));
        flag(strict, (left.least() < right.most()) != (left.most() < right.least()))
            | flag(or_equal, (left.least() <= right.most()) != (left.most() <= right.least()))
    };
    let difference = Partial { value: left.value ^ right.value, unknown: left.unknown | right.unknown };
    flag(EQUAL, difference.may_be_zero_or_not())
        | flag(SIGN, left.subtract(right, Partial::known(0)) & sign != 0)
        | flag(OVERFLOW, difference.unknown & sign != 0)
        | order(BELOW, BELOW_OR_EQUAL, 0)
        | order(LESS, LESS_OR_EQUAL, sign)
}

/// For an operation that clears the carry and the overflow. The result has no bits above `sign`.
pub fn undefined_after_logic(result: Partial, sign: u64) -> u64 {
    let (zero, negative) = (result.may_be_zero_or_not(), result.unknown & sign != 0);
    flag(EQUAL | BELOW_OR_EQUAL, zero)
        | flag(SIGN | LESS, negative)
        | flag(LESS_OR_EQUAL, negative || zero && result.least() & sign == 0)
        | flag(PARITY, result.unknown & 0xff != 0)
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
            assert_eq!(
                undefined_after_compare(left, right, 8) & !(SIGN | OVERFLOW),
                compared,
                "{value} {unknown} {other}"
            );
            let tested =
                flag(EQUAL, varies(&|value| value & other == 0)) | flag(SIGN, varies(&|value| value & other & 8 != 0));
            let result = Partial { value: value & other, unknown: left.and(right) };
            assert_eq!(undefined_after_logic(result, 8) & (EQUAL | SIGN), tested, "{value} {unknown} {other}");
        }
    }
}
