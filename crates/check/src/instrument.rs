//! Choosing the checks for each instruction of a trace.

use alloc::vec::Vec;

use heapwarden_translator::asm::{Mem, RBP, RDI, RSI, RSP, general};
use heapwarden_translator::iced_x86::{
    Code, Instruction, InstructionInfo, InstructionInfoFactory, Mnemonic, OpAccess, Register,
};
use heapwarden_translator::{Context, Emitter, Instrumenter, Step};

use crate::checker::Checker;
use crate::emit::Site;
use crate::exits::{Event, Purpose};
use crate::operand::{self, Operand};
use crate::requests;
use crate::taint::{self, Effect, Place, State};

pub struct Checks {
    info: InstructionInfoFactory,
    trace: Trace,
}

struct Trace {
    checker: &'static Checker,
    state: State,
    /// The dynamic loader has string functions of its own, which read past the end and cannot be replaced, so
    /// its loads are not checked.
    in_loader: bool,
    /// Operands whose shadow is known to be zero.
    clean: Vec<(Mem, u32)>,
    switched_stack: bool,
}

impl Checks {
    pub fn new(checker: &'static Checker, context: Context, in_loader: bool) -> Self {
        let state = checker.contexts.lock().state(context);
        let trace = Trace { checker, state, in_loader, clean: Vec::new(), switched_stack: false };
        Self { info: InstructionInfoFactory::new(), trace }
    }
}

impl Instrumenter for Checks {
    fn before(&mut self, out: &mut Emitter, step: &Step) {
        self.trace.instrument(out, step, self.info.info(step.instruction));
    }

    fn join(&mut self) {
        self.trace.clean.clear();
    }

    fn has_context(&self) -> bool {
        !self.trace.state.is_empty()
    }

    fn context(&mut self) -> Context {
        self.trace.number(&self.trace.state)
    }
}

fn call_host(out: &mut Emitter, pc: u64, context: Context, event: Event) {
    let exit = out.new_exit(pc, context, event.encode());
    out.jump_to_exit(None, exit);
    out.resume_here(exit);
}

impl Trace {
    fn number(&self, state: &State) -> Context {
        if state.is_empty() { 0 } else { self.checker.contexts.lock().number(state) }
    }

    fn check(&self, out: &mut Emitter, step: &Step, mem: Mem, size: u32, purpose: Purpose, context: Context) {
        let site = Site { mem, size, flags_live: step.flags_live(), wide: self.checker.shadow.is_wide() };
        let exit = out.new_exit(step.instruction.ip(), context, Event::access(purpose, site).encode());
        site.check(out, exit);
    }

    fn instrument(&mut self, out: &mut Emitter, step: &Step, info: &InstructionInfo) {
        let (instruction, pc) = (step.instruction, step.instruction.ip());
        if core::mem::replace(&mut self.switched_stack, switches_stack(instruction)) {
            self.check(out, step, Mem::at(RSP, -8), 8, Purpose::Stack, 0);
        }
        if self.in_loader {
            self.carry_across_binding(out, instruction);
        }
        let operand = Operand::of(instruction, info).filter(Operand::may_be_in_heap);
        let checked_already = self.state.find(Place::Loaded).is_some();
        if let Some(operand) = operand.filter(|operand| operand.reads && !checked_already) {
            match (operand.masked || operand.size > 64, !self.in_loader) {
                (true, _) => self.check(out, step, operand.mem, operand.size.min(64), Purpose::Irregular, 0),
                (false, true) => self.check_once(out, step, operand, Purpose::Load),
                (false, false) => {}
            }
        }
        let effect =
            if self.state.is_empty() { Effect::default() } else { self.follow_taint(out, step, info, operand) };
        if effect.needs_values {
            return;
        }
        match operand.filter(|operand| operand.writes) {
            Some(operand) if operand.masked => self.check(out, step, operand.mem, operand.size, Purpose::Irregular, 0),
            Some(operand) if operand.size > 64 => call_host(out, pc, 0, Event::SavedState),
            Some(operand) if effect.stored != 0 && self.checker.settings.copies_carry_taint() => {
                let site = Site {
                    mem: operand.mem,
                    size: operand.size,
                    flags_live: step.flags_live(),
                    wide: self.checker.shadow.is_wide(),
                };
                let exit = out.new_exit(pc, 0, Event::access(Purpose::TaintedStore, site).encode());
                site.store_tainted(out, exit, effect.stored);
                self.clean.clear();
            }
            Some(operand) => self.check_once(out, step, operand, Purpose::Store),
            None if operand::is_irregular(instruction) => self.irregular(out, step),
            None if instruction.code() == Code::Xchg_rm64_r64 && requests::ends_at(instruction) => {
                call_host(out, pc, 0, Event::Request);
                self.clean.clear();
                self.state = State::default();
            }
            None => {}
        }
        self.forget_changed(instruction, info);
    }

