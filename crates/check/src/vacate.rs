//! The machine code that keeps unused stack [`crate::shadow::VACANT`].
//!
//! A function marks its frame as it gives it up. So a new frame is uninitialised already, and an access to one that
//! has returned fails its check. Where that was skipped, by `longjmp` or in stack never used before, the next frame
//! finds its lowest word unmarked and marks itself.

use alloc::collections::BTreeMap;

use heapwarden_translator::iced_x86::{FlowControl, Instruction, Mnemonic, OpKind, Register};
use heapwarden_translator::{Emitter, Exit, Step};

use crate::emit::Site;
use crate::event::Event;
use crate::frames::{LARGEST_FRAME, RED_ZONE};
use crate::shadow::VACANT;
use crate::{fill, skipped};

const ZONE: u32 = RED_ZONE as u32;
/// All the registers that a function may push.
const PUSHED: u32 = 56;
const LOOKAHEAD: usize = 24;

/// Instructions that show whether their function keeps locals below the stack pointer. The nearest one before a
/// return decides, and a wrong answer costs a few stores or loses a report.
pub struct RedZoneUsers(BTreeMap<u64, bool>);

impl RedZoneUsers {
    pub const fn new() -> Self {
        Self(BTreeMap::new())
    }

    fn includes(&self, pc: u64) -> bool {
        const LONGEST_LEAF: u64 = 2048;
        self.0.range(pc.saturating_sub(LONGEST_LEAF)..=pc).next_back().is_some_and(|(_, &uses)| uses)
    }

    fn notice(&mut self, step: &Step) {
        let (instruction, pc) = (step.instruction, step.instruction.ip());
        if offset_from(instruction, Register::RSP).is_some_and(|offset| offset < 0) || starts_leaf_frame(step) {
            self.0.insert(pc, true);
        } else if matches!(instruction.mnemonic(), Mnemonic::Call) && self.includes(pc) {
            self.0.insert(pc, false);
        }
    }
}

fn offset_from(instruction: &Instruction, base: Register) -> Option<i64> {
    (instruction.memory_base() == base).then(|| instruction.memory_displacement64() as i64)
}

fn sets_frame_pointer(instruction: &Instruction) -> bool {
    (instruction.mnemonic(), instruction.op0_register(), instruction.op1_register())
        == (Mnemonic::Mov, Register::RBP, Register::RSP)
}

fn starts_leaf_frame(step: &Step) -> bool {
    let mut depth = 0;
    sets_frame_pointer(step.instruction)
        && step
            .following()
            .take(LOOKAHEAD)
            .take_while(|next| !matches!(next.mnemonic(), Mnemonic::Call | Mnemonic::Ret))
            .any(|next| {
                depth += adjustment(&next).unwrap_or(next.stack_pointer_increment().into());
                offset_from(&next, Register::RBP).is_some_and(|offset| offset < depth)
            })
}

/// What the instruction adds to the stack pointer, if it is arithmetic with a constant.
fn adjustment(instruction: &Instruction) -> Option<i64> {
    if instruction.op0_register() != Register::RSP {
        return None;
    }
    match instruction.mnemonic() {
        Mnemonic::Add => instruction.try_immediate(1).ok().map(|amount| amount as i64),
        Mnemonic::Sub => instruction.try_immediate(1).ok().map(|amount| (amount as i64).wrapping_neg()),
        Mnemonic::Lea if instruction.memory_index() == Register::None => offset_from(instruction, Register::RSP),
        _ => None,
    }
}

/// Where the instruction puts the stack pointer, from `rbp`.
fn restoration(instruction: &Instruction) -> Option<i64> {
    match (instruction.mnemonic(), instruction.op0_register(), instruction.op1_register()) {
        (Mnemonic::Leave, ..) => Some(8),
        (Mnemonic::Mov, Register::RSP, Register::RBP) => Some(0),
        (Mnemonic::Lea, Register::RSP, _) if instruction.memory_index() == Register::None => {
            offset_from(instruction, Register::RBP)
        }
        _ => None,
    }
}

/// Whether `rsp` may end up in another stack.
pub fn switches_stack(instruction: &Instruction) -> bool {
    let names_rsp = |register| register == Register::RSP;
    match instruction.mnemonic() {
        Mnemonic::Mov | Mnemonic::Pop | Mnemonic::Lea => {
            names_rsp(instruction.op0_register()) && restoration(instruction).or(adjustment(instruction)).is_none()
        }
        Mnemonic::Xchg => names_rsp(instruction.op0_register()) || names_rsp(instruction.op1_register()),
        _ => false,
    }
}

/// Whether the function ends without another look at the stack. Hand-written code may give up its frame first, and
/// then read it as its red zone.
fn ends_function(step: &Step, by_jump: bool) -> bool {
    let looks = |next: &Instruction| next.memory_base() == Register::RSP || next.op1_register() == Register::RSP;
    let last = step.following().take(LOOKAHEAD).find(|next| next.flow_control() != FlowControl::Next || looks(next));
    last.is_some_and(|last| {
        last.mnemonic() == Mnemonic::Ret || by_jump && last.mnemonic() == Mnemonic::Jmp && !looks(&last)
    })
}

