//! Reads, from the instructions before a `syscall`, where its number came from. The kernel overwrites the number with
//! the result, and tells a signal handler nothing else.

const RAX: u8 = 0;
const RCX: u8 = 1;
const RSP: u8 = 4;
const RBP: u8 = 5;
const R11: u8 = 11;

/// A place that still holds the number when the call has returned. Registers are numbered as instructions encode them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NumberSource {
    Constant(u32),
    Register(u8),
    Stack { base: u8, offset: i32 },
}

#[derive(Clone, Copy)]
enum Operand {
    Register(u8),
    Stack { base: u8, offset: i32 },
    Memory,
}

enum Effect {
    /// The second field is none for a value that is worked out.
    Sets(Operand, Option<NumberSource>),
    Nothing,
}

/// `code` ends just before the `syscall`. Instructions cannot be decoded backwards, so the longest run of plain moves
/// and arithmetic that ends exactly there is the one that counts.
pub fn number_source(code: &[u8]) -> Option<NumberSource> {
    let source = (0..code.len()).find_map(|start| follow(&code[start..]))??;
    // The instruction itself overwrites these.
    (![RAX, RCX, R11].map(NumberSource::Register).contains(&source)).then_some(source)
}

/// None if the bytes are not such a run.
fn follow(mut code: &[u8]) -> Option<Option<NumberSource>> {
    let mut source = None;
    while !code.is_empty() {
        source = match (decode(&mut code)?, source) {
            (Effect::Sets(Operand::Register(RAX), from), _) => from,
            (Effect::Sets(Operand::Register(set), _), Some(NumberSource::Register(held))) if set == held => None,
            (Effect::Sets(Operand::Register(set), _), Some(NumberSource::Stack { base, .. })) if set == base => None,
            (Effect::Sets(Operand::Stack { .. } | Operand::Memory, _), Some(NumberSource::Stack { .. })) => None,
            _ => source,
        };
    }
    Some(source)
}

fn decode(code: &mut &[u8]) -> Option<Effect> {
    let rex = if code.first()? & 0xf0 == 0x40 { *code.split_off_first()? } else { 0 };
    let opcode = match *code.split_off_first()? {
        0x0f => 0x0f00 | u16::from(*code.split_off_first()?),
        byte => byte.into(),
    };
    if let 0xb8..=0xbf = opcode {
        let value = NumberSource::Constant(immediate(code, 4)? as u32);
        (rex & 8 == 0 || immediate(code, 4).is_some()).then_some(())?;
        return Some(Effect::Sets(Operand::Register(opcode as u8 & 7 | (rex & 1) << 3), Some(value)));
    }
    let (number, other) = operands(code, rex)?;
    let register = Operand::Register(number);
    let copy_of = |operand| match operand {
        Operand::Register(number) => Some(NumberSource::Register(number)),
        Operand::Stack { base, offset } => Some(NumberSource::Stack { base, offset }),
        Operand::Memory => None,
    };
    const COMPARE: u8 = 7;
    Some(match opcode {
        0x89 => Effect::Sets(other, copy_of(register)),
        0x8b | 0x63 => Effect::Sets(register, copy_of(other)),
        0xc7 => Effect::Sets(other, Some(NumberSource::Constant(immediate(code, 4)? as u32))),
        0x31 if copy_of(other) == copy_of(register) => Effect::Sets(other, Some(NumberSource::Constant(0))),
        0x01 | 0x09 | 0x21 | 0x29 | 0x31 => Effect::Sets(other, None),
        0x03 | 0x0b | 0x23 | 0x2b | 0x33 | 0x8d | 0x0f40..=0x0f4f | 0x0fb6 | 0x0fb7 => Effect::Sets(register, None),
        0x39 | 0x3b | 0x85 => Effect::Nothing,
        // Without a prefix, a byte operation may name the second byte of another register.
        0x80 if rex == 0 => return None,
        0x80 | 0x81 | 0x83 => {
            immediate(code, if opcode == 0x81 { 4 } else { 1 })?;
            if number & 7 == COMPARE { Effect::Nothing } else { Effect::Sets(other, None) }
        }
        _ => return None,
    })
}

/// The register and the other operand of a ModRM byte. None for an address in rax, which is about to hold a number.
fn operands(code: &mut &[u8], rex: u8) -> Option<(u8, Operand)> {
    let byte = *code.split_off_first()?;
    let (mode, register, mut low) = (byte >> 6, byte >> 3 & 7 | (rex & 4) << 1, byte & 7);
    if mode == 3 {
        return Some((register, Operand::Register(low | (rex & 1) << 3)));
    }
    let mut indexed = false;
    if low == RSP {
        let scale_index_base = *code.split_off_first()?;
        (indexed, low) = (scale_index_base >> 3 & 7 != RSP || rex & 2 != 0, scale_index_base & 7);
    }
    let (base, absolute) = (low | (rex & 1) << 3, mode == 0 && low == RBP);
    let offset = immediate(code, if absolute { 4 } else { [0, 1, 4][usize::from(mode)] })?;
    match base {
        RAX => None,
        RSP | RBP if !indexed && !absolute => Some((register, Operand::Stack { base, offset })),
        _ => Some((register, Operand::Memory)),
    }
}

fn immediate(code: &mut &[u8], bytes: usize) -> Option<i32> {
    Some(match *code.split_off(..bytes)? {
        [byte] => (byte as i8).into(),
        [a, b, c, d] => i32::from_le_bytes([a, b, c, d]),
        _ => 0,
    })
}

#[cfg(test)]
mod tests {
    use super::NumberSource::*;
    use super::*;

    /// After a `jne`, as most calls are.
    fn source(code: &[u8]) -> Option<NumberSource> {
        number_source(&[&[0x0f, 0x85, 0x20, 0, 0, 0], code].concat())
    }

    #[test]
    fn the_number_is_followed_through_the_moves_that_set_up_arguments() {
        assert_eq!(source(&[0xb8, 7, 0, 0, 0]), Some(Constant(7)));
        assert_eq!(source(&[0x31, 0xc0]), Some(Constant(0)));
        // mov eax, 202; mov rdi, rbx; xor sil, 0x80
        assert_eq!(source(&[0xb8, 202, 0, 0, 0, 0x48, 0x89, 0xdf, 0x40, 0x80, 0xf6, 0x80]), Some(Constant(202)));
        assert_eq!(source(&[0x44, 0x89, 0xc0]), Some(Register(8)));
        assert_eq!(source(&[0x48, 0x8b, 0x44, 0x24, 0x10]), Some(Stack { base: RSP, offset: 16 }));
        assert_eq!(source(&[0x48, 0x8b, 0x45, 0xf8, 0x48, 0x8b, 0x7d, 0xf0]), Some(Stack { base: RBP, offset: -8 }));
    }

    #[test]
    fn a_number_that_was_overwritten_is_unknown() {
        // mov rax, rdi; mov rdi, rsi
        assert_eq!(source(&[0x48, 0x89, 0xf8, 0x48, 0x89, 0xf7]), None);
        assert_eq!(source(&[0x89, 0xc8]), None);
        // mov eax, 1; add eax, ebx
        assert_eq!(source(&[0xb8, 1, 0, 0, 0, 0x01, 0xd8]), None);
    }

    #[test]
    fn the_tail_of_another_instruction_is_not_taken_for_a_move_to_eax() {
        // mov r8d, 1; and mov dword [rbp - 0x48], 1
        assert_eq!(source(&[0x41, 0xb8, 1, 0, 0, 0]), None);
        assert_eq!(source(&[0xc7, 0x45, 0xb8, 1, 0, 0, 0]), None);
    }
}
