//! Reading and writing the taint of an instruction's operands, just before it runs.

use heapwarden_translator::Registers;
use heapwarden_translator::asm::general;
use heapwarden_translator::guest::peek;
use heapwarden_translator::iced_x86::{EncodingKind, Instruction, OpKind, Register};

use super::compare::depending_on;
use super::partial::{Partial, low_bits};
use super::places::{FLAGS, Places, place_of};
use super::state::{Bytes, State, any, bytes_of, word_of};
use crate::operand::vector_register;
use crate::origins::Origin;

pub fn high_byte_shift(register: Register) -> u32 {
    if matches!(register, Register::AH | Register::CH | Register::DH | Register::BH) { 8 } else { 0 }
}

#[inline(always)]
pub fn size_of_operand(instruction: &Instruction, operand: u32) -> u32 {
    match instruction.op_kind(operand) {
        OpKind::Register => instruction.op_register(operand).size() as u32,
        _ => instruction.memory_size().size() as u32,
    }
}

pub fn peek_integer(address: u64, size: u32) -> Option<u64> {
    match size {
        1 => peek::<u8>(address).map(u64::from),
        2 => peek::<u16>(address).map(u64::from),
        4 => peek::<u32>(address).map(u64::from),
        _ => peek(address),
    }
}

/// The memory operand, whose shadow has been read already.
#[derive(Default)]
pub struct Loaded {
    pub address: u64,
    pub bits: Bytes,
    pub origin: Origin,
}

/// A rule reads all that it needs before it writes. What it writes gets the origin of the first taint that it read.
pub struct Operands<'a> {
    pub instruction: &'a Instruction,
    pub registers: &'a Registers,
    pub state: &'a mut State,
    pub loaded: &'a Loaded,
    pub origin: Origin,
    /// What is written to the memory operand, or pushed.
    pub stored: Bytes,
    /// The places that the rule has written.
    pub set: Places,
}

impl<'a> Operands<'a> {
    #[inline(always)]
    pub fn new(
        instruction: &'a Instruction,
        registers: &'a Registers,
        state: &'a mut State,
        loaded: &'a Loaded,
    ) -> Self {
        Self {
            instruction,
            registers,
            state,
            loaded,
            origin: Origin::UNKNOWN,
            stored: Bytes::default(),
            set: Places::NONE,
        }
    }

    #[inline(always)]
    pub fn size(&self, operand: u32) -> u32 {
        size_of_operand(self.instruction, operand)
    }

    /// All the bits of an operand of at most eight bytes.
    pub fn all(&self, operand: u32) -> u64 {
        low_bits(8 * self.size(operand))
    }

    pub fn are_same_register(&self, first: u32, second: u32) -> bool {
        let register = |operand| {
            (self.instruction.op_kind(operand) == OpKind::Register).then(|| self.instruction.op_register(operand))
        };
        register(first).is_some() && register(first) == register(second)
    }

    pub fn origin_of(&self, operand: u32) -> Origin {
        match self.instruction.op_kind(operand) {
            OpKind::Register => place_of(self.instruction.op_register(operand))
                .map_or(Origin::UNKNOWN, |place| self.state.origin(place)),
            _ => self.loaded.origin,
        }
    }

    #[inline(always)]
    pub fn found(&mut self, tainted: bool, origin: Origin) {
        if tainted && self.origin == Origin::UNKNOWN {
            self.origin = origin;
        }
    }

    #[inline(always)]
    pub fn register(&mut self, register: Register) -> Partial {
        let Some(number) = general(register).map(usize::from) else { return Partial::default() };
        let part = |word: u64| word >> high_byte_shift(register) & low_bits(8 * register.size() as u32);
        let unknown = if number == FLAGS { 0 } else { part(self.state.word(number)) };
        self.found(unknown != 0, self.state.origin(number));
        Partial { value: part(self.registers.general[number]), unknown }
    }

    /// The unknown bits of an integer operand.
    #[inline(always)]
    pub fn bits(&mut self, operand: u32) -> u64 {
        match self.instruction.op_kind(operand) {
            OpKind::Register => self.register(self.instruction.op_register(operand)).unknown,
            OpKind::Memory => {
                let bits = word_of(&self.loaded.bits, 0);
                self.found(bits != 0, self.loaded.origin);
                bits
            }
            _ => 0,
        }
    }

