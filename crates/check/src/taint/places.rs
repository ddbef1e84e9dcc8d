//! Sets of registers.

use core::ops::{BitAnd, BitOr, Not};

use heapwarden_translator::asm::{RSP, general};
use heapwarden_translator::iced_x86::{Instruction, InstructionInfo, Mnemonic, OpAccess, Register};

/// The general registers come first, by their numbers.
pub const FIRST_VECTOR: usize = 16;
/// The stack pointer is never tainted, so the flags have its place.
pub const FLAGS: usize = RSP as usize;
/// All of the x87 unit.
pub const X87: usize = 32;
pub const COUNT: usize = 33;

#[derive(Clone, Copy, PartialEq, Eq, Default, Debug)]
pub struct Places(pub u64);

/// None for the registers that are not followed: those of AVX-512 and MMX.
pub fn place_of(register: Register) -> Option<usize> {
    match general(register) {
        Some(number) => (number != RSP).then_some(number.into()),
        None => (register.is_vector_register() && register.number() < 16).then(|| FIRST_VECTOR + register.number()),
    }
}

pub fn is_write(access: OpAccess) -> bool {
    !matches!(access, OpAccess::Read | OpAccess::CondRead)
}

pub fn is_x87(instruction: &Instruction) -> bool {
    (Mnemonic::F2xm1..=Mnemonic::Fyl2xp1).contains(&instruction.mnemonic())
}

impl Places {
    pub const NONE: Self = Self(0);
    pub const ALL: Self = Self((1 << COUNT) - 1);
    pub const VECTORS: Self = Self(0xffff << FIRST_VECTOR);
    /// `rbx`, `rbp` and `r12` to `r15`.
    pub const CALLEE_SAVED: Self = Self(0xf028);
    /// `rdi`, `rsi`, `rdx`, `rcx`, `r8`, `r9` and the first eight vectors.
    pub const ARGUMENTS: Self = Self(0x03c6 | 0xff << FIRST_VECTOR);
    /// `rax`, `rdx`, the first two vectors and the x87 stack.
    pub const RESULTS: Self = Self(0x0005 | 3 << FIRST_VECTOR | 1 << X87);
    /// The bit of a filter that stops every instruction.
    pub const EVERY_INSTRUCTION: u32 = 1 << 31;

    pub const fn only(place: usize) -> Self {
        Self(1 << place)
    }

    pub fn of(register: Register) -> Self {
        place_of(register).map_or(Self::NONE, Self::only)
    }

    #[inline(always)]
    pub fn has(self, place: usize) -> bool {
        self.0 >> place & 1 != 0
    }

    #[inline(always)]
    pub fn any(self) -> bool {
        self.0 != 0
    }

    pub fn iter(self) -> impl Iterator<Item = usize> {
        let rest = |bits: u64| Some(bits).filter(|&bits| bits != 0);
        core::iter::successors(rest(self.0), move |bits| rest(bits & (bits - 1)))
            .map(|bits| bits.trailing_zeros() as usize)
    }

    /// The set in 31 bits, for translated code to test. Sets that meet have filters that meet.
    #[inline(always)]
    pub fn filter(self) -> u32 {
        (self.0 & 0x3fff_ffff | (self.0 >> 2) & 0x7000_0000) as u32
    }
}

/// What an instruction does with registers.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub read: Places,
    pub written: Places,
    /// Those whose old contents cannot matter afterwards.
    pub replaced: Places,
    /// Those that make up an address that is sure to be used.
    pub addressing: Places,
}

impl Usage {
    pub fn of(instruction: &Instruction, info: &InstructionInfo) -> Self {
        const ARITHMETIC_BUT_ADJUST: u32 = 0x37;
        let mut usage = Self::default();
        for used in info.used_registers() {
            let place = Places::of(used.register());
            let only_if = |holds: bool| if holds { place } else { Places::NONE };
            let replaces = used.access() == OpAccess::Write && used.register().size() >= 4;
            usage.read = usage.read | only_if(used.access() != OpAccess::Write);
            usage.written = usage.written | only_if(is_write(used.access()));
            usage.replaced = usage.replaced | only_if(replaces);
        }
        // A count or a mask of zero leaves the address unused.
        for memory in
            info.used_memory().iter().filter(|it| !matches!(it.access(), OpAccess::CondRead | OpAccess::CondWrite))
        {
            usage.addressing =
                usage.addressing | (Places::of(memory.base()) | Places::of(memory.index())) & !Places::VECTORS;
        }
        let flags = |holds: bool| Places(u64::from(holds) << FLAGS);
        let modified = instruction.rflags_modified() & ARITHMETIC_BUT_ADJUST;
        usage.read = usage.read | flags(instruction.rflags_read() & ARITHMETIC_BUT_ADJUST != 0);
        usage.written = usage.written | flags(modified != 0);
        usage.replaced = usage.replaced | flags(modified == ARITHMETIC_BUT_ADJUST);
        match instruction.mnemonic() {
            Mnemonic::Fxrstor | Mnemonic::Fxrstor64 | Mnemonic::Xrstor | Mnemonic::Xrstor64 => {
                usage.written = Places::VECTORS | Places::only(X87)
            }
            _ if is_x87(instruction) => usage.read = usage.read | Places::only(X87),
            _ => {}
        }
        usage
    }
}

impl BitOr for Places {
    type Output = Self;
    #[inline(always)]
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for Places {
    type Output = Self;
    #[inline(always)]
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Not for Places {
    type Output = Self;
    #[inline(always)]
    fn not(self) -> Self {
        Self(!self.0 & Self::ALL.0)
    }
}
