//! What the code around an instruction says that the program meant. It only ever picks among explanations.

use alloc::vec::Vec;

use heapwarden_runtime::checker::BlockView;
use heapwarden_runtime::tool_errors::neighbours;
use heapwarden_translator::asm::{Mem, general};
use heapwarden_translator::guest::{is_readable, peek};
use heapwarden_translator::iced_x86::{FlowControl, Instruction, InstructionInfoFactory, Mnemonic, OpAccess, OpKind};
use heapwarden_translator::saved_registers;

use crate::blame::Blame;
use crate::operand::decode;

/// How many bytes of code before an access, and before a call, are looked at.
const ADDRESS_MADE_WITHIN: u64 = 48;
const ARGUMENT_MADE_WITHIN: u64 = 128;

/// The instructions that lead to `pc`, the last first. Decoding soon falls into step from any byte.
fn preceding(pc: u64, bytes: u64) -> impl Iterator<Item = Instruction> {
    let run_from = |start| {
        let run =
            core::iter::successors(Some(decode(start)), |last| (last.next_ip() < pc).then(|| decode(last.next_ip())));
        let run: Vec<_> = run.take_while(|instruction| !instruction.is_invalid()).collect();
        run.last().is_some_and(|last| last.next_ip() == pc).then_some(run)
    };
    let first = pc.saturating_sub(bytes);
    (first..pc).take_while(move |_| is_readable(first)).find_map(run_from).unwrap_or_default().into_iter().rev()
}

/// The pointers that an access's address was made from, by adding a constant or an index.
fn pointers(pc: u64, registers: &[u64; 16], address: u64) -> Vec<u64> {
    let is_this_access = |mem: &Mem| address.wrapping_sub(mem.address(registers)) < 64;
    let Some(mem) = Mem::of(&decode(pc)).filter(is_this_access) else { return Vec::new() };
    let Some(base) = mem.base else { return Vec::new() };
    let (mut value, mut found) = (registers[base as usize], Vec::new());
    found.push(value);
    found.extend(mem.index.filter(|&(_, shift)| shift == 0).map(|(index, _)| registers[index as usize]));
    // Unoptimised code works the whole address out beforehand.
    let (mut factory, mut changed) = (InstructionInfoFactory::new(), 0u16);
    for instruction in
        preceding(pc, ADDRESS_MADE_WITHIN).take_while(|instruction| instruction.flow_control() == FlowControl::Next)
    {
        let used = factory.info(&instruction).used_registers().iter();
        let written = used.filter(|used| !matches!(used.access(), OpAccess::Read | OpAccess::CondRead));
        let written = written.filter_map(|used| general(used.register())).fold(0u16, |all, one| all | 1 << one);
        if written & 1 << base != 0 {
            let other = general(instruction.op1_register()).filter(|&other| (changed | written) & 1 << other == 0);
            let is_constant = matches!(instruction.op1_kind(), OpKind::Immediate8to64 | OpKind::Immediate32to64);
            let amount =
                if is_constant { Some(instruction.immediate(1)) } else { other.map(|other| registers[other as usize]) };
            match (instruction.mnemonic(), amount) {
                (Mnemonic::Add, Some(amount)) => value = value.wrapping_sub(amount),
                (Mnemonic::Sub, Some(amount)) => value = value.wrapping_add(amount),
                _ => break,
            }
            found.extend([value].into_iter().chain(amount));
        }
        changed |= written;
    }
    found
}

/// The block that an access between two was meant for. For the host only, unless it is a stand-in's.
pub fn intended_block(address: u64, size: u64, blame: &Blame) -> Option<BlockView> {
    let [Some(before), Some(after)] = neighbours(address as usize) else { return None };
    let past_end = (address as usize).checked_sub(before.start + before.size)?;
    let holds = |block: &BlockView, pointer: u64| (pointer as usize).wrapping_sub(block.start) < block.size.max(1);
    let pointers = if blame.is_at_exit { pointers(blame.pc, &saved_registers(), address) } else { Default::default() };
    let pointed_to =
        pointers.iter().find_map(|&pointer| [before, after].into_iter().find(|block| holds(block, pointer)));
    let before_start = after.start - address as usize;
    pointed_to.or_else(|| {
        // Programs run past the end of a block more often than back from its start.
        let is_underflow = past_end > 0 && (before_start as u64 <= size || 2 * before_start <= past_end);
        (before.live && after.live).then_some(if is_underflow { after } else { before })
    })
}

/// Whether a call that returns to `return_address` is a trial of failure: the absurd `value` is a constant in the
/// code, so no arithmetic went wrong, and the result is tested at once. For the host only.
pub fn is_trial(return_address: u64, value: u64) -> bool {
    const TESTED_WITHIN: usize = 16;
    let is_constant = |instruction: Instruction| {
        instruction.mnemonic() == Mnemonic::Mov && instruction.try_immediate(1).is_ok_and(|constant| constant == value)
    };
    let following = core::iter::successors(Some(decode(return_address)), |last| Some(decode(last.next_ip())));
    let first_transfer =
        following.take(TESTED_WITHIN).map(|next| next.flow_control()).find(|&flow| flow != FlowControl::Next);
    peek::<u8>(return_address).is_some()
        && first_transfer == Some(FlowControl::ConditionalBranch)
        && preceding(return_address, ARGUMENT_MADE_WITHIN).any(is_constant)
}
