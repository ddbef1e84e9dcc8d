//! Whether the guest still needs its arithmetic flags.

use iced_x86::{FlowControl, Instruction, Mnemonic, OpKind, RflagsBits};

use crate::regions::Region;

const ARITHMETIC: u32 =
    RflagsBits::OF | RflagsBits::SF | RflagsBits::ZF | RflagsBits::AF | RflagsBits::CF | RflagsBits::PF;

/// How many instructions beyond the trace one question may decode.
const BUDGET: u32 = 40;

pub(crate) struct Lookahead<'a> {
    pub trace: &'a [Instruction],
    pub region: Region,
}

/// The flags that the instruction overwrites whatever its operands hold.
fn overwritten(instruction: &Instruction) -> u32 {
    use Mnemonic::*;
    let by_register = matches!(instruction.mnemonic(), Shl | Sal | Shr | Sar | Rol | Ror | Rcl | Rcr | Shld | Shrd)
        && instruction.op_kind(instruction.op_count() - 1) == OpKind::Register;
    let repeated = instruction.is_string_instruction();
    if by_register || repeated || instruction.mnemonic() == Syscall { 0 } else { instruction.rflags_modified() }
}

impl Lookahead<'_> {
    pub(crate) fn flags_live(&self, index: usize, pc: u64) -> bool {
        let mut budget = BUDGET;
        self.reads(&self.trace[index..], pc, ARITHMETIC, &mut budget, &|| self.passes_flags(index))
    }

    /// The ABI lets calls and returns spoil the flags, but hand-written code does pass them. It shows by computing
    /// flags that nothing has read yet.
    fn passes_flags(&self, index: usize) -> bool {
        use Mnemonic::*;
        let touches = |instruction: &&Instruction| {
            (instruction.rflags_read() | instruction.rflags_modified()) & ARITHMETIC != 0
                || matches!(instruction.mnemonic(), Call)
        };
        let last = self.trace[..index].iter().rfind(touches).map(Instruction::mnemonic);
        self.region.volatile
            || matches!(last, Some(Cmp | Test | Bt | Stc | Clc | Cmc | Sahf | Popfq | Adc | Sbb | Adcx | Adox))
    }

    /// Whether some path from `pc`, whose first instructions are `known`, may read one of `flags`.
    fn reads(
        &self,
        known: &[Instruction],
        mut pc: u64,
        mut flags: u32,
        budget: &mut u32,
        passed: &dyn Fn() -> bool,
    ) -> bool {
        let mut known = known.iter();
        loop {
            let Some(instruction) = known.next().copied().or_else(|| self.decode(pc, budget)) else { return true };
            if instruction.rflags_read() & flags != 0 {
                return true;
            }
            flags &= !overwritten(&instruction);
            if flags == 0 {
                return false;
            }
            pc = instruction.next_ip();
            match instruction.flow_control() {
                FlowControl::Next => {}
                FlowControl::UnconditionalBranch => (known, pc) = ([].iter(), instruction.near_branch_target()),
                FlowControl::ConditionalBranch => {
                    if self.reads(&[], instruction.near_branch_target(), flags, budget, passed) {
                        return true;
                    }
                }
                FlowControl::Call if instruction.mnemonic() == Mnemonic::Syscall => return true,
                FlowControl::Call | FlowControl::IndirectCall | FlowControl::Return => return passed(),
                FlowControl::IndirectBranch if instruction.is_ip_rel_memory_operand() => return passed(),
                _ => return true,
            }
        }
    }

    fn decode(&self, pc: u64, budget: &mut u32) -> Option<Instruction> {
        *budget = budget.checked_sub(1)?;
        self.region.decode(pc)
    }
}
