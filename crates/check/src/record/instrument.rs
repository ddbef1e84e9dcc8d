//! Choosing the records for each instruction of a trace.

use heapwarden_trace::{Kind, Record};
use heapwarden_translator::asm::{GS, Mem, RBP, RSP};
use heapwarden_translator::iced_x86::{FlowControl, Instruction, InstructionInfoFactory, Mnemonic, OpAccess};
use heapwarden_translator::{Emitter, Instrumenter, Step};

use super::inline::{self, Address, IRREGULAR};
use crate::operand::{self, Operand};

pub struct Recording {
    info: InstructionInfoFactory,
    /// The dynamic loader has string functions of its own, which read past the end and cannot be replaced.
    records_loads: bool,
    /// Instructions that no record has carried yet.
    instructions: u32,
}

impl Recording {
    pub fn new(records_loads: bool) -> Self {
        Self { info: InstructionInfoFactory::new(), records_loads, instructions: 0 }
    }

    fn take_instructions(&mut self) -> u32 {
        Record::instructions_tag(core::mem::take(&mut self.instructions))
    }

    fn record(&mut self, out: &mut Emitter, step: &Step, kind: Kind, address: Address, size: u32) {
        if kind != Kind::Load || self.records_loads {
            let tag = kind as u32 + self.take_instructions();
            inline::record_access(out, step.instruction.ip(), address, size as u16, tag, step.flags_live());
        }
    }
}

impl Instrumenter for Recording {
    fn before(&mut self, out: &mut Emitter, step: &Step) {
        let instruction = step.instruction;
        self.instructions += 1;
        let info = self.info.info(instruction);
        let explicit = Operand::of(instruction, info).filter(|operand| operand.mem.segment != GS);
        let global = info.used_memory().iter().find(|used| {
            instruction.is_ip_rel_memory_operand() && used.displacement() == instruction.ip_rel_memory_address()
        });
        if explicit.is_some_and(|operand| operand.masked) || operand::is_irregular(instruction) {
            let exit = out.new_exit(instruction.ip(), 0, IRREGULAR);
            out.jump_to_exit(None, exit);
            out.resume_here(exit);
        } else if let Some(Operand { mem, size, reads, writes, .. }) = explicit {
            self.record(out, step, kind(reads, writes), Address::Computed(mem), size);
        } else if let Some(&used) = global {
            let reads = !matches!(used.access(), OpAccess::Write | OpAccess::CondWrite);
            let writes = !matches!(used.access(), OpAccess::Read | OpAccess::CondRead);
            let size = used.memory_size().size() as u32;
            self.record(out, step, kind(reads, writes), Address::Fixed(used.displacement()), size);
        }
        if let Some((kind, mem)) = stack_access(instruction) {
            self.record(out, step, kind, Address::Computed(mem), 8);
        }
        if instruction.flow_control() != FlowControl::Next && self.instructions > 0 {
            inline::count_instructions(out, self.take_instructions());
        }
    }

    /// Those who jump here have not run the instructions above, so these go uncounted.
    fn join(&mut self) {
        self.instructions = 0;
    }
}

fn kind(reads: bool, writes: bool) -> Kind {
    match (reads, writes) {
        (true, true) => Kind::Modify,
        (false, true) => Kind::Store,
        (_, false) => Kind::Load,
    }
}

fn stack_access(instruction: &Instruction) -> Option<(Kind, Mem)> {
    Some(match instruction.mnemonic() {
        Mnemonic::Call => (Kind::Call, Mem::at(RSP, -8)),
        Mnemonic::Ret => (Kind::Return, Mem::at(RSP, 0)),
        Mnemonic::Push | Mnemonic::Pushfq => (Kind::Store, Mem::at(RSP, -8)),
        Mnemonic::Pop | Mnemonic::Popfq => (Kind::Load, Mem::at(RSP, 0)),
        Mnemonic::Leave => (Kind::Load, Mem::at(RBP, 0)),
        _ => return None,
    })
}
