//! Choosing the checks for each instruction of a trace.

use alloc::vec::Vec;

use heapwarden_translator::asm::{Mem, RDI, RSI, general};
use heapwarden_translator::iced_x86::{
    Instruction, InstructionInfo, InstructionInfoFactory, Mnemonic, OpAccess, Register,
};
use heapwarden_translator::{Context, Emitter, Exit, Instrumenter, Step};

use crate::action::{Access, Action};
use crate::checker::Checker;
use crate::emit::{self, Site};
use crate::entries::Entry;
use crate::event::{Event, HANDLED, WARY};
use crate::shadow::{PARKED, VACANT};
use crate::taint::{Places, Usage};
use crate::vacate;

pub struct Checks {
    info: InstructionInfoFactory,
    trace: Trace,
}

struct Trace {
    checker: &'static Checker,
    /// That of the next instruction.
    context: Context,
    in_loader: bool,
    wide: bool,
    follows_values: bool,
    /// Operands whose shadow is known to be zero.
    clean: Vec<(Mem, u32)>,
    /// Exits of the current instruction, which all resume after its checks.
    exits: [Option<&'static Exit>; 3],
}

impl Checks {
    pub fn new(checker: &'static Checker, context: Context, in_loader: bool) -> Self {
        let (wide, follows_values) = (checker.shadow.is_wide(), checker.settings.follows_values());
        let trace = Trace { checker, context, in_loader, wide, follows_values, clean: Vec::new(), exits: [None; 3] };
        Self { info: InstructionInfoFactory::new(), trace }
    }
}

impl Instrumenter for Checks {
    fn before(&mut self, out: &mut Emitter, step: &Step) {
        let (trace, info) = (&mut self.trace, self.info.info(step.instruction));
        if trace.context & HANDLED == 0 {
            trace.instrument(out, step, info);
            trace.exits.iter_mut().filter_map(Option::take).for_each(|exit| out.resume_here(exit));
        }
        trace.context &= WARY;
        if trace.follows_values {
            vacate::mark_frame(out, step, &mut trace.checker.red_zone_users.lock(), trace.wide);
        }
        trace.forget_changed(step.instruction, info);
    }

    fn join(&mut self) {
        self.trace.clean.clear();
    }

    fn has_context(&self) -> bool {
        self.trace.context != 0
    }

    fn context(&mut self) -> Context {
        self.trace.context
    }
}

fn call_host(out: &mut Emitter, step: &Step, context: Context, event: Event) {
    let exit = out.new_exit(step.instruction.ip(), context, event.encode());
    out.jump_to_exit(None, exit);
    out.resume_here(exit);
}

const STEP: Event = Event::Step { memory_check: false, flags_live: true };

/// Sends a return to the host if registers wait for it. Losing them is better than saving the flags.
fn check_parked(out: &mut Emitter, step: &Step, wide: bool) {
    if !step.flags_live() {
        let exit = out.new_exit(step.instruction.ip(), 0, STEP.encode());
        Site { flags_live: false, ..Site::on_stack(0, 8, wide) }.check_state(out, PARKED, true, exit);
        out.resume_here(exit);
    }
}

impl Trace {
    fn exit(&mut self, out: &mut Emitter, step: &Step, event: Event) -> &'static Exit {
        let exit = out.new_exit(step.instruction.ip(), self.context, event.encode());
        *self.exits.iter_mut().find(|slot| slot.is_none()).expect("room for each check") = Some(exit);
        exit
    }

    fn always(&mut self, out: &mut Emitter, step: &Step) {
        call_host(out, step, self.context, STEP);
        self.clean.clear();
    }

    fn check(&mut self, out: &mut Emitter, step: &Step, mem: Mem, fixed: Option<u64>, size: u32) {
        let flags_live = step.flags_live();
        let exit = self.exit(out, step, Event::Step { memory_check: true, flags_live });
        Site { mem, fixed, size, flags_live, wide: self.wide }.check(out, exit);
    }

