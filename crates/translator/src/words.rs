//! A few thread-local words, which translated code reaches without a register.

use core::arch::{asm, global_asm};

use crate::asm::{FS, Mem};

/// How many thread-local words belong to the tool. They start as zero.
pub const TOOL_WORDS: usize = 9;

#[derive(Clone, Copy)]
pub(crate) enum Word {
    Thread,
    /// The offset of the exit that was taken.
    Exit,
    /// Where the host returns to.
    Resume,
    /// The guest's value of a register that we borrowed.
    Spill,
    /// The destination of an indirect branch.
    Target,
    /// The guest's `rax`, while the flags are in it.
    Rax,
    /// Where a function that was entered natively jumps in place of a return: see [`crate::native`].
    WayBack,
    FirstOfTool,
}

global_asm!(
    ".pushsection .tbss.heapwarden_words, \"awT\", @nobits",
    ".balign 8",
    ".globl heapwarden_words",
    ".hidden heapwarden_words",
    "heapwarden_words: .zero {size}",
    ".popsection",
    size = const 8 * (Word::FirstOfTool as usize + TOOL_WORDS),
);

/// Assembly that leaves the first word at `fs:[r11]`.
macro_rules! operand_in_r11 {
    () => {
        "mov r11, [rip + heapwarden_words@gottpoff]"
    };
}
pub(crate) use operand_in_r11;

fn offset(index: usize) -> i64 {
    let first: i64;
    // SAFETY: reads our own entry in the global offset table.
    unsafe { asm!("mov {}, [rip + heapwarden_words@gottpoff]", out(reg) first, options(nostack, pure, nomem)) };
    first + 8 * index as i64
}

fn operand(index: usize) -> Mem {
    Mem { segment: FS, displacement: offset(index) as i32, ..Mem::default() }
}

fn read(index: usize) -> u64 {
    let value;
    // SAFETY: the word is one of ours.
    unsafe { asm!("mov {}, fs:[{}]", out(reg) value, in(reg) offset(index), options(nostack, readonly)) };
    value
}

fn write(index: usize, value: u64) {
    // SAFETY: the word is one of ours.
    unsafe { asm!("mov fs:[{}], {}", in(reg) offset(index), in(reg) value, options(nostack)) };
}

impl Word {
    /// From the first word.
    pub(crate) const fn distance(self) -> usize {
        8 * self as usize
    }

    pub(crate) fn operand(self) -> Mem {
        operand(self as usize)
    }

    pub(crate) fn get(self) -> u64 {
        read(self as usize)
    }

    pub(crate) fn set(self, value: u64) {
        write(self as usize, value);
    }
}

pub fn tool_word_operand(index: usize) -> Mem {
    operand(Word::FirstOfTool as usize + index % TOOL_WORDS)
}

pub fn tool_word(index: usize) -> u64 {
    read(Word::FirstOfTool as usize + index % TOOL_WORDS)
}

pub fn set_tool_word(index: usize, value: u64) {
    write(Word::FirstOfTool as usize + index % TOOL_WORDS, value);
}

/// Wipes the copies of guest registers, which a leak scan would take for pointers. Only between two instructions.
pub fn clear_spills() {
    [Word::Spill, Word::Target, Word::Rax].into_iter().for_each(|word| word.set(0));
}
