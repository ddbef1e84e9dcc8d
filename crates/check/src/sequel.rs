//! Following the instructions after a stop at once, before they run. A structure with padding is copied by a row of
//! moves, and a bit field is set by a load, a mask or two and a store; each would be a stop of its own.

use alloc::vec::Vec;
use core::sync::atomic::AtomicU64;

use heapwarden_translator::asm::{RSP, general};
use heapwarden_translator::iced_x86::{FlowControl, Instruction, InstructionInfo, InstructionInfoFactory, Mnemonic};

use crate::action::Action;
use crate::blame::Blame;
use crate::checker::Checker;
use crate::moves::{Move, Reads};
use crate::taint::{self, FLAGS, Places, Rule, State, Usage, immediate, low_bits, low_register, whole_register};

pub const MOST_STEPS: usize = 20;

pub struct Sequel {
    pub steps: Vec<Step>,
    /// The translation that skips them all, in the ordinary context and in the wary one. Zero until it is needed.
    pub translations: [AtomicU64; 2],
}

pub struct Step {
    effect: Effect,
    /// Taint in one of these needs a stop after all.
    blockers: Places,
    /// The places whose taint is still of use afterwards.
    kept: Places,
}

enum Effect {
    /// It touches no memory, and what it writes is initialised.
    None,
    Move(Move),
    Mask(Mask),
}

/// An operation whose effect on taint does not depend on the tainted register's value, which is not known yet.
struct Mask {
    place: u8,
    /// The operand's bits, and those above it that stay.
    width: u64,
    above: u64,
    operation: Operation,
    sets_live_flags: bool,
}

#[derive(Clone, Copy)]
enum Operation {
    Keep(u64),
    /// With a register that has not changed since the stop.
    And(u8),
    Or(u8),
    ShiftLeft(u8),
    ShiftRight(u8),
}

impl Mask {
    fn of(instruction: &Instruction, changed: Places, live: Places) -> Option<Self> {
        let (place, bits) = (low_register(instruction, 0)?, 8 * instruction.op0_register().size() as u32);
        let other = || low_register(instruction, 1).filter(|&other| other != place && !changed.has(other));
        let count = |count: u64| (bits >= 32 && (1..bits.into()).contains(&count)).then_some(count as u8);
        let operation = match (instruction.mnemonic(), immediate(instruction)) {
            (Mnemonic::And, Some(mask)) => Operation::Keep(mask),
            (Mnemonic::Or, Some(mask)) => Operation::Keep(!mask),
            (Mnemonic::And, None) => Operation::And(other()? as u8),
            (Mnemonic::Or, None) => Operation::Or(other()? as u8),
            (Mnemonic::Shl, Some(by)) => Operation::ShiftLeft(count(by)?),
            (Mnemonic::Shr, Some(by)) => Operation::ShiftRight(count(by)?),
            _ => return None,
        };
        let (width, sets_live_flags) = (low_bits(bits), live.has(FLAGS));
        let above = if whole_register(instruction, 0).is_some() { 0 } else { !width };
        Some(Self { place: place as u8, width, above, operation, sets_live_flags })
    }

    /// None, with nothing changed, if the flags may be tainted and are read.
    #[inline(always)]
    fn apply(&self, state: &mut State, registers: &[u64; 16]) -> Option<()> {
        let (place, value) = (usize::from(self.place), |register: u8| registers[usize::from(register) % 16]);
        let old = state.word(place) & self.width;
        let (result, in_flags) = match self.operation {
            Operation::Keep(mask) => (old & mask, old & mask),
            Operation::And(other) => (old & value(other), old & value(other)),
            Operation::Or(other) => (old & !value(other), old & !value(other)),
            Operation::ShiftLeft(by) => (old << by & self.width, old),
            Operation::ShiftRight(by) => (old >> by, old),
        };
        (in_flags == 0 || !self.sets_live_flags).then_some(())?;
        state.set_word(place, state.word(place) & self.above | result, state.origin(place));
        Some(())
    }
}

/// Whether control goes straight on, in the same frame, with no more than one plain operand touched.
fn is_straight(instruction: &Instruction, info: &InstructionInfo, action: Action) -> bool {
    let moves_stack = instruction.is_stack_instruction()
        || info
            .used_registers()
            .iter()
            .any(|used| general(used.register()) == Some(RSP) && taint::is_write(used.access()));
    instruction.flow_control() == FlowControl::Next && !moves_stack && matches!(action, Action::Plain(_))
}

impl Step {
    /// `changed` are the registers that no longer hold what they did at the stop.
    fn of(instruction: &Instruction, factory: &mut InstructionInfoFactory, changed: &mut Places) -> Option<Self> {
        let (live, info) = (taint::live_after(instruction, factory), factory.info(instruction));
        let (action, usage) = (Action::of(instruction, info, false), Usage::of(instruction, info));
        (is_straight(instruction, info, action) && !(usage.addressing & *changed).any()).then_some(())?;
        let step = if let Some(plain) = Move::of(instruction, action, Rule::of(instruction, info)) {
            Self { effect: Effect::Move(plain), blockers: usage.addressing, kept: live }
        } else if let Some(mask) = Mask::of(instruction, *changed, live) {
            let blockers = usage.read & !Places::only(mask.place.into());
            Self { effect: Effect::Mask(mask), blockers, kept: live & !Places::only(FLAGS) }
        } else {
            (info.used_memory().is_empty() && matches!(action, Action::Plain(None))).then_some(())?;
            let blockers = usage.read | usage.written & !usage.replaced;
            Self { effect: Effect::None, blockers, kept: live & !usage.written }
        };
        *changed = *changed | usage.written;
        Some(step)
    }
}

/// As many steps after `first` as can be followed ahead. `decode` gives the instructions that cannot change.
pub fn steps_after(first: &Instruction, action: Action, decode: &dyn Fn(u64) -> Option<Instruction>) -> Vec<Step> {
    let mut factory = InstructionInfoFactory::new();
    let info = factory.info(first);
    if !is_straight(first, info, action) {
        return Vec::new();
    }
    let mut changed = Usage::of(first, info).written;
    let following = core::iter::successors(decode(first.next_ip()), |last| decode(last.next_ip()));
    following.take(MOST_STEPS).map_while(|next| Step::of(&next, &mut factory, &mut changed)).collect()
}

impl Checker {
    /// Returns how many steps were followed, and how many of those end with the last that met any taint.
    #[inline(always)]
    pub fn follow_ahead(
        &self,
        steps: &[Step],
        state: &mut State,
        registers: &[u64; 16],
        mut reads: Reads,
        blame: &Blame,
    ) -> [usize; 2] {
        let mut useful = 0;
        for (done, step) in steps.iter().enumerate() {
            let before = state.tainted;
            let is_idle = match &step.effect {
                _ if (before & step.blockers).any() => None,
                Effect::None => Some(true),
                Effect::Move(plain) => self.follow_move::<true>(plain, state, registers, &mut reads, blame),
                Effect::Mask(mask) => mask.apply(state, registers).map(|()| !before.has(mask.place.into())),
            };
            let Some(is_idle) = is_idle else { return [done, useful] };
            state.keep_only(step.kept);
            if !is_idle || state.tainted != before {
                useful = done + 1;
            }
        }
        [steps.len(), useful]
    }
}
