//! Copying an instruction whose operand is relative to `rip`.

use iced_x86::{Code, Decoder, DecoderOptions, Instruction};

use super::Builder;
use crate::asm::{Mem, RBP, RBX, RDI, RSI, Reg, general};
use crate::marks::State;
use crate::words::Word;

fn decode(bytes: &[u8]) -> Instruction {
    Decoder::new(64, bytes, DecoderOptions::NONE).decode()
}

fn displacement_offset(bytes: &[u8]) -> usize {
    let mut decoder = Decoder::new(64, bytes, DecoderOptions::NONE);
    let instruction = decoder.decode();
    decoder.get_constant_offsets(&instruction).displacement_offset()
}

impl Builder<'_> {
    pub(crate) fn copy_relative(&mut self, instruction: &Instruction, bytes: &[u8]) {
        let target = instruction.ip_rel_memory_address();
        let out = &mut self.engine.out;
        if instruction.code() == Code::Lea_r64_m {
            return out.constant(general(instruction.op0_register()).expect("a general register"), target);
        }
        let offset = displacement_offset(bytes);
        let (head, modrm, tail) = (&bytes[..offset - 1], bytes[offset - 1], &bytes[offset + 4..]);
        if let Ok(distance) = i32::try_from(target.wrapping_sub(out.here() + bytes.len() as u64) as i64) {
            out.bytes(&bytes[..offset]);
            out.imm32(distance as u32);
            return out.bytes(tail);
        }
        let mut buffer = [0; 16];
        let mut rewritten = |operand: &[u8]| {
            let mut length = 0;
            for &byte in head.iter().chain(operand).chain(tail) {
                buffer[length] = byte;
                length += 1;
            }
            (buffer, length)
        };
        if let Ok(address) = i32::try_from(target) {
            let [a, b, c, d] = address.to_le_bytes();
            let (code, length) = rewritten(&[modrm & 0x38 | 4, 0x25, a, b, c, d]);
            // A prefix bit that `rip` ignored could now select an index.
            let absolute = decode(&code[..length]);
            if !absolute.is_invalid() && absolute.memory_index() == iced_x86::Register::None {
                return out.bytes(&code[..length]);
            }
        }
        let named = |register: Reg| {
            (0..instruction.op_count()).any(|operand| general(instruction.op_register(operand)) == Some(register))
        };
        // No instruction with such an operand uses these implicitly, except cmpxchg, which names none.
        for low_bits in [RSI, RDI, RBX, RBP] {
            let (code, length) = rewritten(&[modrm & 0x38 | 0x40 | low_bits, 0]);
            let Some(base) = general(decode(&code[..length]).memory_base()).filter(|&base| !named(base)) else {
                continue;
            };
            out.store(Word::Spill.operand(), base);
            out.constant(base, target);
            self.mark(instruction.ip(), State::Partial { spilled: Some(base), pushed: 0 });
            self.engine.out.bytes(&code[..length]);
            return self.engine.out.load(base, Word::Spill.operand());
        }
        unreachable!("an instruction names at most three general registers");
    }

    /// Loads the destination of an indirect branch into `to`, whose value is in the spill word.
    pub(crate) fn load_destination(&mut self, instruction: &Instruction, to: Reg) {
        if let Some(register) = general(instruction.op0_register()) {
            return self.engine.out.copy(to, register);
        }
        let operand = Mem::of(instruction).unwrap_or_else(|| {
            self.engine.out.constant(to, instruction.memory_displacement64());
            Mem { segment: crate::asm::segment_of(instruction), ..Mem::at(to, 0) }
        });
        self.mark(instruction.ip(), State::Partial { spilled: Some(to), pushed: 0 });
        self.engine.out.load(to, operand);
    }
}
