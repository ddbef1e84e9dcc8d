//! An assembler for the few instruction forms that we add.

use iced_x86::{Instruction, Register};

/// A general register, by its number in the instruction encoding.
pub type Reg = u8;
pub const RAX: Reg = 0;
pub const RCX: Reg = 1;
pub const RDX: Reg = 2;
pub const RBX: Reg = 3;
pub const RSP: Reg = 4;
pub const RBP: Reg = 5;
pub const RSI: Reg = 6;
pub const RDI: Reg = 7;
pub const R11: Reg = 11;

pub const FS: u8 = 0x64;
pub const GS: u8 = 0x65;

/// The low four bits of a conditional jump's opcode.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Condition(pub u8);

impl Condition {
    pub const BELOW: Self = Self(2);
    pub const NOT_BELOW: Self = Self(3);
    pub const EQUAL: Self = Self(4);
    pub const NOT_EQUAL: Self = Self(5);
    pub const ABOVE: Self = Self(7);
    pub const GREATER: Self = Self(15);
}

/// The number of the 64-bit register that holds `register`, if it is a general one.
pub fn general(register: Register) -> Option<Reg> {
    register.is_gpr().then(|| register.full_register().number() as Reg)
}

/// A memory operand.
#[derive(Clone, Copy, PartialEq, Eq, Default, Debug)]
pub struct Mem {
    /// A segment prefix, or zero.
    pub segment: u8,
    /// The address is cut to 32 bits before the segment's base is added.
    pub narrow: bool,
    pub base: Option<Reg>,
    /// A register and the logarithm of its scale.
    pub index: Option<(Reg, u8)>,
    pub displacement: i32,
}

impl Mem {
    pub fn at(base: Reg, displacement: i32) -> Self {
        Self { base: Some(base), displacement, ..Self::default() }
    }

    /// The explicit operand, unless it is relative to `rip`, has a vector index or a 64-bit absolute address.
    pub fn of(instruction: &Instruction) -> Option<Self> {
        let (base, index) = (instruction.memory_base(), instruction.memory_index());
        let usable = |register: Register| register == Register::None || register.is_gpr64() || register.is_gpr32();
        let narrow = base.is_gpr32() || index.is_gpr32();
        let displacement = instruction.memory_displacement64() as i64;
        (usable(base) && usable(index) && (narrow || displacement == displacement as i32 as i64)).then(|| Self {
            segment: segment_of(instruction),
            narrow,
            base: general(base),
            index: general(index).map(|index| (index, instruction.memory_index_scale().ilog2() as u8)),
            displacement: displacement as i32,
        })
    }

    pub fn plus(self, offset: i32) -> Self {
        Self { displacement: self.displacement.wrapping_add(offset), ..self }
    }

    pub fn uses(&self, register: Reg) -> bool {
        self.base == Some(register) || self.index.is_some_and(|(index, _)| index == register)
    }

    /// The address without the segment's base.
    #[inline(always)]
    pub fn address(&self, registers: &[u64; 16]) -> u64 {
        let base = self.base.map_or(0, |base| registers[base as usize]);
        let index = self.index.map_or(0, |(index, scale)| registers[index as usize] << scale);
        let address = base.wrapping_add(index).wrapping_add(self.displacement as u64);
        if self.narrow { address as u32 as u64 } else { address }
    }
}

pub(crate) fn segment_of(instruction: &Instruction) -> u8 {
    match instruction.segment_prefix() {
        Register::FS => FS,
        Register::GS => GS,
        _ => 0,
    }
}

/// The 32-bit field of a jump that does not know its target yet.
#[must_use]
pub struct Forward(pub(crate) u64);

/// Writes instructions where they will run.
pub struct Asm {
    position: u64,
    end: u64,
}

impl Asm {
    /// # Safety
    /// The range must be writable, for good, and belong to this assembler.
    pub unsafe fn new(start: u64, end: u64) -> Self {
        Self { position: start, end }
    }

    pub fn here(&self) -> u64 {
        self.position
    }

