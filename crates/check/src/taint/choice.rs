//! Recognising a branch on an undefined value that decides nothing, or no more than a conditional move would.
//!
//! LLVM may work on the payload of a `None` before it tests the tag: it tests `tag && payload` in the other order, and
//! makes branches of conditional moves and of conversions between integers and floats. We run both arms ahead, on
//! copies of the registers, to see whether they meet with nothing done but values chosen. Those values are then
//! uninitialised themselves.

use heapwarden_translator::Registers;
use heapwarden_translator::asm::{Mem, RBP, RSP, general};
use heapwarden_translator::guest::is_readable;
use heapwarden_translator::iced_x86::{ConditionCode, Instruction, Mnemonic, OpKind};

use super::operands::{high_byte_shift, peek_integer, size_of_operand};
use super::partial::{low_bits, sign_extend};
use super::places::Places;
use super::state::Choice;
use crate::operand::decode;
use crate::origins::Origin;

const MAX_STEPS: usize = 20;
/// Stands for the address that the function returns to.
const CALLER: u64 = 1;

/// What `branch`, which is about to run, chooses. None if it may do more.
pub fn chosen_by(branch: &Instruction, registers: &Registers, origin: Origin) -> Option<Choice> {
    if !branch.is_jcc_short_or_near() || is_unoptimised_choice(branch, registers) {
        return None;
    }
    let [first, second] = [branch.next_ip(), branch.near_branch_target()].map(|pc| {
        let (general, unknown, conditions, computed, converted) = (registers.general, Places::NONE, None, false, false);
        Arm { pc, general, unknown, conditions, computed, converted }
    });
    let mut visited = [0; MAX_STEPS];
    second.run_ahead(branch.ip()).zip(&mut visited).for_each(|(arm, pc)| *pc = arm.pc);
    let first = first.run_ahead(branch.ip()).find(|arm| visited.contains(&arm.pc))?;
    let second = second.run_ahead(branch.ip()).find(|arm| arm.pc == first.pc)?;
    let unknown = first.unknown | second.unknown;
    let difference = |place| if unknown.has(place) { u64::MAX } else { first.general[place] ^ second.general[place] };
    let only_chose = |arm: &Arm| arm.converted || !arm.computed;
    (only_chose(&first) && only_chose(&second) && difference(RSP.into()) == 0).then(|| Choice {
        meeting: Some(first.pc).filter(|&pc| pc != CALLER),
        general: core::array::from_fn(difference),
        vectors: unknown & Places::VECTORS,
        origin,
        patience: MAX_STEPS as u8 + 1,
    })
}

/// `jcc; mov; jmp; mov`, in a function with a frame pointer. An optimiser would have set one value before the branch,
/// so the program's own source has this branch, and the report is clearest here.
fn is_unoptimised_choice(branch: &Instruction, registers: &Registers) -> bool {
    let (first, second) = (decode(branch.next_ip()), decode(branch.near_branch_target()));
    let jump = decode(first.next_ip());
    let is_load = |it: &Instruction| {
        matches!(it.mnemonic(), Mnemonic::Mov | Mnemonic::Lea | Mnemonic::Movss | Mnemonic::Movsd | Mnemonic::Pxor)
    };
    registers.general[usize::from(RBP)].wrapping_sub(registers.general[usize::from(RSP)]) < 1 << 20
        && [first, second].iter().all(is_load)
        && jump.is_jmp_short_or_near()
        && (jump.next_ip(), jump.near_branch_target()) == (second.ip(), second.next_ip())
}

#[derive(Clone, Copy)]
struct Arm {
    pc: u64,
    general: [u64; 16],
    /// The registers with a value that we cannot work out.
    unknown: Places,
    conditions: Option<[Option<bool>; 8]>,
    /// There has been arithmetic that did not serve a test.
    computed: bool,
    converted: bool,
}

impl Arm {
    fn run_ahead(self, branch: u64) -> impl Iterator<Item = Self> {
        let next = move |&arm: &Self| {
            let mut next = arm;
            (arm.pc != CALLER && arm.pc != branch).then(|| next.step()).flatten().map(|()| next)
        };
        core::iter::successors(Some(self), next).take(MAX_STEPS)
    }

    fn address(&self, instruction: &Instruction) -> Option<u64> {
        let used = Places::of(instruction.memory_base()) | Places::of(instruction.memory_index());
        match Mem::of(instruction) {
            Some(mem) => (mem.segment == 0 && !(used & self.unknown).any()).then(|| mem.address(&self.general)),
            None => Some(instruction.memory_displacement64()),
        }
    }

    fn value(&self, instruction: &Instruction, operand: u32) -> Option<u64> {
        let (size, register) = (size_of_operand(instruction, operand), instruction.op_register(operand));
        match instruction.op_kind(operand) {
            OpKind::Register if (Places::of(register) & self.unknown).any() => None,
            OpKind::Register => {
                Some(self.general[usize::from(general(register)?)] >> high_byte_shift(register) & low_bits(8 * size))
            }
            OpKind::Memory => peek_readable(self.address(instruction)?, size),
            _ => instruction.try_immediate(operand).ok(),
        }
    }

