//! Vector and floating-point instructions that compute, an element at a time.

use core::array::from_fn;

use super::compare::{ALL_CONDITIONS, BELOW, EQUAL, flag, undefined_after_compare};
use super::operands::Operands;
use super::partial::{Partial, all_if, low_bits, sign_extend};
use super::places::Places;
use super::shuffles::sources;
use super::state::{Bytes, bytes_of, word_of};

/// What is done with two elements.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Exact {
    And,
    AndNot,
    Or,
    Xor,
    Add,
    Subtract,
    Equal,
    Greater,
    /// Unsigned.
    Least,
    /// Of the lower half of each.
    MultiplyHalves,
}

/// A number is the size of an element in bytes.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Lanes {
    Exact(Exact, u8),
    /// Any uninitialised bit of an element taints all of its result. A scalar leaves the rest of the register as the
    /// first source has it.
    Whole {
        inputs: u8,
        from: u8,
        to: u8,
        scalar: bool,
    },
    /// Elements of this size from both sources, side by side at half the size.
    Narrow(u8),
    Shift {
        width: u8,
        left: bool,
        signed: bool,
    },
    Signs(u8),
    Test,
    Compare(u8),
    ClearUpperHalves,
}

fn element(bytes: &Bytes, width: usize, index: usize) -> u64 {
    let start = index * width;
    match (start, width) {
        (32.., _) => 0,
        (_, 16) => word_of(bytes, start / 8) | word_of(bytes, start / 8 + 1),
        _ => word_of(bytes, start / 8) >> (start % 8 * 8) & low_bits(8 * width as u32),
    }
}

fn from_elements(width: usize, element: impl Fn(usize) -> u64) -> Bytes {
    let mut bytes = Bytes::default();
    for (index, place) in bytes.chunks_exact_mut(width).enumerate() {
        place.iter_mut().zip(element(index).to_le_bytes()).for_each(|(place, byte)| *place = byte);
    }
    bytes
}

fn exact(operation: Exact, a: Partial, b: Partial, width: u32) -> u64 {
    const SIGNED_LESS: u64 = 1 << 6;
    let compared = |a, b, condition| undefined_after_compare(a, b, 1 << (8 * width - 1)) & condition != 0;
    let half = |it: Partial| Partial { value: it.value & low_bits(32), unknown: it.unknown & low_bits(32) };
    match operation {
        Exact::And => a.and(b),
        Exact::AndNot => a.inverted().and(b),
        Exact::Or => a.or(b),
        Exact::Xor => a.unknown | b.unknown,
        Exact::Add => a.add(b, Partial::default()),
        Exact::Subtract => a.subtract(b, Partial::default()),
        Exact::Equal => all_if(compared(a, b, EQUAL)),
        Exact::Greater => all_if(compared(b, a, SIGNED_LESS)),
        Exact::Least if a.most() <= b.least() => a.unknown,
        Exact::Least if b.most() <= a.least() => b.unknown,
        Exact::Least => u64::MAX,
        Exact::MultiplyHalves => half(a).multiply(half(b)),
    }
}

pub fn apply(operands: &mut Operands, lanes: Lanes) {
    if lanes == Lanes::ClearUpperHalves {
        for place in (operands.state.tainted & Places::VECTORS).iter() {
            let bytes = operands.state.vector(place);
            operands.state.set_vector(
                place,
                &from_fn(|at| if at < 16 { bytes[at] } else { 0 }),
                operands.state.origin(place),
            );
        }
        return operands.set = Places::VECTORS;
    }
    let (first, last, immediate) = sources(operands);
    let (b, a) = (operands.bytes(last), operands.bytes(first));
    let pairs = |operands: &Operands, width: usize| {
        let values = [first, last].map(|operand| operands.vector_value(operand));
        let part = move |value, unknown, index| Partial {
            value: element(value, width, index),
            unknown: element(unknown, width, index),
        };
        let mut all = [[Partial::default(); 2]; 32];
        (0..32 / width).for_each(|index| all[index] = [part(&values[0], &a, index), part(&values[1], &b, index)]);
        all
    };
    let result = match lanes {
        Lanes::Exact(Exact::Xor | Exact::AndNot | Exact::Subtract | Exact::Equal | Exact::Greater, _)
            if operands.are_same_register(first, last) =>
        {
            Bytes::default()
        }
        Lanes::Exact(operation, width) => {
            let pairs = pairs(operands, width.into());
            from_elements(width.into(), |index| exact(operation, pairs[index][0], pairs[index][1], width.into()))
        }
        Lanes::Whole { inputs, from, to, scalar } => {
            let third = if inputs == 3 { operands.bytes(0) } else { Bytes::default() };
            let tainted =
                |index| [&b, &a, &third][..inputs.into()].iter().any(|it| element(it, from.into(), index) != 0);
            let count = operands.size(last) as usize / usize::from(from);
            match (scalar, if inputs == 3 { &third } else { &a }) {
                (true, rest) => from_fn(|at| if at < to.into() { all_if(tainted(0)) as u8 } else { rest[at] }),
                (false, _) => from_elements(to.into(), |index| all_if(index < count && tainted(index))),
            }
        }
        Lanes::Narrow(width) => from_elements(usize::from(width) / 2, |index| {
            let per_lane = 16 / usize::from(width);
            let source = if index / per_lane % 2 == 0 { &a } else { &b };
            all_if(element(source, width.into(), index / (2 * per_lane) * per_lane + index % per_lane) != 0)
        }),
        Lanes::Shift { width, left, signed } => {
            let (source, count) = match immediate {
                Some(count) => (&b, count as u64),
                None => (&a, word_of(&operands.vector_value(last), 0)),
            };
            from_elements(width.into(), |index| match element(source, width.into(), index) {
                _ if immediate.is_none() && word_of(&b, 0) != 0 => u64::MAX,
                bits if signed => (sign_extend(bits, width.into()) as i64 >> count.min(63)) as u64,
                _ if count > 63 => 0,
                bits if left => bits << count,
                bits => bits >> count,
            })
        }
        Lanes::Signs(width) => bytes_of(
            b.chunks(width.into())
                .rev()
                .fold(0, |signs, element| signs << 1 | u64::from(element[element.len() - 1] >> 7)),
        ),
        Lanes::Test => {
            let (pairs, words) = (pairs(operands, 8), operands.size(0) as usize / 8);
            let undefined = |change: fn(Partial) -> Partial| {
                let results = pairs[..words].iter().map(|&[a, b]| (change(a).least() & b.least(), change(a).and(b)));
                results.clone().all(|(surely, _)| surely == 0) && results.clone().any(|(_, unknown)| unknown != 0)
            };
            let carry = !operands.are_same_register(first, last) && undefined(Partial::inverted);
            return operands.set_conditions(flag(EQUAL, undefined(|it| it)) | flag(BELOW, carry));
        }
        Lanes::Compare(width) => {
            let tainted = element(&a, width.into(), 0) | element(&b, width.into(), 0) != 0;
            return operands.set_conditions(flag(ALL_CONDITIONS, tainted));
        }
        Lanes::ClearUpperHalves => return,
    };
    operands.set_bytes(result);
}
