//! Reading and writing the taint of an instruction's operands.

use heapwarden_translator::asm::{Mem, RBP, RSP, Reg, general};
use heapwarden_translator::iced_x86::{Instruction, OpKind, Register};

use heapwarden_translator::guest::peek;

use super::state::{GLOBALS, Place, State, Taint};

pub fn low_bits(count: u32) -> u64 {
    u64::MAX.checked_shr(64 - count.min(64)).unwrap_or(0)
}

pub fn bytes_to_bits(bytes: u64) -> u64 {
    u64::from_le_bytes(core::array::from_fn(|byte| (bytes >> byte & 1) as u8 * 0xff))
}

/// A byte with any defined bit counts as defined.
pub fn bits_to_bytes(bits: u64) -> u64 {
    bits.to_le_bytes().iter().enumerate().fold(0, |mask, (byte, &bits)| mask | u64::from(bits == 0xff) << byte)
}

fn high_byte_shift(register: Register) -> u32 {
    if matches!(register, Register::AH | Register::CH | Register::DH | Register::BH) { 8 } else { 0 }
}

pub fn size_of_operand(instruction: &Instruction, operand: u32) -> u32 {
    match instruction.op_kind(operand) {
        OpKind::Register => instruction.op_register(operand).size() as u32,
        _ => instruction.memory_size().size() as u32,
    }
}

/// What an integer operand holds now.
pub fn value_of(instruction: &Instruction, operand: u32, registers: &[u64; 16]) -> Option<u64> {
    let size = size_of_operand(instruction, operand);
    match instruction.op_kind(operand) {
        OpKind::Register => {
            let register = instruction.op_register(operand);
            general(register).map(|number| registers[number as usize] >> high_byte_shift(register) & low_bits(8 * size))
        }
        OpKind::Memory => {
            let address = match Mem::of(instruction) {
                Some(mem) => (mem.segment == 0).then(|| mem.address(registers))?,
                None => instruction.memory_displacement64(),
            };
            match size {
                1 => peek::<u8>(address).map(u64::from),
                2 => peek::<u16>(address).map(u64::from),
                4 => peek::<u32>(address).map(u64::from),
                _ => peek(address),
            }
        }
        _ => instruction.try_immediate(operand).ok(),
    }
}

/// Moves a byte mask that starts at `from` so that it starts at `to`.
fn rebase(mask: u64, from: i32, to: i32) -> u64 {
    let distance = from.abs_diff(to);
    if from >= to { mask.checked_shl(distance) } else { mask.checked_shr(distance) }.unwrap_or(0)
}

/// Reads come from the state before the instruction, and writes go to the state after it.
pub struct Operands<'a> {
    pub instruction: &'a Instruction,
    pub before: State,
    pub after: State,
    /// The bytes of the memory operand that are written with taint.
    pub stored: Taint,
}

