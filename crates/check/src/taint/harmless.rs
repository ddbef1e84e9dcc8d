//! Recognising a branch on an undefined value that decides nothing.
//!
//! LLVM may test `tag && payload` in the other order, so that safe Rust branches on the payload of a `None`. One arm
//! then goes on to test the tag, and arrives where the other arm does. We run that arm ahead, on a copy of the
//! registers, to see whether it will.
//!
//! It also turns conditional moves into branches, which decide as little as the moves would have.

use heapwarden_translator::Registers;
use heapwarden_translator::asm::general;
use heapwarden_translator::iced_x86::{Instruction, Mnemonic, OpKind};

use super::operands::{low_bits, size_of_operand, value_of};
use crate::operand::decode;

const MAX_STEPS: usize = 12;

/// `branch` is about to run.
pub fn arms_rejoin(branch: &Instruction, registers: &Registers) -> bool {
    let arms = [branch.next_ip(), branch.near_branch_target()];
    branch.is_jcc_short_or_near()
        && [(arms[0], arms[1]), (arms[1], arms[0])]
            .iter()
            .any(|&(from, to)| arrives(from, to, registers.general).is_some() || only_copies_registers(from, to))
}

fn only_copies_registers(mut pc: u64, goal: u64) -> bool {
    use Mnemonic::*;
    for _ in 0..MAX_STEPS {
        let instruction = decode(pc);
        let between_registers = (0..instruction.op_count()).all(|index| instruction.op_kind(index) == OpKind::Register);
        pc = match instruction.mnemonic() {
            Mov | Movzx | Movaps | Movapd | Movdqa | Vmovaps | Vmovapd | Vmovdqa if between_registers => {
                instruction.next_ip()
            }
            Nop => instruction.next_ip(),
            _ if instruction.is_jmp_short_or_near() => instruction.near_branch_target(),
            _ => return false,
        };
        if pc == goal {
            return true;
        }
    }
    false
}

/// Whether code that only loads and tests leads from `pc` through a test to `goal`.
fn arrives(mut pc: u64, goal: u64, mut registers: [u64; 16]) -> Option<()> {
    let (mut conditions, mut tested) = (None, false);
    for _ in 0..MAX_STEPS {
        let instruction = decode(pc);
        let operand = |index| value_of(&instruction, index, &registers);
        let bits = 8 * size_of_operand(&instruction, 0);
        pc = instruction.next_ip();
        let result = match instruction.mnemonic() {
            Mnemonic::Mov | Mnemonic::Movzx => operand(1),
            Mnemonic::Cmp => {
                conditions = Some(after_compare(operand(0)?, operand(1)?, bits));
                None
            }
            Mnemonic::Test | Mnemonic::And => {
                let both = operand(0)? & operand(1)?;
                conditions = Some(after_compare(both, 0, bits));
                (instruction.mnemonic() == Mnemonic::And).then_some(both)
            }
            Mnemonic::Nop => None,
            _ if instruction.is_jcc_short_or_near() => {
                let code = instruction.condition_code() as usize - 1;
                pc = if conditions?[code / 2]? == code.is_multiple_of(2) {
                    instruction.near_branch_target()
                } else {
                    pc
                };
                tested = true;
                None
            }
            _ if instruction.is_jmp_short_or_near() => {
                pc = instruction.near_branch_target();
                None
            }
            _ => return None,
        };
        if matches!(instruction.mnemonic(), Mnemonic::Mov | Mnemonic::Movzx | Mnemonic::And) {
            // A write after the test could be all that tells the two arms apart.
            let register = general(instruction.op0_register()).filter(|_| !tested)?;
            registers[usize::from(register)] = result? & low_bits(bits);
        }
        if pc == goal {
            return tested.then_some(());
        }
    }
    None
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
