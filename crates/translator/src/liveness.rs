//! Whether the guest still needs its arithmetic flags.

use core::cell::Cell;

use iced_x86::{FlowControl, Instruction, Mnemonic, OpKind, RflagsBits};

use crate::regions::Region;

const ARITHMETIC: u32 =
    RflagsBits::OF | RflagsBits::SF | RflagsBits::ZF | RflagsBits::AF | RflagsBits::CF | RflagsBits::PF;

/// How many instructions beyond the trace one question may decode.
const BUDGET: u32 = 40;

pub(crate) struct Lookahead<'a> {
    pub trace: &'a [Instruction],
    pub region: Region,
    /// The first and the last index for which the last answer holds, and that answer.
    known: Cell<(usize, usize, bool)>,
}

/// The flags that the instruction overwrites whatever its operands hold.
fn overwritten(instruction: &Instruction) -> u32 {
    use Mnemonic::*;
    let by_register = matches!(instruction.mnemonic(), Shl | Sal | Shr | Sar | Rol | Ror | Rcl | Rcr | Shld | Shrd)
        && instruction.op_kind(instruction.op_count() - 1) == OpKind::Register;
    let repeated = instruction.is_string_instruction();
    if by_register || repeated || instruction.mnemonic() == Syscall { 0 } else { instruction.rflags_modified() }
}

fn touches_flags(instruction: &Instruction) -> bool {
    (instruction.rflags_read() | instruction.rflags_modified()) & ARITHMETIC != 0
}

impl<'a> Lookahead<'a> {
    pub(crate) fn new(trace: &'a [Instruction], region: Region) -> Self {
        Self { trace, region, known: Cell::new((1, 0, true)) }
    }

    pub(crate) fn flags_live(&self, index: usize, pc: u64) -> bool {
        let (first, last, answer) = self.known.get();
        if (first..=last).contains(&index) {
            return answer;
        }
        let is_neutral = |it: &&Instruction| it.flow_control() == FlowControl::Next && !touches_flags(it);
        let neutral = &self.trace[index..][..self.trace[index..].iter().take_while(is_neutral).count()];
        let (last, pc) = (index + neutral.len(), neutral.last().map_or(pc, Instruction::next_ip));
        let answer = self.reads(&self.trace[last..], pc, ARITHMETIC, &mut { BUDGET }, &|| self.passes_flags(index));
        self.known.set((index, last, answer));
        answer
    }

    /// The ABI lets calls and returns spoil the flags, but hand-written code does pass them. It shows by computing
    /// flags that nothing has read yet.
    fn passes_flags(&self, index: usize) -> bool {
        use Mnemonic::*;
        let touches = |instruction: &&Instruction| touches_flags(instruction) || instruction.mnemonic() == Call;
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
        let (mut known, mut decoded) = (known.iter(), Instruction::default());
        loop {
            let Some(instruction) = known.next().or_else(|| self.decode(pc, budget, &mut decoded)) else { return true };
            if instruction.rflags_read() & flags != 0 {
                return true;
            }
            flags &= !overwritten(instruction);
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

    fn decode<'b>(&self, pc: u64, budget: &mut u32, place: &'b mut Instruction) -> Option<&'b Instruction> {
        *budget = budget.checked_sub(1)?;
        self.region.decode_into(pc, place).map(|()| &*place)
    }
}