impl Operands<'_> {
    pub fn size(&self, operand: u32) -> u32 {
        size_of_operand(self.instruction, operand)
    }

    /// All the bits of an operand of at most eight bytes.
    pub fn all(&self, operand: u32) -> u64 {
        low_bits(8 * self.size(operand))
    }

    pub fn immediate(&self, operand: u32) -> Option<u64> {
        self.instruction.try_immediate(operand).ok()
    }

    pub fn same_register(&self) -> bool {
        self.instruction.op0_register() != Register::None
            && self.instruction.op0_register() == self.instruction.op1_register()
    }

    pub fn register(&self, register: Register) -> Taint {
        let Some(number) = general(register) else { return Taint::default() };
        let taint = self.before.get(Place::General(number));
        taint.map(|mask| mask >> high_byte_shift(register) & low_bits(8 * register.size() as u32))
    }

    pub fn slot(&self) -> Option<(Reg, i32)> {
        if self.instruction.is_ip_rel_memory_operand() {
            return Some((GLOBALS, self.instruction.ip_rel_memory_address() as i32));
        }
        match Mem::of(self.instruction)? {
            Mem { segment: 0, base: Some(base @ (RSP | RBP)), index: None, displacement, .. } => {
                Some((base, displacement))
            }
            _ => None,
        }
    }

    pub fn stack(&self, base: Reg, offset: i32, size: u32) -> Taint {
        self.before.iter().fold(Taint::default(), |found, (place, taint)| match place {
            Place::Stack(other, start) if other == base => {
                found.with(taint.map(|mask| rebase(mask, start, offset) & low_bits(size)), |a, b| a | b)
            }
            _ => found,
        })
    }

    pub fn set_stack(&mut self, base: Reg, offset: i32, size: u32, bytes: Taint) {
        self.after.rewrite(|place, taint| match place {
            Place::Stack(other, start) if other == base => {
                let kept = if size > 64 { 0 } else { !rebase(low_bits(size), offset, start) };
                Some((place, taint.map(|mask| mask & kept))).filter(|(_, taint)| taint.any())
            }
            _ => Some((place, taint)),
        });
        if bytes.any() {
            self.after.set(Place::Stack(base, offset), bytes);
        }
    }

    /// A bit for each byte.
    pub fn bytes(&self, operand: u32) -> Taint {
        let (register, size) = (self.instruction.op_register(operand), self.size(operand));
        match self.instruction.op_kind(operand) {
            OpKind::Register if register.is_vector_register() => {
                self.before.get(Place::Vector(register.number() as u8)).map(|mask| mask & low_bits(size))
            }
            OpKind::Register => self.register(register).map(bits_to_bytes),
            OpKind::Memory => match (self.before.find(Place::Loaded), self.slot()) {
                (Some(loaded), _) => loaded,
                (None, Some((base, offset))) => self.stack(base, offset, size),
                (None, None) => Taint::default(),
            },
            _ => Taint::default(),
        }
    }

    /// A bit for each of the low 64 bits.
    pub fn bits(&self, operand: u32) -> Taint {
        match self.instruction.op_register(operand) {
            register if register.is_gpr() => self.register(register),
            _ => self.bytes(operand).map(bytes_to_bits),
        }
    }

    pub fn set_bytes(&mut self, operand: u32, bytes: Taint) {
        let (register, size) = (self.instruction.op_register(operand), self.size(operand));
        let bytes = bytes.map(|mask| mask & low_bits(size));
        match self.instruction.op_kind(operand) {
            OpKind::Register if register.is_vector_register() => {
                self.after.set(Place::Vector(register.number() as u8), bytes)
            }
            OpKind::Register => self.set_register(register, bytes.map(bytes_to_bits)),
            _ => {
                self.stored = bytes;
                if let Some((base, offset)) = self.slot() {
                    self.set_stack(base, offset, size, bytes);
                }
            }
        }
    }

    pub fn set_bits(&mut self, operand: u32, bits: Taint) {
        match self.instruction.op_register(operand) {
            register if register.is_gpr() => self.set_register(register, bits),
            _ => self.set_bytes(operand, bits.map(bits_to_bytes)),
        }
    }

    pub fn set_register(&mut self, register: Register, bits: Taint) {
        let Some(number) = general(register).filter(|&number| number != RSP) else { return };
        let (shift, own) = (high_byte_shift(register), low_bits(8 * register.size() as u32));
        let kept = if register.size() < 4 { !(own << shift) } else { 0 };
        let old = self.before.get(Place::General(number));
        self.after
            .set(Place::General(number), bits.map(|mask| (mask & own) << shift).with(old, |new, old| new | old & kept));
    }

    /// The instruction writes its explicit memory operand. Another pointer may lead to any slot, and `rbp` may be one.
    pub fn forget_overwritten_slots(&mut self) {
        let slot = self.slot();
        self.after.retain(|place, _| match (place, slot) {
            (Place::Stack(base, _), Some((written, _))) => {
                base == written || written == GLOBALS || (base, written) == (GLOBALS, RSP)
            }
            (Place::Stack(..), None) => false,
            _ => true,
        });
        if let Some((base, offset)) = slot {
            let size = Some(self.instruction.memory_size().size() as u32).filter(|&size| size != 0);
            self.set_stack(base, offset, size.unwrap_or(u32::MAX), Taint::default());
        }
    }
}