    /// With its value. An immediate is as wide as the first operand.
    pub fn integer(&mut self, operand: u32) -> Partial {
        match self.instruction.op_kind(operand) {
            OpKind::Register => self.register(self.instruction.op_register(operand)),
            OpKind::Memory => {
                let (unknown, all) = (self.bits(operand), self.all(operand));
                let value = if unknown == all { None } else { peek_integer(self.loaded.address, self.size(operand)) };
                Partial { value: value.unwrap_or(0), unknown }
            }
            _ => Partial::known(self.instruction.immediate(operand) & self.all(0)),
        }
    }

    /// Of any operand. Zero beyond its size.
    #[inline(always)]
    pub fn bytes(&mut self, operand: u32) -> Bytes {
        match self.instruction.op_kind(operand) {
            OpKind::Register => self.register_bytes(self.instruction.op_register(operand)),
            OpKind::Memory => {
                self.found(any(&self.loaded.bits), self.loaded.origin);
                self.loaded.bits
            }
            _ => Bytes::default(),
        }
    }

    #[inline(always)]
    pub fn register_bytes(&mut self, register: Register) -> Bytes {
        let Some(place) = place_of(register).filter(|&place| Places::VECTORS.has(place)) else {
            return bytes_of(self.register(register).unknown);
        };
        let mut bytes = self.state.vector(place);
        if register.is_xmm() {
            bytes[16..].fill(0);
        }
        self.found(any(&bytes), self.state.origin(place));
        bytes
    }

    pub fn vector_value(&self, operand: u32) -> Bytes {
        let mut value = Bytes::default();
        match self.instruction.op_kind(operand) {
            OpKind::Register => return self.register_value(self.instruction.op_register(operand)),
            _ if self.size(operand) == 32 => value = peek(self.loaded.address).unwrap_or_default(),
            _ => value[..16].copy_from_slice(&peek::<[u8; 16]>(self.loaded.address).unwrap_or_default()),
        }
        value
    }

    pub fn register_value(&self, register: Register) -> Bytes {
        *vector_register(self.registers, register, false).first_chunk().expect("the first half")
    }

    /// Whether one of these pairs of conditions is undefined.
    pub fn conditions(&mut self, pairs: u64) -> bool {
        let undefined = self.state.word(FLAGS) & pairs != 0;
        self.found(undefined, self.state.origin(FLAGS));
        undefined
    }

    /// Taint that was there before keeps its origin, unless new taint joins it.
    #[inline(always)]
    fn origin_for(&mut self, place: usize) -> Origin {
        self.set = self.set | Places::only(place);
        if self.origin == Origin::UNKNOWN { self.state.origin(place) } else { self.origin }
    }

    #[inline(always)]
    pub fn set_word(&mut self, place: usize, bits: u64) {
        let origin = self.origin_for(place);
        self.state.set_word(place, bits, origin);
    }

    /// Of the conditions whose flags the instruction changes.
    pub fn set_conditions(&mut self, undefined: u64) {
        let changed = depending_on(self.instruction.rflags_modified());
        self.set_word(FLAGS, self.state.word(FLAGS) & !changed | undefined & changed);
    }

    #[inline(always)]
    pub fn set_register(&mut self, register: Register, bits: u64) {
        let Some(place) = place_of(register) else { return };
        let (shift, own) = (high_byte_shift(register), low_bits(8 * register.size() as u32));
        let kept = if register.size() < 4 { self.state.word(place) & !(own << shift) } else { 0 };
        let origin = if bits & own == 0 { self.state.origin(place) } else { self.origin_for(place) };
        self.set = self.set | Places::only(place);
        self.state.set_word(place, (bits & own) << shift | kept, origin);
    }

    #[inline(always)]
    pub fn set_bits(&mut self, operand: u32, bits: u64) {
        match self.instruction.op_kind(operand) {
            OpKind::Register => self.set_register(self.instruction.op_register(operand), bits),
            _ => self.stored = bytes_of(bits),
        }
    }

    /// Of the first operand, whatever it is.
    #[inline(always)]
    pub fn set_bytes(&mut self, mut bytes: Bytes) {
        let register = self.instruction.op0_register();
        match place_of(register).filter(|&place| Places::VECTORS.has(place)) {
            _ if self.instruction.op0_kind() != OpKind::Register => self.stored = bytes,
            None => self.set_register(register, word_of(&bytes, 0)),
            Some(place) => {
                if register.is_xmm() {
                    let keeps = self.instruction.encoding() == EncodingKind::Legacy;
                    let upper = if keeps { self.state.vector(place) } else { Bytes::default() };
                    bytes[16..].copy_from_slice(&upper[16..]);
                }
                let origin = self.origin_for(place);
                self.state.set_vector(place, &bytes, origin);
            }
        }
    }
}
