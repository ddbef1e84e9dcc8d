//! Uses of uninitialised values that are no bug. They are counted and not reported.

use heapwarden_translator::iced_x86::{Mnemonic, OpKind, Register};

use crate::checker::Checker;
use crate::notes::containing;
use crate::operand;
use crate::origins::{Origin, Source};
use crate::runtimes::{RUST, SCANS_ALL, SCANS_STACK};
use crate::shadow::UNINITIALISED;

/// Unoptimised code keeps every value in a stack slot, and so has no use for the registers that calls preserve.
fn looks_optimised(pc: u64) -> bool {
    use Register::*;
    const SAMPLE: usize = 32;
    let mut slots = 0;
    let code = core::iter::successors(Some(operand::decode(pc)), |last| Some(operand::decode(last.next_ip())));
    for instruction in code.filter(|it| !matches!(it.mnemonic(), Mnemonic::Int3 | Mnemonic::Nop)).take(SAMPLE) {
        let registers = [instruction.op0_register(), instruction.op1_register(), instruction.memory_base()];
        if registers.iter().any(|register| matches!(register.full_register(), RBX | R12 | R13 | R14 | R15)) {
            return true;
        }
        let is_memory = [instruction.op0_kind(), instruction.op1_kind()].contains(&OpKind::Memory);
        slots += usize::from(is_memory && instruction.mnemonic() != Mnemonic::Lea && matches!(registers[2], RSP | RBP));
    }
    slots < SAMPLE / 4
}

impl Checker {
    /// Whether the use at `pc` is a conservative collector's. Counts it if so.
    pub fn is_collectors_use(&self, origin: Origin, pc: u64) -> bool {
        let is_local = matches!(origin.source(), Source::Local { .. } | Source::Memory { .. } | Source::Forgotten);
        let scans = if is_local { SCANS_STACK | SCANS_ALL } else { SCANS_ALL };
        let excused = self.settings.excuses() && !origin.is_outside() && self.runtimes.traits(pc) & scans != 0;
        if excused {
            self.counters.uses_by_collectors.add_one();
        }
        excused
    }

    /// Whether the use at `pc` is in code that is known to upset a checker, as PHP's comparison of strings is: it comes
    /// with a replacement for Valgrind. Counts it if so.
    pub fn is_vouched_for(&self, pc: u64) -> bool {
        let excused = self.settings.excuses() && self.runtimes.is_replaced(pc);
        if excused {
            self.counters.uses_in_replaced.add_one();
        }
        excused
    }

    /// Whether the branch at `pc` is one that rustc may have made up, and counts it if so. It moves the test of an
    /// enum's payload before that of its tag, even out of a loop, with a whole copy of the loop in each arm. A block
    /// of which nothing has been written holds no tag.
    pub fn is_speculation(&self, origin: Origin, pc: u64) -> bool {
        const SEARCHED: u64 = 4096;
        let is_untouched = || {
            let Source::Heap { address, site } = origin.source() else { return false };
            let block = containing(address).filter(|block| block.site == site);
            let shadow = block.and_then(|block| self.shadow.of(block.start as u64, SEARCHED.min(block.size as u64)));
            shadow.is_some_and(|shadow| (0..shadow.length() as usize).all(|offset| shadow.get(offset) == UNINITIALISED))
        };
        let is_rust = self.settings.excuses() && !origin.is_outside() && self.runtimes.traits(pc) & RUST != 0;
        let excused = is_rust && !is_untouched() && looks_optimised(pc);
        if excused {
            self.counters.branches_in_rust.add_one();
        }
        excused
    }
}