    fn instrument(&mut self, out: &mut Emitter, step: &Step, info: &InstructionInfo) {
        let (instruction, wary) = (step.instruction, self.context == WARY);
        if self.follows_values && step.previous().is_some_and(vacate::switches_stack) {
            let exit = out.new_exit(instruction.ip(), self.context, Event::NewStack.encode());
            Site { flags_live: step.flags_live(), ..Site::on_stack(-8, 8, self.wide) }
                .check_state(out, VACANT, false, exit);
            out.resume_here(exit);
        }
        let action = Action::of(instruction, info, self.in_loader);
        match (action, instruction.mnemonic()) {
            (_, Mnemonic::Jmp) if self.in_loader && instruction.op0_register() == Register::R11 => {
                return call_host(out, step, self.context, Event::Bound);
            }
            (Action::Large(_) | Action::Irregular | Action::Request | Action::Fill { repeated: true, .. }, _) => {
                return self.always(out, step);
            }
            (Action::Syscall | Action::Binding, _) | (_, Mnemonic::Call | Mnemonic::Ret) if wary => {
                return self.always(out, step);
            }
            (_, Mnemonic::Ret) if self.follows_values => return check_parked(out, step, self.wide),
            _ => {}
        }
        if wary {
            let (usage, exit) = (Usage::of(instruction, info), self.exit(out, step, STEP));
            emit::test_filter(
                out,
                (usage.read | usage.written).filter() | Places::EVERY_INSTRUCTION,
                step.flags_live(),
                exit,
            );
        }
        match action {
            Action::Plain(Some(access)) => self.access(out, step, access),
            Action::Masked(Access { operand, fixed }) => {
                self.check(out, step, operand.mem, fixed, operand.size.min(64))
            }
            Action::Fill { copies, element, .. } => {
                for &register in &[RDI, RSI][..=copies.into()] {
                    self.check(out, step, Mem::at(register, 0), None, element.into());
                }
            }
            _ => {}
        }
        if self.follows_values && instruction.stack_pointer_increment() < 0 {
            Site::on_stack(-8, 8, self.wide).define(out);
        }
    }

    fn access(&mut self, out: &mut Emitter, step: &Step, access: Access) {
        let (mut mem, size) = (access.operand.mem, access.operand.size);
        mem.displacement = access.fixed.map_or(mem.displacement, |address| address as i32);
        let covers = |&(known, length): &(Mem, u32)| {
            let offset = i64::from(mem.displacement) - i64::from(known.displacement);
            Mem { displacement: mem.displacement, ..known } == mem
                && offset >= 0
                && offset + i64::from(size) <= length.into()
        };
        if !self.follows_values && !access.may_be_in_heap() || self.clean.iter().any(covers) {
            return;
        }
        if access.is_on_stack() && !access.operand.reads {
            Site { mem, ..Site::on_stack(0, size, self.wide) }.define(out);
        } else {
            self.check(out, step, mem, access.fixed, size);
        }
        if self.context == 0 {
            self.clean.push((mem, size));
        }
    }

    fn forget_changed(&mut self, instruction: &Instruction, info: &InstructionInfo) {
        if self.clean.is_empty() {
            return;
        }
        // Another thread may free a block once it has been told to.
        if instruction.has_lock_prefix() || matches!(instruction.mnemonic(), Mnemonic::Xchg | Mnemonic::Pause) {
            return self.clean.clear();
        }
        let written =
            info.used_registers().iter().filter(|used| !matches!(used.access(), OpAccess::Read | OpAccess::CondRead));
        for register in written.filter_map(|used| general(used.register())) {
            self.clean.retain(|(mem, _)| !mem.uses(register));
        }
    }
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
            Some(Entry { result: 1.., .. }) => call_host(out, step, self.context, Event::Entry),
            Some(Entry { arguments, .. }) if self.context == WARY => {
                let exit = out.new_exit(step.instruction.ip(), WARY, Event::Entry.encode());
                emit::test_filter(out, arguments.iter().fold(0, |bits, register| bits | 1 << register), false, exit);
                out.resume_here(exit);
            }
            _ => {}
        }
        if self.context == WARY {
            self.context = 0;
        }
        if step.instruction.mnemonic() == Mnemonic::Ret {
            if self.context & HANDLED == 0 {
                check_parked(out, step, self.wide);
            }
            vacate::fill(out, Site::on_stack(0, 8, self.wide));
        }
        self.context &= WARY;
    }

    fn context(&mut self) -> Context {
        self.context
    }
}
