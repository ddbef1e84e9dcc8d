//! What the host does when translated code finds something that is not plainly fine.

use heapwarden_translator::asm::{RAX, RCX, RDI, RSI, RSP};
use heapwarden_translator::guest::peek;
use heapwarden_translator::iced_x86::{FlowControl, Mnemonic};
use heapwarden_translator::{Exit, Next, Registers};

use crate::action::{Access, Action};
use crate::blame::Blame;
use crate::checker::Checker;
use crate::event::{HANDLED, WARY};
use crate::operand;
use crate::origins::Origin;
use crate::plan::Plan;
use crate::shadow::PARKED;
use crate::syscalls;
use crate::taint::{self, Loaded, Operands, Places, State};
use crate::words::Word;

/// The loader's saved `rbx`, and the two words that the procedure linkage table pushed.
const PUSHED_FOR_BINDING: u64 = 24;

/// An instruction that is about to run.
pub struct Stop<'a> {
    pub checker: &'a Checker,
    pub exit: &'static Exit,
    pub plan: &'static Plan,
    pub registers: &'a mut Registers,
    pub state: &'a mut State,
    pub blame: Blame,
}

/// Names the arguments of the call whose return address is at `slot`.
fn arguments_key(slot: u64) -> [u64; 2] {
    [slot + 1, peek(slot).unwrap_or(0)]
}

/// The loader's loads are not followed, so the arguments of the call that it binds were set aside meanwhile.
pub fn bound(state: &mut State, registers: &Registers) -> Next {
    state.unpark(arguments_key(registers.general[RSP as usize]), registers);
    Word::Filter.set(state.filter().into());
    Next::Retry(if state.is_clean() { HANDLED } else { WARY | HANDLED })
}

