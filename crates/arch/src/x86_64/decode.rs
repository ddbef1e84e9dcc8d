//! How long an instruction is, and what in it depends on where it lies.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Instruction {
    pub length: usize,
    pub kind: Kind,
}

/// Distances count from the instruction's end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Plain,
    /// What assemblers put between functions.
    Padding,
    /// It has a 32-bit distance to memory at this offset.
    Addresses {
        at: usize,
    },
    Jump {
        distance: i32,
    },
    Branch {
        condition: u8,
        distance: i32,
    },
    Call {
        distance: i32,
    },
    /// An indirect call, or a branch that has no long form.
    Immovable,
}

/// None for bytes that are no instruction, or are cut short.
pub fn decode(code: &[u8]) -> Option<Instruction> {
    let is_prefix =
        |byte: &&u8| matches!(byte, 0x26 | 0x2e | 0x36 | 0x3e | 0x40..=0x4f | 0x64..=0x67 | 0xf0 | 0xf2 | 0xf3);
    let prefixes = &code[..code.iter().take_while(is_prefix).count()];
    let is_wide = prefixes.last().is_some_and(|last| last & 0xf8 == 0x48);
    let full = if prefixes.contains(&0x66) && !is_wide { 2 } else { 4 };
    let byte = |index: usize| code.get(prefixes.len() + index).copied();
    let (map, before_opcode) = match (byte(0)?, byte(1)) {
        (0x0f, Some(0x38)) => (2, 2),
        (0x0f, Some(0x3a)) => (3, 2),
        (0x0f, _) => (1, 1),
        (0xc5, _) => (1, 2),
        (0xc4, second) => (second? & 0x1f, 3),
        (0x62, second) => (second? & 7, 4),
        _ => (0, 0),
    };
    let (opcode, operands) = (byte(before_opcode)?, prefixes.len() + before_opcode + 1);
    let extension = code.get(operands).map_or(0, |modrm| modrm >> 3 & 7);
    let (has_modrm, immediate) = match (map, opcode) {
        (0, 0xa0..=0xa3) => (false, if prefixes.contains(&0x67) { 4 } else { 8 }),
        (0, 0xb8..=0xbf) if is_wide => (false, 8),
        (0, 0xf6) if extension < 2 => (true, 1),
        (0, 0xf7) if extension < 2 => (true, full),
        (0, _) => one_byte_form(opcode, full),
        (1, 0x80..=0x8f) => (false, 4),
        (1, 0x05..=0x09 | 0x0b | 0x30..=0x37 | 0x77 | 0xa0..=0xa2 | 0xa8..=0xaa | 0xc8..=0xcf) => (false, 0),
        (1, 0x70..=0x73 | 0xa4 | 0xac | 0xba | 0xc2 | 0xc4..=0xc6) | (3, _) => (true, 1),
        _ => (true, 0),
    };
    let (addressing, is_relative) = if has_modrm { addressing(code.get(operands..)?)? } else { (0, false) };
    let length = operands + addressing + immediate;
    let distance = match *code.get(length - immediate..length)? {
        [short] => i32::from(short as i8),
        [a, b, c, d] => i32::from_le_bytes([a, b, c, d]),
        _ => 0,
    };
    let kind = match (map, opcode) {
        (0, 0xe9 | 0xeb) => Kind::Jump { distance },
        (0, 0x70..=0x7f) | (1, 0x80..=0x8f) => Kind::Branch { condition: opcode & 15, distance },
        (0, 0xe8) => Kind::Call { distance },
        (0, 0xe0..=0xe3) => Kind::Immovable,
        (0, 0xff) if matches!(extension, 2 | 3) => Kind::Immovable,
        _ if is_relative => Kind::Addresses { at: operands + 1 },
        (0, 0x90 | 0xcc) | (1, 0x1f) => Kind::Padding,
        _ => Kind::Plain,
    };
    (length <= 15).then_some(Instruction { length, kind })
}

/// Whether a ModRM byte follows, and the length of the immediate.
fn one_byte_form(opcode: u8, full: usize) -> (bool, usize) {
    match opcode {
        0x00..=0x3f => {
            [(true, 0), (false, 1), (false, full), (false, 0)][usize::from(opcode & 7).saturating_sub(3).min(3)]
        }
        0x63 | 0x84..=0x8f | 0xd0..=0xd3 | 0xd8..=0xdf | 0xf6 | 0xf7 | 0xfe | 0xff => (true, 0),
        0x6b | 0x80 | 0x83 | 0xc0 | 0xc1 | 0xc6 => (true, 1),
        0x69 | 0x81 | 0xc7 => (true, full),
        0x6a | 0x70..=0x7f | 0xa8 | 0xb0..=0xb7 | 0xcd | 0xe0..=0xe7 | 0xeb => (false, 1),
        0x68 | 0xa9 | 0xb8..=0xbf => (false, full),
        0xe8 | 0xe9 => (false, 4),
        0xc2 | 0xca => (false, 2),
        0xc8 => (false, 3),
        _ => (false, 0),
    }
}

/// The length of a ModRM byte with all that it brings along, and whether it counts from the instruction pointer.
fn addressing(code: &[u8]) -> Option<(usize, bool)> {
    let (mode, register) = (code.first()? >> 6, code[0] & 7);
    let has_index = mode != 3 && register == 4;
    let base = if has_index { code.get(1)? & 7 } else { register };
    let displacement = match (mode, base) {
        (0, 5) | (2, _) => 4,
        (1, _) => 1,
        _ => 0,
    };
    Some((1 + usize::from(has_index) + displacement, (mode, register) == (0, 5)))
}

#[cfg(test)]
mod tests {
    use iced_x86::{Decoder, FlowControl};
    use object::{Object, ObjectSection};

    use super::*;

    #[test]
    fn all_of_libcs_code_decodes_as_a_full_decoder_has_it() {
        let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
        let path = maps.split_whitespace().find(|word| word.contains("/libc.so") || word.contains("/libc-2")).unwrap();
        let bytes = std::fs::read(path).unwrap();
        let text = object::File::parse(&*bytes).unwrap().section_by_name(".text").unwrap().data().unwrap();
        // The full decoder takes `wait` for a prefix, and knows that `xbegin` branches.
        let ordinary = |theirs: &iced_x86::Instruction| {
            !theirs.is_invalid() && theirs.flow_control() != FlowControl::XbeginXabortXend
        };
        let mut count = 0;
        for theirs in Decoder::new(64, text, 0).into_iter().filter(ordinary) {
            let ours = decode(&text[theirs.ip() as usize..]).unwrap();
            assert_eq!(ours.length, theirs.len(), "{theirs:?} at {:#x}", theirs.ip());
            let target = match ours.kind {
                Kind::Jump { distance } | Kind::Branch { distance, .. } | Kind::Call { distance } => distance,
                Kind::Addresses { at } => i32::from_le_bytes(*text[theirs.ip() as usize + at..].first_chunk().unwrap()),
                Kind::Immovable => continue,
                Kind::Plain | Kind::Padding => {
                    assert!(!theirs.is_ip_rel_memory_operand() && theirs.near_branch_target() == 0);
                    continue;
                }
            };
            let expected = theirs.near_branch_target()
                | (u64::from(theirs.is_ip_rel_memory_operand()) * theirs.memory_displacement64());
            assert_eq!(theirs.next_ip().wrapping_add_signed(target.into()), expected);
            count += 1;
        }
        assert!(count > 10_000);
    }
}
