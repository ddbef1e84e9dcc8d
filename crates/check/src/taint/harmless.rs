//! Recognising a branch on an undefined value that decides nothing, or no more than a conditional move would.
//!
//! LLVM may work on the payload of a `None` before it tests the tag: it tests `tag && payload` in the other order, and
//! makes branches of conditional moves and of conversions between integers and floats. We run both arms ahead, on
//! copies of the registers, to see whether they meet with nothing done but values chosen.

use heapwarden_translator::Registers;
use heapwarden_translator::asm::general;
use heapwarden_translator::iced_x86::{Instruction, Mnemonic, OpKind};

use super::operands::{low_bits, size_of_operand, value_of};
use crate::operand::decode;

const MAX_STEPS: usize = 12;
/// Stands for the address that the function returns to.
const CALLER: u64 = 1;

/// `branch` is about to run.
pub fn arms_rejoin(branch: &Instruction, registers: &Registers) -> bool {
    if !branch.is_jcc_short_or_near() {
        return false;
    }
    let [first, second] = [branch.next_ip(), branch.near_branch_target()].map(|pc| {
        let arm = Arm { pc, registers: Some(registers.general), conditions: None, computed: false, converted: false };
        arm.run_ahead(branch.ip())
    });
    let meeting = first.iter().flatten().find_map(|a| second.iter().flatten().find(|b| b.pc == a.pc).map(|b| (a, b)));
    meeting.is_some_and(|(a, b)| a.only_chose && b.only_chose)
}

#[derive(Clone, Copy)]
struct Visit {
    pc: u64,
    only_chose: bool,
}

struct Arm {
    pc: u64,
    /// None once one of them has a value that we cannot work out.
    registers: Option<[u64; 16]>,
    conditions: Option<[Option<bool>; 8]>,
    /// There has been arithmetic that did not serve a test.
    computed: bool,
    converted: bool,
}

impl Arm {
    fn run_ahead(mut self, branch: u64) -> [Option<Visit>; MAX_STEPS] {
        let mut visits = [None; MAX_STEPS];
        for visit in &mut visits {
            // Tracking seldom lasts beyond a return, so a choice of result is reported here or never.
            let only_chose = self.converted || !self.computed && self.pc != CALLER;
            *visit = Some(Visit { pc: self.pc, only_chose });
            if self.pc == CALLER || self.pc == branch || self.step().is_none() {
                break;
            }
        }
        visits
    }

    /// None at an instruction that may have an effect beyond the registers.
    fn step(&mut self) -> Option<()> {
        use Mnemonic::*;
        let instruction = decode(self.pc);
        let (mnemonic, registers) = (instruction.mnemonic(), self.registers);
        let operand = |index| value_of(&instruction, index, &registers?);
        let both = |combine: fn(u64, u64) -> u64| Some(combine(operand(0)?, operand(1)?));
        let compare = |left: Option<u64>, right: Option<u64>| {
            Some(after_compare(left?, right?, 8 * size_of_operand(&instruction, 0)))
        };
        self.pc = instruction.next_ip();
        match mnemonic {
            Nop => {}
            Ret => self.pc = CALLER,
            Cmp => self.conditions = compare(operand(0), operand(1)),
            Test => self.conditions = compare(both(|a, b| a & b), Some(0)),
            _ if instruction.is_jmp_short_or_near() => self.pc = instruction.near_branch_target(),
            _ if instruction.is_jcc_short_or_near() => {
                let code = instruction.condition_code() as usize - 1;
                if self.conditions?[code / 2]? == code.is_multiple_of(2) {
                    self.pc = instruction.near_branch_target();
                }
                self.computed = false;
            }
            _ if instruction.op0_kind() != OpKind::Register => return None,
            Mov | Movzx => self.set(&instruction, Some(operand(1)?)),
            Xor if instruction.op0_register() == instruction.op1_register() => {
                self.conditions = compare(Some(0), Some(0));
                self.set(&instruction, Some(0));
            }
            And | Or | Shr => {
                let result = if mnemonic == And { both(|a, b| a & b) } else { both(|a, b| a | b) };
                let result = result.filter(|_| mnemonic != Shr);
                (self.conditions, self.computed) = (compare(result, Some(0)), true);
                self.set(&instruction, result);
            }
            Movaps | Movapd | Movdqa | Movss | Movsd | Vmovaps | Vmovapd | Vmovdqa | Vmovss | Vmovsd => {}
            Xorps | Pxor | Vxorps | Vpxor => {}
            Addss | Addsd | Vaddss | Vaddsd => self.computed = true,
            Cvtsi2ss | Cvtsi2sd | Vcvtsi2ss | Vcvtsi2sd => self.converted = true,
            Cvttss2si | Cvttsd2si | Vcvttss2si | Vcvttsd2si => self.set(&instruction, None),
            _ => return None,
        }
        Some(())
    }

    fn set(&mut self, instruction: &Instruction, value: Option<u64>) {
        let (bits, target) = (8 * size_of_operand(instruction, 0), general(instruction.op0_register()));
        self.registers = self.registers.zip(target).zip(value).map(|((mut registers, target), value)| {
            registers[usize::from(target)] = value & low_bits(bits);
            registers
        });
    }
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