impl Stop<'_> {
    #[inline(always)]
    pub fn handle(mut self) -> Next {
        let (plan, mut settled) = (self.plan, true);
        self.state.arrive(self.exit.pc, plan.instruction.mnemonic() == Mnemonic::Ret);
        if let Some(place) = (self.state.tainted & plan.usage.addressing).iter().next() {
            self.misuse(self.state.origin(place), "address");
        }
        match plan.action {
            Action::Plain(access) => settled = self.plain(access),
            action => {
                self.unusual(action);
                self.state.keep_only(!plan.usage.written);
            }
        }
        self.state.keep_only(plan.live_after);
        Word::Filter.set(self.state.filter().into());
        match if self.state.is_clean() { 0 } else { WARY } {
            // An ordinary trace skips later checks of the same bytes.
            context if context == self.exit.context && (settled || context == WARY) => Next::Resume,
            context => plan.go_on_in(context),
        }
    }

    fn misuse(&mut self, origin: Origin, detail: &'static str) {
        self.checker.report_use(origin, &Blame { detail, ..self.blame });
        self.state.forget_origin(origin);
    }

    /// Returns whether the operand's shadow is zero afterwards.
    #[inline(always)]
    fn plain(&mut self, access: Option<Access>) -> bool {
        let (checker, plan, mut loaded) = (self.checker, self.plan, Loaded::default());
        let (instruction, mut settled, mut writes) = (&plan.instruction, true, false);
        if let Some(access) = &access {
            loaded.address = access.address(&self.registers.general);
            (settled, writes) = (!access.operand.reads, access.operand.writes);
            if access.operand.reads {
                let loaded = checker.load(access, &mut loaded, &self.blame);
                (settled, writes) = (loaded.is_clear, writes && !loaded.is_reported);
            }
        }
        let mut operands = Operands::new(instruction, self.registers, self.state, &loaded);
        let decides = match instruction.flow_control() {
            FlowControl::ConditionalBranch => operands.conditions(taint::tested_by(instruction)),
            FlowControl::IndirectBranch | FlowControl::IndirectCall => operands.bits(0) != 0,
            _ => {
                // A register that is written in part keeps the rest of its taint.
                let kept = plan.usage.read | plan.usage.written & !plan.usage.replaced;
                if (operands.state.tainted & kept).any() || loaded.origin != Origin::UNKNOWN {
                    plan.rule.apply(&mut operands);
                }
                false
            }
        };
        let Operands { origin, stored, set, .. } = operands;
        self.state.keep_only(!plan.usage.written | set);
        if decides {
            self.decide(origin);
        }
        if let Some(access) = access.filter(|_| writes) {
            if plan.memory_check && !access.operand.reads {
                checker.add_stub(self.exit, plan, &access, loaded.address);
            }
            checker.store(loaded.address, access.operand.size, &stored, origin, &self.blame);
        }
        match instruction.mnemonic() {
            Mnemonic::Call | Mnemonic::Ret => self.call_or_return(),
            _ if instruction.is_stack_instruction() && instruction.stack_pointer_increment() < 0 => {
                checker.store(self.blame.sp - 8, 8, &stored, origin, &self.blame)
            }
            _ => {}
        }
        settled && !taint::any(&stored)
    }

    #[cold]
    fn decide(&mut self, origin: Origin) {
        let (checker, pc) = (self.checker, self.exit.pc);
        if checker.is_collectors_use(origin, pc) {
            return self.state.forget_origin(origin);
        }
        match taint::chosen_by(&self.plan.instruction, self.registers, origin) {
            // A later test of the same value is part of the choice that is under way.
            Some(choice) => _ = self.state.choice.get_or_insert(choice),
            None if self.plan.instruction.is_jcc_short_or_near() && checker.is_speculation(origin, pc) => {}
            None => self.misuse(origin, "branch"),
        }
    }

    fn call_or_return(&mut self) {
        let (shadow, sp, instruction) = (&self.checker.shadow, self.blame.sp, &self.plan.instruction);
        if instruction.mnemonic() == Mnemonic::Call {
            shadow.fill(sp - 8, 8, 0);
            if self.state.park([sp - 8, instruction.next_ip()], Places::CALLEE_SAVED, self.registers) {
                shadow.fill(sp - 8, 1, PARKED);
            }
        } else if shadow.of(sp, 1).is_some_and(|slot| slot.get(0) == PARKED) {
            self.state.unpark([sp, peek(sp).unwrap_or(0)], self.registers);
        }
    }

    #[inline(never)]
    fn unusual(&mut self, action: Action) {
        let (checker, instruction, blame) = (self.checker, &self.plan.instruction, &{ self.blame });
        let general = &self.registers.general;
        match action {
            Action::Plain(_) => {}
            Action::Fill { copies, element, repeated } => {
                let [to, from, count] = [RDI, RSI, RCX].map(|register| general[register as usize]);
                let length = if repeated { count.saturating_mul(element.into()) } else { element.into() };
                let is_backward = self.registers.flags & operand::DIRECTION != 0;
                let back = if is_backward { length.wrapping_sub(element.into()) } else { 0 };
                match copies {
                    true => checker.copy(to.wrapping_sub(back), from.wrapping_sub(back), length, blame),
                    false => checker.write(to.wrapping_sub(back), length, blame),
                }
                if repeated && self.state.word(RCX.into()) != 0 {
                    self.misuse(self.state.origin(RCX.into()), "branch");
                }
            }
            Action::Masked(_) | Action::Irregular => {
                let compares = instruction.rflags_written() != 0;
                operand::for_each_range(instruction, self.registers, &mut |range| match range.write {
                    true => checker.write(range.address, range.length, blame),
                    false if compares => checker.read(range.address, range.length, blame),
                    false => checker.reach(range.address, range.length, false, blame),
                });
            }
            Action::Large(access) => match instruction.memory_size().size() {
                0 => checker
                    .shadow
                    .define(access.address(general), operand::saved_state_size(instruction, general[RAX as usize])),
                size => checker.write(access.address(general), size as u64, blame),
            },
            Action::Syscall => {
                let (detail, count) = syscalls::signature(general[RAX as usize] as i64);
                let count = count + syscalls::optional_arguments(general);
                // The upper half of an `int` is nobody's business.
                let mut places = [0, 7, 6, 2, 10, 8, 9].into_iter().take(1 + count);
                if let Some(place) = places.find(|&place| self.state.word(place) as u32 != 0) {
                    self.misuse(self.state.origin(place), detail);
                }
            }
            Action::Request => {
                checker.serve_request(self.registers, blame);
                self.state.keep_only(!Places::RESULTS);
            }
            Action::Binding => {
                self.state.park(arguments_key(blame.sp + PUSHED_FOR_BINDING), Places::ARGUMENTS, self.registers);
                self.state.keep_only(Places::NONE);
            }
        }
    }
}
