//! What an instruction does to memory, as far as both its translation and the host must know.

use heapwarden_translator::asm::{FS, GS, Mem, RSP};
use heapwarden_translator::iced_x86::{Code, FlowControl, Instruction, InstructionInfo, Mnemonic, Register};

use crate::operand::{self, Operand};
use crate::requests;

/// The largest operand whose shadow is tested in line.
pub const LARGEST: u32 = 64;

#[derive(Clone, Copy)]
pub struct Access {
    pub operand: Operand,
    /// The address itself, in place of the operand's.
    pub fixed: Option<u64>,
}

#[derive(Clone, Copy)]
pub enum Action {
    /// It has at most one ordinary memory operand, besides what it pushes.
    Plain(Option<Access>),
    /// A mask picks among the bytes of the operand.
    Masked(Access),
    /// `xsave` and its kin.
    Large(Access),
    /// `stos` or `movs`, of elements of this size.
    Fill {
        copies: bool,
        element: u8,
        repeated: bool,
    },
    /// Only [`operand::for_each_range`] knows the bytes.
    Irregular,
    Syscall,
    Request,
    /// The start of the loader's trampoline for lazy binding.
    Binding,
}

impl Access {
    fn of(instruction: &Instruction, info: &InstructionInfo) -> Option<Self> {
        if !instruction.is_ip_rel_memory_operand() {
            let is_control_block =
                |mem: Mem| mem.segment == FS && mem.base.is_none() && (0..0x40).contains(&mem.displacement);
            let operand =
                Operand::of(instruction, info).filter(|it| it.mem.segment != GS && !is_control_block(it.mem))?;
            return Some(Self { operand, fixed: None });
        }
        // The loader has set the slots that calls go through.
        if instruction.flow_control() != FlowControl::Next {
            return None;
        }
        let mut absolute = *instruction;
        absolute.set_memory_base(Register::None);
        absolute.set_memory_displacement64(0);
        Some(Self { operand: Operand::of(&absolute, info)?, fixed: Some(instruction.ip_rel_memory_address()) })
    }

    pub fn is_on_stack(&self) -> bool {
        self.operand.mem.base == Some(RSP) && self.operand.mem.segment == 0
    }

    /// Not on the stack, in thread-local storage or at a fixed address.
    pub fn may_be_in_heap(&self) -> bool {
        self.fixed.is_none() && self.operand.may_be_in_heap()
    }

    #[inline(always)]
    pub fn address(&self, registers: &[u64; 16]) -> u64 {
        let base = if self.operand.mem.segment == FS { heapwarden_sys::tls::thread_pointer() as u64 } else { 0 };
        self.fixed.unwrap_or_else(|| self.operand.mem.address(registers).wrapping_add(base))
    }
}

/// A stack probe or a fence, which changes nothing.
fn only_touches_stack(instruction: &Instruction) -> bool {
    matches!(instruction.mnemonic(), Mnemonic::Or | Mnemonic::Add)
        && instruction.memory_base() == Register::RSP
        && instruction.try_immediate(1).is_ok_and(|value| value == 0)
}

impl Action {
    /// The dynamic loader has string functions of its own, which read past the end and cannot be replaced, so its
    /// loads are not checked.
    pub fn of(instruction: &Instruction, info: &InstructionInfo, in_loader: bool) -> Self {
        use Mnemonic::*;
        let registers = (instruction.op0_register(), instruction.op1_register());
        match Access::of(instruction, info).filter(|_| !only_touches_stack(instruction)) {
            Some(access) if access.operand.masked => Self::Masked(access),
            Some(access) if access.operand.size > LARGEST && access.operand.writes && !in_loader => Self::Large(access),
            Some(access) if access.operand.size > LARGEST => Self::Plain(None),
            Some(access) if in_loader => {
                let operand = Operand { reads: false, ..access.operand };
                Self::Plain(operand.writes.then_some(Access { operand, ..access }))
            }
            Some(access) => Self::Plain(Some(access)),
            None if operand::is_irregular(instruction) => {
                let copies = matches!(instruction.mnemonic(), Movsb | Movsw | Movsd | Movsq);
                let repeated = instruction.has_rep_prefix() || instruction.has_repne_prefix();
                match copies || matches!(instruction.mnemonic(), Stosb | Stosw | Stosd | Stosq) {
                    true => Self::Fill { copies, element: instruction.memory_size().size() as u8, repeated },
                    false => Self::Irregular,
                }
            }
            None if instruction.code() == Code::Syscall => Self::Syscall,
            None if instruction.code() == Code::Xchg_rm64_r64 && requests::ends_at(instruction) => Self::Request,
            None if in_loader && instruction.mnemonic() == Mov && registers == (Register::RBX, Register::RSP) => {
                Self::Binding
            }
            None => Self::Plain(None),
        }
    }
}
