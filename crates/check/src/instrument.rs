//! Choosing the checks for each instruction of a trace.

use alloc::vec::Vec;

use heapwarden_sys::lock::Guard;
use heapwarden_translator::asm::{Condition, Mem, RDI, RSI, RSP, Reg, general};
use heapwarden_translator::iced_x86::{
    Instruction, InstructionInfo, InstructionInfoFactory, Mnemonic, OpKind, Register,
};
use heapwarden_translator::{Context, Emitter, Exit, Instrumenter, Step};

use crate::action::{Access, Action};
use crate::checker::Checker;
use crate::emit::{self, Site};
use crate::event::{Event, HANDLED, WARY, after_one_instruction};
use crate::shadow::VACANT;
use crate::taint::{Places, Usage, is_write};
use crate::vacate::{self, Marker};
use crate::words::Word;
use crate::workshop::{Clean, Workshop};

pub struct Checks {
    workshop: Guard<'static, Workshop>,
    trace: Trace,
}

struct Trace {
    /// That of the next instruction.
    context: Context,
    in_loader: bool,
    /// The loader is saving registers in a frame that it alone reads, and that ends without being marked.
    saves_for_binding: bool,
    wide: bool,
    follows_values: bool,
    marker: Marker,
    clean: Vec<Clean>,
    /// Exits of the current instruction, which all resume after its checks.
    exits: [Option<&'static Exit>; 3],
}

impl Checks {
    pub fn new(checker: &'static Checker, context: Context, in_loader: bool) -> Self {
        let (wide, follows_values) = (checker.shadow.is_wide(), checker.settings.follows_values());
        let mut workshop = checker.workshop.lock();
        let trace = Trace {
            context,
            in_loader,
            wide,
            follows_values,
            saves_for_binding: false,
            marker: Marker::new(wide),
            clean: core::mem::take(&mut workshop.clean),
            exits: [None; 3],
        };
        Self { workshop, trace }
    }
}

impl Drop for Checks {
    fn drop(&mut self) {
        self.trace.clean.clear();
        self.workshop.clean = core::mem::take(&mut self.trace.clean);
    }
}

/// The register that the instruction writes, if it is one of the common ones that touch nothing else but the flags.
fn only_result(instruction: &Instruction) -> Option<Register> {
    use Mnemonic::*;
    let has_no_memory = instruction.op0_kind() == OpKind::Register && instruction.op1_kind() != OpKind::Memory;
    match instruction.mnemonic() {
        Cmp | Test if has_no_memory => Some(Register::None),
        Mov | Movzx | Movsxd | Add | Sub | And | Or | Xor | Shl | Shr | Sar if has_no_memory => {
            Some(instruction.op0_register())
        }
        Lea => Some(instruction.op0_register()),
        _ => instruction.is_jcc_short_or_near().then_some(Register::None),
    }
}

impl Instrumenter for Checks {
    fn before(&mut self, out: &mut Emitter, step: &Step) {
        let (trace, Workshop { info, red_zone_users, .. }) = (&mut self.trace, &mut *self.workshop);
        let is_quiet = trace.context == 0 && !trace.in_loader;
        if let Some(result) = only_result(step.instruction).filter(|_| is_quiet) {
            if trace.follows_values {
                notice_new_stack(out, step, 0, trace.wide);
            }
            general(result).inspect(|&register| trace.forget_register(register));
        } else {
            let info = info.get_or_insert_with(InstructionInfoFactory::new).info(step.instruction);
            if trace.context & HANDLED == 0 {
                trace.instrument(out, step, info);
                trace.exits.iter_mut().filter_map(Option::take).for_each(|exit| out.resume_here(exit));
            }
            trace.context = after_one_instruction(trace.context);
            trace.forget_changed(step.instruction, info);
        }
        if trace.follows_values {
            trace.marker.mark(out, step, red_zone_users);
        }
    }

    fn join(&mut self) {
        self.trace.clean.clear();
        self.trace.marker = Marker::new(self.trace.wide);
    }

    fn has_context(&self) -> bool {
        self.trace.context != 0
    }

