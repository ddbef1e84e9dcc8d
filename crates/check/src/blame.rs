//! Who made an access.

use heapwarden_runtime::checker::Origin;
use heapwarden_translator::Registers;
use heapwarden_translator::asm::{RBP, RSP};

#[derive(Clone, Copy)]
pub struct Blame {
    pub pc: u64,
    pub sp: u64,
    pub bp: u64,
    pub detail: &'static str,
    /// `pc` is the start of a string function of the C library's, which `detail` names.
    pub is_stand_in: bool,
    /// `pc` is an instruction of the program's own, at which the thread has left translated code.
    pub is_at_exit: bool,
}

impl Blame {
    /// For work on the heap alone, which reports nothing.
    pub const NOWHERE: Self = Self { pc: 0, sp: 0, bp: 0, detail: "", is_stand_in: false, is_at_exit: false };

    pub fn instruction(pc: u64, registers: &Registers) -> Self {
        let (sp, bp) = (registers.general[RSP as usize], registers.general[RBP as usize]);
        Self { pc, sp, bp, detail: "", is_stand_in: false, is_at_exit: true }
    }

    pub fn origin(&self) -> Origin {
        Origin { ip: self.pc as usize, sp: self.sp as usize, bp: self.bp as usize }
    }

    /// The stack names a string function already.
    pub fn note(&self) -> &'static str {
        if self.is_stand_in { "" } else { self.detail }
    }
}