/// The bytes that the instructions after this one push or pop, up to and with a return, before anything else is done
/// with the stack pointer.
fn run_after(step: &Step, mnemonic: Mnemonic) -> u32 {
    let mut bytes = 0;
    for next in step.following().take(LOOKAHEAD) {
        let (is_word, names_rsp) = (next.stack_pointer_increment().abs() == 8, next.op0_register() == Register::RSP);
        if next.mnemonic() == Mnemonic::Ret && mnemonic == Mnemonic::Pop {
            return bytes + 8;
        } else if next.mnemonic() == mnemonic && is_word && next.op0_kind() != OpKind::Memory && !names_rsp {
            bytes += 8;
        } else if next.is_stack_instruction()
            || names_rsp
            || matches!(next.memory_base(), Register::RSP | Register::RBP)
            || next.flow_control() != FlowControl::Next
        {
            break;
        }
    }
    bytes
}

/// Marks the stack for a run of instructions that nothing jumps into.
pub struct Marker {
    wide: bool,
    /// Bytes that have been marked for the pushes, or for the pops and the return, that are still to come.
    defined_ahead: u32,
    vacated_ahead: u32,
}

/// Takes a word that was marked ahead, if there is one.
fn take_word(ahead: &mut u32) -> bool {
    ahead.checked_sub(8).map(|rest| *ahead = rest).is_some()
}

impl Marker {
    pub fn new(wide: bool) -> Self {
        Self { wide, defined_ahead: 0, vacated_ahead: 0 }
    }

    fn site(&self, start: i64, size: u32) -> Site {
        Site::on_stack(start as i32, size, self.wide)
    }

    /// For a push or a call. `looks_ahead` allows marking for the pushes after it too.
    pub fn define_pushed(&mut self, out: &mut Emitter, step: &Step, looks_ahead: bool) {
        if !take_word(&mut self.defined_ahead) {
            if looks_ahead && step.instruction.mnemonic() == Mnemonic::Push {
                self.defined_ahead = run_after(step, Mnemonic::Push).min(PUSHED);
            }
            fill::define(out, self.site(-8 - i64::from(self.defined_ahead), self.defined_ahead + 8));
        }
    }

    /// Emits the marking for an instruction, if it needs any.
    pub fn mark(&mut self, out: &mut Emitter, step: &Step, users: &mut RedZoneUsers) {
        let (instruction, previous) = (step.instruction, step.previous());
        users.notice(step);
        if instruction.op0_register() == Register::RSP {
            skipped::instrument(out, step, self.wide);
        }
        let below = |bytes| if users.includes(instruction.ip()) { bytes } else { 0 };
        let after_call = previous.is_some_and(|previous| previous.mnemonic() == Mnemonic::Call);
        let is_register = instruction.op0_kind() == OpKind::Register;
        match (instruction.mnemonic(), adjustment(instruction), restoration(instruction)) {
            (Mnemonic::Pop, ..) if !is_register || instruction.stack_pointer_increment() != 8 => {}
            (Mnemonic::Pop, ..) if self.vacated_ahead != 0 => _ = take_word(&mut self.vacated_ahead),
            (Mnemonic::Pop, ..) => self.give_up(out, step, 0, 8),
            (Mnemonic::Ret, ..) => match (take_word(&mut self.vacated_ahead), below(ZONE + PUSHED)) {
                (true, 0) => {}
                (_, below) => fill::vacate(out, self.site(-i64::from(below), below + 8)),
            },
            (_, Some(amount), _) if amount.unsigned_abs() > LARGEST_FRAME.into() || step.flags_live() => {}
            // Inline assembly steps over the red zone, with all that is in it, by exactly its size.
            (_, Some(size @ 8..), _)
                if after_call && size < ZONE.into() || ends_function(step, size != ZONE.into()) =>
            {
                self.give_up(out, step, below(ZONE), size as u32)
            }
            (_, Some(start @ ..-8), _) => {
                let starts = |it: &Instruction| {
                    matches!(it.mnemonic(), Mnemonic::Push | Mnemonic::Endbr64) || sets_frame_pointer(it)
                };
                let kept = if previous.is_none_or(starts) && start != -i64::from(ZONE) { 0 } else { ZONE };
                if let size @ 8.. = (-start as u32).saturating_sub(kept) {
                    let exit =
                        out.new_exit(instruction.ip(), 0, Event::NewFrame { size, is_short: kept != 0 }.encode());
                    Site { flags_live: false, ..self.site(start, size) }.expect(out, VACANT, exit);
                    out.resume_here(exit);
                }
            }
            // A switch between coroutines may load the frame pointer of another stack, and then leave.
            _ if previous.is_some_and(|it| it.op0_register() == Register::RBP) => {}
            (_, _, Some(end)) if !step.flags_live() && ends_function(step, true) => {
                fill::vacate_up_to_frame_pointer(out, self.site(-i64::from(below(ZONE)), 0), end as i32)
            }
            _ => {}
        }
    }

    /// Marks `size` bytes from the stack pointer, those `below` it, and what is popped next.
    fn give_up(&mut self, out: &mut Emitter, step: &Step, below: u32, size: u32) {
        self.vacated_ahead = run_after(step, Mnemonic::Pop).min(PUSHED + 8);
        fill::vacate(out, self.site(-i64::from(below), below + size + self.vacated_ahead));
    }
}

/// From now on, an [`Event::NewFrame`] marks the frame without the host. Returns the code that does.
pub fn add_frame_stub(out: &mut Emitter, exit: &Exit, size: u32, is_short: bool, wide: bool) -> u64 {
    let start = out.here();
    fill::vacate(out, Site::on_stack(-((size + u32::from(is_short) * ZONE) as i32), size, wide));
    out.jump(None, exit.resume_address());
    out.divert(exit, start);
    start
}
