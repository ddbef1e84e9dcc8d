//! Which registers may still be read. Taint in the others would only keep the thread in the wary translation.

use heapwarden_translator::iced_x86::{Code, FlowControl, Instruction, InstructionInfoFactory, Mnemonic, OpKind};

use super::places::{Places, Usage};
use crate::operand::decode;

const BUDGET: u32 = 256;

pub fn live_after(instruction: &Instruction, info: &mut InstructionInfoFactory) -> Places {
    // A vector that has been stored whole was copying memory, and is no argument or result.
    let stores_vector = instruction.op0_kind() == OpKind::Memory && instruction.memory_size().size() >= 16;
    let spent = if stores_vector { Places::VECTORS } else { Places::NONE };
    // Asking only about the instruction's own registers keeps the search short.
    let usage = Usage::of(instruction, info.info(instruction));
    let ends =
        matches!(instruction.flow_control(), FlowControl::Call | FlowControl::IndirectCall | FlowControl::Return);
    let open = if ends { Places::ALL } else { usage.read | usage.written };
    Search { info, budget: BUDGET, spent }.after(*instruction, open) | !open
}

struct Search<'a> {
    info: &'a mut InstructionInfoFactory,
    budget: u32,
    spent: Places,
}

impl Search<'_> {
    /// Those of `open` that some path reads before it replaces them.
    fn after(&mut self, mut instruction: Instruction, mut open: Places) -> Places {
        let mut live = Places::NONE;
        loop {
            let passed = |places: Places| live | open & (places & !self.spent | Places::CALLEE_SAVED);
            let next = match instruction.flow_control() {
                FlowControl::Next => instruction.next_ip(),
                FlowControl::UnconditionalBranch => instruction.near_branch_target(),
                FlowControl::ConditionalBranch => {
                    let mut taken = instruction;
                    taken.set_code(Code::Jmp_rel32_64);
                    let kept = self.budget / 2;
                    self.budget -= kept;
                    live = live | self.after(taken, open);
                    self.budget += kept;
                    instruction.next_ip()
                }
                _ if instruction.mnemonic() == Mnemonic::Syscall => return live | open & !Places::VECTORS,
                FlowControl::Call | FlowControl::IndirectCall => return passed(Places::ARGUMENTS),
                FlowControl::IndirectBranch if instruction.is_ip_rel_memory_operand() => {
                    return passed(Places::ARGUMENTS);
                }
                FlowControl::Return => return passed(Places::RESULTS),
                FlowControl::Exception => return live,
                _ => return live | open,
            };
            open = open & !live;
            if self.budget == 0 || !open.any() {
                return live | open;
            }
            self.budget -= 1;
            instruction = decode(next);
            let usage = Usage::of(&instruction, self.info.info(&instruction));
            // `vzeroupper` counts as reading every vector.
            if instruction.mnemonic() != Mnemonic::Vzeroupper {
                live = live | open & usage.read;
            }
            open = open & !usage.replaced;
        }
    }
}