    fn follow_taint(
        &mut self,
        out: &mut Emitter,
        step: &Step,
        info: &InstructionInfo,
        operand: Option<Operand>,
    ) -> Effect {
        let (pc, before) = (step.instruction.ip(), self.state);
        if step.instruction.code() == Code::Syscall {
            call_host(out, pc, self.number(&before), Event::SyscallArguments);
        }
        // A store to the heap cannot change a tainted slot. Any other may, and goes on without them.
        let in_heap = operand.filter(|operand| {
            operand.writes
                && operand.mem.base != Some(RBP)
                && before.has_slots()
                && self.checker.settings.copies_carry_taint()
        });
        if let Some(Operand { mem, size, .. }) = in_heap {
            let (site, otherwise) = (
                Site { mem, size, flags_live: step.flags_live(), wide: self.checker.shadow.is_wide() },
                self.number(&before.without_slots()),
            );
            site.expect_in_heap(out, true, pc, otherwise);
            if before.iter().any(|(place, _)| matches!(place, Place::Stack(RBP, _))) {
                Site { mem: Mem::at(RBP, 0), ..site }.expect_in_heap(out, false, pc, otherwise);
            }
        }
        let effect =
            taint::advance(&mut self.state, step.instruction, info, in_heap.is_some(), &|| step.flags_live_after());
        if effect.needs_values {
            call_host(out, pc, self.number(&before), Event::Comparison);
            self.state = State::default();
        }
        if let Some((used_for, taint)) = effect.misuse {
            call_host(out, pc, 0, Event::Misuse { used_for, origin: taint.origin, outside: taint.outside });
        }
        effect
    }

    fn check_once(&mut self, out: &mut Emitter, step: &Step, operand: Operand, purpose: Purpose) {
        let Operand { mem, size, .. } = operand;
        let covers = |&(known, length): &(Mem, u32)| {
            let offset = i64::from(mem.displacement) - i64::from(known.displacement);
            (known.base, known.index) == (mem.base, mem.index)
                && offset >= 0
                && offset + i64::from(size) <= length.into()
        };
        if !self.clean.iter().any(covers) {
            self.check(
                out,
                step,
                mem,
                size,
                purpose,
                if purpose == Purpose::Load { self.number(&self.state) } else { 0 },
            );
            self.clean.push((mem, size));
        }
    }

    /// Recognises the two ends of the loader's trampoline for lazy binding.
    fn carry_across_binding(&mut self, out: &mut Emitter, instruction: &Instruction) {
        match (instruction.mnemonic(), instruction.op0_register(), instruction.op1_register()) {
            (Mnemonic::Mov, Register::RBX, Register::RSP) if !self.state.is_empty() => {
                self.state.retain(|place, _| matches!(place, Place::General(1 | 2 | 6..=9) | Place::Vector(_)));
                call_host(out, instruction.ip(), self.number(&self.state), Event::Binding { done: false });
                self.state = State::default();
            }
            (Mnemonic::Jmp, Register::R11, _) => call_host(out, instruction.ip(), 0, Event::Binding { done: true }),
            _ => {}
        }
    }

    fn irregular(&mut self, out: &mut Emitter, step: &Step) {
        use Mnemonic::*;
        let instruction = step.instruction;
        if instruction.is_string_instruction() && !instruction.has_rep_prefix() && !instruction.has_repne_prefix() {
            for register in [RSI, RDI] {
                self.check(
                    out,
                    step,
                    Mem::at(register, 0),
                    instruction.memory_size().size() as u32,
                    Purpose::Irregular,
                    0,
                );
            }
        } else {
            let (copies, element) = (
                matches!(instruction.mnemonic(), Movsb | Movsw | Movsd | Movsq),
                instruction.memory_size().size() as u8,
            );
            let plain = copies || matches!(instruction.mnemonic(), Stosb | Stosw | Stosd | Stosq);
            call_host(
                out,
                instruction.ip(),
                0,
                if plain { Event::Repeat { copies, element } } else { Event::Irregular },
            );
        }
        self.clean.clear();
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

/// Whether `rsp` may end up in another stack, such as a coroutine's in the heap.
fn switches_stack(instruction: &Instruction) -> bool {
    let restores_frame =
        general(instruction.op1_register()) == Some(RBP) || general(instruction.memory_base()) == Some(RBP);
    match instruction.mnemonic() {
        Mnemonic::Mov | Mnemonic::Pop => {
            instruction.op0_register() == Register::RSP && general(instruction.op1_register()) != Some(RBP)
        }
        Mnemonic::Lea => {
            instruction.op0_register() == Register::RSP && !restores_frame && instruction.memory_base() != Register::RSP
        }
        Mnemonic::Xchg => [instruction.op0_register(), instruction.op1_register()].contains(&Register::RSP),
        _ => false,
    }
}