    #[inline]
    pub fn bytes(&mut self, bytes: &[u8]) {
        if self.position + bytes.len() as u64 > self.end {
            crate::guest::die("the program has run more code than the translator can hold; use `heapwarden run`");
        }
        // SAFETY: inside our range, as just checked.
        unsafe { (self.position as *mut u8).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
        self.position += bytes.len() as u64;
    }

    pub fn imm32(&mut self, value: u32) {
        self.bytes(&value.to_le_bytes());
    }

    /// Any instruction with a memory operand. `size` picks the prefixes; `reg` is a register or an opcode extension.
    pub fn op(&mut self, size: u32, opcode: &[u8], reg: u8, mem: Mem) {
        let (index, scale) = mem.index.unwrap_or((RSP, 0));
        let rex = u8::from(size == 8) << 3 | reg >> 3 << 2 | index >> 3 << 1 | mem.base.unwrap_or(0) >> 3;
        let prefixes = [(mem.segment != 0, mem.segment), (mem.narrow, 0x67), (size == 2, 0x66), (rex != 0, 0x40 | rex)];
        // Built in a register and stored once: each store near code that has run is slow.
        let (mut code, mut length) = (0u128, 0);
        let mut add = |value: u32, bytes: u32| {
            code |= u128::from(value) << (8 * length);
            length += bytes;
        };
        prefixes.into_iter().for_each(|(needed, prefix)| add(u32::from(needed) * u32::from(prefix), needed.into()));
        opcode.iter().for_each(|&byte| add(byte.into(), 1));
        let mode = match mem.base {
            None => 0,
            Some(base) if mem.displacement == 0 && base & 7 != RBP => 0,
            Some(_) if i8::try_from(mem.displacement).is_ok() => 0x40,
            Some(_) => 0x80,
        };
        let modrm = mode | (reg & 7) << 3;
        match mem.base {
            Some(base) if mem.index.is_none() && base & 7 != RSP => add((modrm | base & 7).into(), 1),
            base => {
                add(u16::from_le_bytes([modrm | 4, scale << 6 | (index & 7) << 3 | base.unwrap_or(RBP) & 7]).into(), 2)
            }
        }
        if mode == 0x40 {
            add((mem.displacement as u8).into(), 1);
        } else if mode == 0x80 || mem.base.is_none() {
            add(mem.displacement as u32, 4);
        }
        self.first_of(code.to_le_bytes(), length as usize);
    }

    /// Stores all the bytes, which is quicker, and keeps `length` of them.
    #[inline(always)]
    fn first_of<const N: usize>(&mut self, bytes: [u8; N], length: usize) {
        self.bytes(&bytes);
        self.position -= (N - length) as u64;
    }

    /// `opcode` is that of the byte form, as in `mov m8, imm8`. The immediate is at most 32 bits.
    pub fn op_immediate(&mut self, size: u32, opcode: u8, extension: u8, mem: Mem, value: u32) {
        self.op(size, &[opcode | u8::from(size > 1)], extension, mem);
        self.first_of(value.to_le_bytes(), size.min(4) as usize);
    }

    pub fn store_immediate(&mut self, size: u32, mem: Mem, value: u32) {
        self.op_immediate(size, 0xc6, 0, mem, value);
    }

    pub fn compare_immediate(&mut self, size: u32, mem: Mem, value: u32) {
        if size > 1 && value < 0x80 {
            self.op(size, &[0x83], 7, mem);
            self.bytes(&[value as u8]);
        } else {
            self.op_immediate(size, 0x80, 7, mem, value);
        }
    }

    pub fn load(&mut self, to: Reg, mem: Mem) {
        self.op(8, &[0x8b], to, mem);
    }

    /// Loads 1, 2, 4 or 8 bytes and clears the rest of the register.
    pub fn load_extended(&mut self, size: u32, to: Reg, mem: Mem) {
        match size {
            1 | 2 => self.op(4, &[0x0f, 0xb5 + size as u8], to, mem),
            _ => self.op(size, &[0x8b], to, mem),
        }
    }

    pub fn store(&mut self, mem: Mem, from: Reg) {
        self.op(8, &[0x89], from, mem);
    }

    pub fn lea(&mut self, to: Reg, mem: Mem) {
        self.op(8, &[0x8d], to, Mem { segment: 0, ..mem });
    }

    pub fn copy(&mut self, to: Reg, from: Reg) {
        self.bytes(&[0x48 | from >> 3 << 2 | to >> 3, 0x89, 0xc0 | (from & 7) << 3 | to & 7]);
    }

    pub fn constant(&mut self, to: Reg, value: u64) {
        self.bytes(&[0x48 | to >> 3, 0xb8 | to & 7]);
        self.bytes(&value.to_le_bytes());
    }

    /// `rorx`, which leaves the flags alone. For the first eight registers.
    pub fn rotate_right(&mut self, register: Reg, bits: u8) {
        self.bytes(&[0xc4, 0xe3, 0xfb, 0xf0, 0xc0 | register << 3 | register, bits]);
    }

    /// Puts the arithmetic flags in `ax`.
    pub fn save_flags(&mut self) {
        self.bytes(&[0x9f, 0x0f, 0x90, 0xc0]);
    }

    /// Takes them back from `ax`, which it spoils.
    pub fn restore_flags(&mut self) {
        self.bytes(&[0x04, 0x7f, 0x9e]);
    }

    /// The last field of an instruction, as the distance to `target`.
    pub fn relative(&mut self, target: u64) {
        self.imm32(target.wrapping_sub(self.position + 4) as u32);
    }

    pub fn jump(&mut self, condition: Option<Condition>, target: u64) {
        match condition {
            Some(condition) => self.bytes(&[0x0f, 0x80 | condition.0]),
            None => self.bytes(&[0xe9]),
        }
        self.relative(target);
    }

    pub fn jump_forward(&mut self, condition: Option<Condition>) -> Forward {
        self.jump(condition, self.position);
        Forward(self.position - 4)
    }

    /// Makes the jump arrive here.
    pub fn bind(&mut self, jump: Forward) {
        // SAFETY: a `Forward` is a field that we wrote.
        unsafe { (jump.0 as *mut u32).write_unaligned(self.position.wrapping_sub(jump.0 + 4) as u32) };
    }

    /// Pads with instructions that do nothing.
    pub fn align(&mut self, alignment: u64) {
        const NOPS: [&[u8]; 4] = [&[0x90], &[0x66, 0x90], &[0x0f, 0x1f, 0], &[0x0f, 0x1f, 0x40, 0]];
        while !self.position.is_multiple_of(alignment) {
            self.bytes(NOPS[(alignment - self.position % alignment).min(4) as usize - 1]);
        }
    }
}