    fn context(&mut self) -> Context {
        self.trace.context
    }
}

pub fn call_host(out: &mut Emitter, step: &Step, context: Context, event: Event) {
    let exit = out.new_exit(step.instruction.ip(), context, event.encode());
    out.jump_to_exit(None, exit);
    out.resume_here(exit);
}

const STEP: Event = Event::Step { memory_check: false, flags_live: true, is_relied_on: false };

/// Sends a return to the host if registers wait for it. Losing them is better than saving the flags.
pub fn check_parked(out: &mut Emitter, step: &Step, context: Context) {
    if !step.flags_live() {
        leave_if_parked(out, step, context, STEP);
    }
}

pub fn leave_if_parked(out: &mut Emitter, step: &Step, context: Context, event: Event) {
    let exit = out.new_exit(step.instruction.ip(), context, event.encode());
    out.op(8, &[0x3b], RSP, Word::ParkedAt.operand()); // cmp
    out.jump_to_exit(Some(Condition::NOT_BELOW), exit);
    out.resume_here(exit);
}

/// A stack needs a shadow of its own before anything is marked on it.
pub fn notice_new_stack(out: &mut Emitter, step: &Step, context: Context, wide: bool) {
    if step.previous().is_some_and(vacate::switches_stack) {
        let exit = out.new_exit(step.instruction.ip(), context, Event::NewStack.encode());
        Site { flags_live: step.flags_live(), ..Site::on_stack(-8, 8, wide) }.expect(out, VACANT, exit);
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
        let event = Event::Step { memory_check: false, flags_live: step.flags_live(), is_relied_on: false };
        call_host(out, step, self.context, event);
        self.clean.clear();
    }

    fn check(&mut self, out: &mut Emitter, step: &Step, mem: Mem, fixed: Option<u64>, size: u32) -> &'static Exit {
        let flags_live = step.flags_live();
        let exit = self.exit(out, step, Event::Step { memory_check: true, flags_live, is_relied_on: false });
        Site { mem, fixed, size, flags_live, wide: self.wide }.check(out, exit);
        exit
    }

    fn instrument(&mut self, out: &mut Emitter, step: &Step, info: &InstructionInfo) {
        let (instruction, wary) = (step.instruction, self.context == WARY);
        if self.follows_values {
            notice_new_stack(out, step, self.context, self.wide);
        }
        let action = Action::of(instruction, info, self.in_loader);
        self.saves_for_binding = match action {
            Action::Binding => step.following().next().is_some_and(|next| next.mnemonic() == Mnemonic::And),
            _ => self.saves_for_binding && instruction.mnemonic() != Mnemonic::Call,
        };
        match (action, instruction.mnemonic()) {
            (Action::Plain(Some(access)), _) if self.saves_for_binding && access.is_on_stack() => return,
            (_, Mnemonic::Jmp) if self.in_loader && instruction.op0_register() == Register::R11 => {
                return call_host(out, step, self.context, Event::Bound);
            }
            (Action::Large(_) | Action::Irregular | Action::Request | Action::Fill { repeated: true, .. }, _) => {
                return self.always(out, step);
            }
            (Action::Syscall | Action::Binding, _) if wary => return self.always(out, step),
            _ => {}
        }
        if wary {
            let (usage, exit) = (Usage::of(instruction, info), self.exit(out, step, STEP));
            // What a call or a return does not pass on is set aside or dropped.
            let places = match instruction.mnemonic() {
                Mnemonic::Call => usage.read | !Places::ARGUMENTS,
                Mnemonic::Ret => !(Places::RESULTS | Places::CALLEE_SAVED),
                _ => usage.read | usage.written,
            };
            emit::test_filter(out, places.filter() | Places::EVERY_INSTRUCTION, step.flags_live(), exit);
        }
        if self.follows_values && instruction.mnemonic() == Mnemonic::Ret {
            check_parked(out, step, self.context);
        }
        match action {
            Action::Plain(Some(access)) => self.access(out, step, access),
            Action::Masked(Access { operand, fixed }) => {
                self.check(out, step, operand.mem, fixed, operand.size.min(64));
            }
            Action::Fill { copies, element, .. } => {
                for &register in &[RDI, RSI][..=copies.into()] {
                    self.check(out, step, Mem::at(register, 0), None, element.into());
                }
            }
            _ => {}
        }
        if self.follows_values && instruction.stack_pointer_increment() < 0 {
            // The host may leave the trace at a push of memory, and a wary one at any.
            self.marker.define_pushed(out, step, self.context == 0 && matches!(action, Action::Plain(None)));
        }
    }

    fn access(&mut self, out: &mut Emitter, step: &Step, access: Access) {
        let (mut mem, size) = (access.operand.mem, access.operand.size);
        mem.displacement = access.fixed.map_or(mem.displacement, |address| address as i32);
        if !self.follows_values && !access.may_be_in_heap() {
            return;
        }
        if let Some(clean) = self.clean.iter().find(|clean| clean.covers(mem, size)) {
            return clean.rely_on();
        }
        let exit = if access.is_on_stack() && !access.operand.reads {
            Site { mem, ..Site::on_stack(0, size, self.wide) }.define(out);
            None
        } else {
            Some(self.check(out, step, mem, access.fixed, size))
        };
        if self.context == 0 {
            self.clean.push(Clean { mem, size, exit });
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
        let written = info.used_registers().iter().filter(|used| is_write(used.access()));
        written.filter_map(|used| general(used.register())).for_each(|register| self.forget_register(register));
    }

    fn forget_register(&mut self, register: Reg) {
        self.clean.retain(|clean| !clean.mem.uses(register));
    }
}
