//! What the translation of our own code needs.

use heapwarden_translator::iced_x86::{Code, Instruction, Mnemonic, Register};
use heapwarden_translator::{Context, Emitter, Instrumenter, Step};

use crate::emit::{self, Site};
use crate::entries::Entry;
use crate::event::{Event, HANDLED, WARY};
use crate::fill;
use crate::instrument::{call_host, check_parked, leave_if_parked, notice_new_stack};
use crate::taint::Places;

/// Whether an indirect jump after this instruction is a tail call of ours, which passes no flags.
fn ends_stub(previous: &Instruction) -> bool {
    previous.mnemonic() == Mnemonic::Pop || [previous.op0_register(), previous.memory_base()].contains(&Register::RSP)
}

/// Our own code is not checked. Its arguments are, and it hands back the registers that its caller has set aside.
pub struct OwnCode {
    pub context: Context,
    pub wide: bool,
    /// The function that the trace starts.
    pub entry: Option<Entry>,
}

impl Instrumenter for OwnCode {
    fn before(&mut self, out: &mut Emitter, step: &Step) {
        match self.entry.take().filter(|_| self.context & HANDLED == 0) {
            Some(entry) if entry.touches_memory() => call_host(out, step, self.context, Event::Entry),
            Some(Entry { arguments, call: None, .. }) if self.context == WARY => {
                let exit = out.new_exit(step.instruction.ip(), WARY, Event::Entry.encode());
                emit::test_filter(out, arguments.iter().fold(0, |bits, register| bits | 1 << register), false, exit);
                out.resume_here(exit);
            }
            // It may only pass the call on to the C library.
            _ if self.context == WARY => {
                let exit = out.new_exit(step.instruction.ip(), WARY, Event::Entry.encode());
                emit::test_filter(out, (Places::ARGUMENTS & !Places::VECTORS).filter(), false, exit);
                out.resume_here(exit);
            }
            _ => {}
        }
        if self.context == WARY {
            self.context = 0;
        }
        notice_new_stack(out, step, 0, self.wide);
        if self.context & HANDLED == 0
            && step.instruction.code() == Code::Jmp_rm64
            && step.previous().is_some_and(ends_stub)
        {
            leave_if_parked(out, step, 0, Event::Bound);
        }
        if step.instruction.mnemonic() == Mnemonic::Ret {
            if self.context & HANDLED == 0 {
                check_parked(out, step, 0);
            }
            fill::vacate(out, Site::on_stack(0, 8, self.wide));
        }
        self.context &= WARY;
    }

    fn context(&mut self) -> Context {
        self.context
    }
}
