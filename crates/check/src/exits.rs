//! What the host does when translated code finds something that is not plainly fine.

use alloc::boxed::Box;

use heapwarden_translator::asm::{RAX, RCX, RDI, RDX, RSI, RSP};
use heapwarden_translator::guest::peek;
use heapwarden_translator::iced_x86::{FlowControl, Mnemonic};
use heapwarden_translator::{Exit, Next, Registers, exclusive, is_obsolete};

use crate::action::{Access, Action};
use crate::blame::Blame;
use crate::checker::Checker;
use crate::event::{HANDLED, WARY, handled};
use crate::moves::Reads;
use crate::operand;
use crate::origins::Origin;
use crate::plan::Plan;
use crate::sequel::{self, Sequel, Step};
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

/// Stands for the return address of a call's arguments, which wait just below it.
const ARGUMENTS: u64 = 0;

/// Neither the loader nor our own code is followed, so a call that they pass on has its arguments set aside meanwhile.
pub fn park_arguments(state: &mut State, return_slot: u64, registers: &Registers) {
    state.park(return_slot - 1, ARGUMENTS, Places::ARGUMENTS, registers);
    state.keep_only(Places::NONE);
    Word::ParkedAt.set(state.parked_at());
}

/// The call is passed on.
pub fn bound(state: &mut State, registers: &Registers) -> Next {
    state.unpark(registers.general[RSP as usize] - 1, ARGUMENTS, registers);
    Word::ParkedAt.set(state.parked_at());
    Word::Filter.set(state.filter().into());
    Next::Retry(if state.is_clean() { HANDLED } else { WARY | HANDLED })
}

impl Stop<'_> {
    #[inline(always)]
    pub fn handle(mut self) -> Next {
        let (plan, state) = (self.plan, &mut *self.state);
        let is_plain = state.choice.is_none() && !(state.tainted & plan.usage.addressing).any();
        let moved = match &plan.plain_move {
            Some(plain) if is_plain => self.checker.follow_move::<false>(
                plain,
                state,
                &self.registers.general,
                &mut Reads::default(),
                &self.blame,
            ),
            _ => None,
        };
        let settled = moved.unwrap_or_else(|| self.follow());
        self.state.keep_only(plan.live_after);
        let sequel = plan.sequel().filter(|_| self.state.choice.is_none());
        let ahead = match sequel {
            Some(sequel) => self.follow_ahead(&sequel.steps)[0],
            None if plan.turns_hot() => self.look_for_short_cuts(),
            None => 0,
        };
        Word::Filter.set(self.state.filter().into());
        let context = if self.state.is_clean() { 0 } else { WARY };
        match sequel {
            _ if is_obsolete(self.exit) => Next::Retry(handled(context, ahead)),
            Some(sequel) if ahead == sequel.steps.len() => {
                plan.go_on_through(&sequel.translations[usize::from(context == WARY)], handled(context, ahead))
            }
            _ if ahead > 0 => Next::Retry(handled(context, ahead)),
            _ if context == self.exit.context && (settled || !plan.is_relied_on) => Next::Resume,
            // Returns are predicted to go to a call's ordinary translation.
            _ if context == 0 && plan.is_direct_call => plan.go_on_in(0),
            _ => plan.go_on_in(context | HANDLED),
        }
    }

    #[inline(always)]
    fn follow_ahead(&mut self, steps: &[Step]) -> [usize; 2] {
        let general = &self.registers.general;
        let reads = match self.plan.action {
            Action::Plain(Some(access)) if access.operand.reads => {
                Reads::of(access.address(general), access.operand.size)
            }
            _ => Reads::default(),
        };
        self.checker.follow_ahead(steps, self.state, general, reads, &self.blame)
    }

    /// Returns how many instructions after this one have been followed.
    #[cold]
    fn look_for_short_cuts(&mut self) -> usize {
        let (checker, plan) = (self.checker, self.plan);
        if self.state.choice.is_some() || !checker.settings.follows_values() || is_obsolete(self.exit) {
            return 0;
        }
        checker.add_stub_for_hot(self.exit, plan, self.registers);
        let mut steps =
            exclusive(|engine| sequel::steps_after(&plan.instruction, plan.action, &|pc| engine.decode(pc)));
        let [done, useful] = self.follow_ahead(&steps);
        exclusive(move |_| {
            steps.truncate(useful);
            steps.shrink_to_fit();
            if useful > 0 {
                plan.set_sequel(Box::leak(Box::new(Sequel { steps, translations: Default::default() })));
            }
        });
        done
    }

    /// Returns whether the operand's shadow is zero afterwards.
    #[inline(never)]
    fn follow(&mut self) -> bool {
        let plan = self.plan;
        self.state.arrive(self.exit.pc, plan.instruction.mnemonic() == Mnemonic::Ret);
        if let Some(place) = (self.state.tainted & plan.usage.addressing).iter().next() {
            self.misuse(self.state.origin(place), "address");
        }
        match plan.action {
            Action::Plain(None) if plan.is_direct_call || plan.instruction.mnemonic() == Mnemonic::Ret => {
                self.call_or_return()
            }
            Action::Plain(access) => return self.plain(access),
            action => {
                self.unusual(action);
                self.state.keep_only(!plan.usage.written);
            }
        }
        true
    }

    fn misuse(&mut self, origin: Origin, detail: &'static str) {
        self.checker.report_use(origin, &Blame { detail, ..self.blame });
        self.state.forget_origin(origin);
    }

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
                checker.add_store_stub(self.exit, plan, &access, loaded.address);
            }
            checker.store(loaded.address, access.operand.size, &stored, origin, &self.blame);
        }
        match instruction.mnemonic() {
            Mnemonic::Call | Mnemonic::Ret => self.call_or_return(),
            Mnemonic::Push | Mnemonic::Pushfq | Mnemonic::Pushf | Mnemonic::Enter => {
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
            None if checker.is_vouched_for(pc) => self.state.forget_origin(origin),
            None => self.misuse(origin, "branch"),
        }
    }

    fn call_or_return(&mut self) {
        let (sp, instruction) = (self.blame.sp, &self.plan.instruction);
        if instruction.mnemonic() == Mnemonic::Call {
            self.checker.shadow.fill(sp - 8, 8, 0);
            self.state.park(sp - 8, instruction.next_ip(), Places::CALLEE_SAVED, self.registers);
        } else if self.state.parked_at() <= sp {
            self.state.unpark(sp, peek(sp).unwrap_or(0), self.registers);
        }
        Word::ParkedAt.set(self.state.parked_at());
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
                let mut addresses = [RDI, RSI].into_iter().take(1 + usize::from(copies)).map(usize::from);
                if let Some(place) = addresses.find(|&place| length != 0 && self.state.word(place) != 0) {
                    self.misuse(self.state.origin(place), "address");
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
                let [number, second, third] = [RAX, RSI, RDX].map(|register| general[register as usize]);
                let (detail, count) = syscalls::signature(number as i64);
                let count = count + syscalls::optional_arguments(number as i64, second, third);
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
            Action::Binding => park_arguments(self.state, blame.sp + PUSHED_FOR_BINDING, self.registers),
        }
    }
}