    /// None at an instruction that may have an effect beyond the registers.
    fn step(&mut self) -> Option<()> {
        use Mnemonic::*;
        let instruction = decode(self.pc);
        let (mnemonic, before, bits) = (instruction.mnemonic(), *self, 8 * size_of_operand(&instruction, 0));
        let operand = |index| before.value(&instruction, index);
        let both = |combine: fn(u64, u64) -> u64| Some(combine(operand(0)?, operand(1)?));
        let compare = |left: Option<u64>, right: Option<u64>| Some(after_compare(left?, right?, bits));
        let holds = || {
            let code = instruction.condition_code() as usize - 1;
            Some(before.conditions?[code / 2]? == code.is_multiple_of(2))
        };
        self.pc = instruction.next_ip();
        let result = match mnemonic {
            Nop => return Some(()),
            Ret => {
                self.pc = CALLER;
                return Some(());
            }
            Cmp => {
                self.conditions = compare(operand(0), operand(1));
                return Some(());
            }
            Test => {
                self.conditions = compare(both(|a, b| a & b), Some(0));
                return Some(());
            }
            _ if instruction.is_jmp_short_or_near() => {
                self.pc = instruction.near_branch_target();
                return Some(());
            }
            _ if instruction.is_jcc_short_or_near() => {
                self.pc = if holds()? { instruction.near_branch_target() } else { self.pc };
                self.computed = false;
                return Some(());
            }
            _ if instruction.op_count() == 0 || instruction.op0_kind() != OpKind::Register => return None,
            Mov | Movzx => operand(1),
            Movsx | Movsxd => operand(1).map(|value| sign_extend(value, size_of_operand(&instruction, 1))),
            Lea => before.address(&instruction),
            Pop => {
                self.general[usize::from(RSP)] += 8;
                peek_readable(before.general[usize::from(RSP)], 8)
            }
            Add if general(instruction.op0_register()) == Some(RSP) => Some(both(u64::wrapping_add)?),
            Xor if instruction.op0_register() == instruction.op1_register() => {
                self.conditions = compare(Some(0), Some(0));
                Some(0)
            }
            And | Or | Xor | Shr | Add | Sub | Inc | Dec => {
                let result = match mnemonic {
                    And => both(|a, b| a & b),
                    Or => both(|a, b| a | b),
                    Xor => both(|a, b| a ^ b),
                    Add => both(u64::wrapping_add),
                    Sub => both(u64::wrapping_sub),
                    Inc | Dec => operand(0).map(|a| a.wrapping_add(if mnemonic == Inc { 1 } else { u64::MAX })),
                    _ => both(|a, b| a >> (b % 64)),
                };
                self.conditions = match mnemonic {
                    And | Or | Xor => compare(result, Some(0)),
                    Sub => compare(operand(0), operand(1)),
                    _ => compare(result, Some(0)).map(|all| [None, None, all[2], None, all[4], None, None, None]),
                };
                self.computed = true;
                result
            }
            _ if instruction.condition_code() != ConditionCode::None && instruction.op_count() == 1 => {
                holds().map(u64::from)
            }
            _ if instruction.condition_code() != ConditionCode::None => holds().and_then(|holds| operand(holds.into())),
            Movaps | Movapd | Movdqa | Movss | Movsd | Vmovaps | Vmovapd | Vmovdqa | Vmovss | Vmovsd => None,
            Xorps | Xorpd | Pxor | Vxorps | Vxorpd | Vpxor => None,
            Addss | Addsd | Vaddss | Vaddsd => {
                self.computed = true;
                None
            }
            Cvtsi2ss | Cvtsi2sd | Vcvtsi2ss | Vcvtsi2sd => {
                self.converted = true;
                None
            }
            Cvttss2si | Cvttsd2si | Vcvttss2si | Vcvttsd2si => None,
            _ => return None,
        };
        self.set(&instruction, result)
    }

    fn set(&mut self, instruction: &Instruction, value: Option<u64>) -> Option<()> {
        let register = instruction.op0_register();
        let (place, shift, own) =
            (Places::of(register), high_byte_shift(register), low_bits(8 * register.size() as u32));
        match general(register).zip(value) {
            Some((number, value)) => {
                let (word, is_part) = (&mut self.general[usize::from(number)], register.size() < 4);
                *word = (value & own) << shift | if is_part { *word & !(own << shift) } else { 0 };
                self.unknown = if is_part { self.unknown } else { self.unknown & !place };
            }
            None => self.unknown = self.unknown | place,
        }
        place.any().then_some(()).or(value.map(|_| ()))
    }
}

/// The arm that is not taken may well load through a bad pointer, and a fault is fatal if the thread blocks it.
fn peek_readable(address: u64, size: u32) -> Option<u64> {
    is_readable(address).then(|| peek_integer(address, size))?
}

/// For each pair of condition codes that we know, whether the first of the two holds.
fn after_compare(left: u64, right: u64, bits: u32) -> [Option<bool>; 8] {
    let [left, right] = [left, right].map(|value| value << (64 - bits));
    let (less, negative) = ((left as i64) < right as i64, (left.wrapping_sub(right) as i64) < 0);
    [
        None,
        Some(left < right),
        Some(left == right),
        Some(left <= right),
        Some(negative),
        None,
        Some(less),
        Some(less || left == right),
    ]
}
