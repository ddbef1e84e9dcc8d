//! Vector instructions that only move bytes about, and so move the taint in the same way.

use core::array::from_fn;

use heapwarden_translator::iced_x86::{OpKind, Register};

use super::operands::Operands;
use super::state::Bytes;

/// A number is the size of an element in bytes.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Shuffle {
    /// `movd`, `movq`, and the scalar moves, which between registers keep the rest of the first source.
    Low {
        width: u8,
        merges: bool,
    },
    /// `movlps`, `movhps` and their kin: the half of a register that goes to memory or comes from it.
    Half {
        high: bool,
    },
    HighToLow,
    Unpack {
        width: u8,
        high: bool,
    },
    /// By two bits of the immediate for each of four elements, from this offset in each lane. `split` takes the first
    /// two from the first source.
    Fours {
        width: u8,
        offset: u8,
        split: bool,
    },
    /// By one bit of the immediate for each eight bytes.
    Pairs {
        split: bool,
    },
    Duplicate {
        width: u8,
        odd: bool,
    },
    /// By the values of a vector. `lane` is how far an index reaches.
    Indexed {
        width: u8,
        lane: u8,
    },
    Halves,
    Align,
    ShiftBytes {
        left: bool,
    },
    Blend(u8),
    BlendBySign(u8),
    Insert(u8),
    InsertSingle,
    Extract(u8),
    Broadcast(u8),
    Extend {
        from: u8,
        to: u8,
        signed: bool,
    },
}

/// The numbers of the last two operands that are not an immediate, and the immediate.
pub fn sources(operands: &Operands) -> (u32, u32, Option<usize>) {
    let (instruction, last) = (operands.instruction, operands.instruction.op_count() - 1);
    let immediate = (instruction.op_kind(last) == OpKind::Immediate8).then(|| usize::from(instruction.immediate8()));
    let last = last - u32::from(immediate.is_some());
    (last.saturating_sub(1), last, immediate)
}

pub fn apply(operands: &mut Operands, shuffle: Shuffle) {
    use Shuffle::*;
    let (first, last, immediate) = sources(operands);
    let (first, last) = if matches!(shuffle, BlendBySign(_)) && last == 3 { (1, 2) } else { (first, last) };
    let (b, a, control) = (operands.bytes(last), operands.bytes(first), immediate.unwrap_or(0));
    let stores = operands.instruction.op0_kind() == OpKind::Memory;
    let in_lane = |bytes: &Bytes, at: usize, offset: usize| bytes[at & 16 | offset & 15];
    let result: Bytes = match shuffle {
        Low { width, merges } => {
            let merges = merges && operands.instruction.op_kind(last) == OpKind::Register && !stores;
            from_fn(|at| {
                if at < width.into() {
                    b[at]
                } else if merges {
                    a[at]
                } else {
                    0
                }
            })
        }
        Half { high } if stores => from_fn(|at| b[at % 8 + 8 * usize::from(high)]),
        Half { high } => from_fn(|at| if (at >= 8) == high { b[at % 8] } else { a[at] }),
        HighToLow => from_fn(|at| if at < 8 { b[at + 8] } else { a[at] }),
        Unpack { width, high } => from_fn(|at| {
            let (width, element) = (usize::from(width), at % 16 / usize::from(width));
            in_lane(
                if element % 2 == 0 { &a } else { &b },
                at,
                8 * usize::from(high) + element / 2 * width + at % width,
            )
        }),
        Fours { width, offset, split } => from_fn(|at| {
            let (width, lane) = (usize::from(width), (4 * usize::from(width)).max(16));
            let start = at / lane * lane + usize::from(offset);
            let Some(element) = at.checked_sub(start).map(|it| it / width).filter(|&it| it < 4) else { return b[at] };
            (if split && element < 2 { &a } else { &b })[start + (control >> (2 * element) & 3) * width + at % width]
        }),
        Pairs { split } => from_fn(|at| {
            in_lane(if split && at % 16 < 8 { &a } else { &b }, at, (control >> (at / 8) & 1) * 8 + at % 8)
        }),
        Duplicate { width, odd } => from_fn(|at| b[at & !usize::from(width) | usize::from(width * u8::from(odd))]),
        Indexed { width, lane } => {
            // Those that cross lanes name the indexes first.
            let (data, indexes, operand) = if lane == 32 { (b, a, first) } else { (a, b, last) };
            let (values, width, lane) = (operands.vector_value(operand), usize::from(width), usize::from(lane));
            from_fn(|at| match (indexes[at - at % width], usize::from(values[at - at % width])) {
                (..0x80, 0x80..) if width == 1 => 0,
                (0, index) => data[at / lane * lane + index * width % lane + at % width],
                _ => 0xff,
            })
        }
        Halves => from_fn(|at| match control >> (at / 16 * 4) & 15 {
            8.. => 0,
            half => (if half & 2 == 0 { &a } else { &b })[half % 2 * 16 + at % 16],
        }),
        Align => from_fn(|at| match at % 16 + control {
            32.. => 0,
            offset => in_lane(if offset < 16 { &b } else { &a }, at, offset),
        }),
        ShiftBytes { left } => from_fn(|at| {
            let offset = if left { (at % 16).wrapping_sub(control) } else { at % 16 + control };
            if offset < 16 { in_lane(&b, at, offset) } else { 0 }
        }),
        Blend(width) => from_fn(|at| if control >> (at / usize::from(width) % 8) & 1 == 0 { a[at] } else { b[at] }),
        BlendBySign(width) => {
            let selector = if last == 2 { operands.instruction.op3_register() } else { Register::XMM0 };
            let (unknown, signs) = (operands.register_bytes(selector), operands.register_value(selector));
            let values = [first, last].map(|operand| operands.vector_value(operand));
            from_fn(|at| match at | usize::from(width - 1) {
                top if unknown[top] >= 0x80 => a[at] | b[at] | (values[0][at] ^ values[1][at]),
                top if signs[top] >= 0x80 => b[at],
                _ => a[at],
            })
        }
        Insert(width) => {
            let (width, size) = (usize::from(width), operands.size(0) as usize);
            from_fn(|at| if at / width == control % (size / width) { b[at % width] } else { a[at] })
        }
        InsertSingle => {
            let from = if operands.instruction.op_kind(last) == OpKind::Register { control >> 6 } else { 0 };
            from_fn(|at| match at / 4 % 4 {
                element if control >> element & 1 != 0 => 0,
                element if element == control >> 4 & 3 => b[4 * from + at % 4],
                _ => a[at],
            })
        }
        Extract(width) => {
            let (width, size) = (usize::from(width), operands.size(last) as usize);
            from_fn(|at| if at < width { b[control * width % size + at] } else { 0 })
        }
        Broadcast(width) => from_fn(|at| b[at % usize::from(width)]),
        Extend { from, to, signed } => from_fn(|at| {
            let (start, offset) = (at / usize::from(to) * usize::from(from), at % usize::from(to));
            let sign = (b[start + usize::from(from) - 1] as i8 >> 7) as u8;
            if offset < from.into() { b[start + offset] } else { sign * u8::from(signed) }
        }),
    };
    operands.set_bytes(result);
}
