//! The machine code that keeps unused stack [`crate::shadow::VACANT`].
//!
//! A function marks its frame as it gives it up. So a new frame is uninitialised already, and an access to one that
//! has returned fails its check. Where that was skipped, by `longjmp` or in stack never used before, the next frame
//! finds its lowest word unmarked and marks itself.

use alloc::collections::BTreeMap;

use heapwarden_translator::asm::{Condition, Mem, RAX, RBP, RSP};
use heapwarden_translator::iced_x86::{FlowControl, Instruction, Mnemonic, OpKind, Register};
use heapwarden_translator::{Emitter, Step};

use crate::emit::{Site, pieces};
use crate::frames::RED_ZONE;
use crate::words::Word;

const ZONE: u32 = RED_ZONE as u32;
/// Up to this size, by plain stores; then by vector stores, and beyond the next size in a loop.
const FEW_WORDS: u32 = 64;
const UNROLLED: u32 = 256;
const LARGEST_FRAME: u32 = 16 << 20;
/// For a frame whose size is known only when it ends.
const LARGEST_DYNAMIC_FRAME: u32 = 1 << 20;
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

/// Emits the marking for an instruction, if it needs any.
pub fn mark_frame(out: &mut Emitter, step: &Step, users: &mut RedZoneUsers, wide: bool) {
    let (instruction, previous) = (step.instruction, step.previous());
    users.notice(step);
    let below = |bytes| if users.includes(instruction.ip()) { bytes } else { 0 };
    let site = |start: i64, size: u32| Site::on_stack(start as i32, size, wide);
    let after_call = previous.is_some_and(|previous| previous.mnemonic() == Mnemonic::Call);
    match (instruction.mnemonic(), adjustment(instruction), restoration(instruction)) {
        (Mnemonic::Pop, ..)
            if instruction.op0_kind() == OpKind::Register && instruction.stack_pointer_increment() == 8 =>
        {
            fill(out, site(0, 8))
        }
        (Mnemonic::Ret, ..) => {
            let below = below(ZONE + PUSHED);
            fill(out, site(-i64::from(below), below + 8));
        }
        (_, Some(amount), _) if amount.unsigned_abs() > LARGEST_FRAME.into() || step.flags_live() => {}
        // Inline assembly steps over the red zone, with all that is in it, by exactly its size.
        (_, Some(size @ 8..), _) if after_call && size < ZONE.into() => fill(out, site(0, size as u32)),
        (_, Some(size @ 8..), _) if ends_function(step, size != ZONE.into()) => {
            fill(out, site(-i64::from(below(ZONE)), size as u32 + below(ZONE)))
        }
        (_, Some(start @ ..-8), _) => {
            let starts = |it: &Instruction| {
                matches!(it.mnemonic(), Mnemonic::Push | Mnemonic::Endbr64) || sets_frame_pointer(it)
            };
            let kept = if previous.is_none_or(starts) && start != -i64::from(ZONE) { 0 } else { ZONE };
            if let size @ 8.. = (-start as u32).saturating_sub(kept) {
                fill_unless_marked(out, site(start, size));
            }
        }
        // A switch between coroutines may load the frame pointer of another stack, and then leave.
        _ if previous.is_some_and(|it| it.op0_register() == Register::RBP) => {}
        (_, _, Some(end)) if !step.flags_live() && ends_function(step, true) => {
            fill_up_to_frame_pointer(out, site(-i64::from(below(ZONE)), 0), end as i32)
        }
        _ => {}
    }
}

/// Emits code that has every bit of `xmm0` set.
fn with_ones(out: &mut Emitter, emit: impl FnOnce(&mut Emitter)) {
    out.op(4, &[0x0f, 0x11], 0, Word::SavedLow.operand()); // movups
    out.bytes(&[0x66, 0x0f, 0x76, 0xc0]); // pcmpeqd xmm0, xmm0
    emit(out);
    out.op(4, &[0x0f, 0x10], 0, Word::SavedLow.operand());
}

fn store_vectors(out: &mut Emitter, shadow: Mem, size: u32) {
    pieces(size, 16).for_each(|(offset, _)| out.op(4, &[0x0f, 0x11], 0, shadow.plus(offset)));
}

/// Marks down from as many bytes as `rax` says, `step` at a time, and so up to `step` bytes too far.
fn store_in_loop(out: &mut Emitter, shadow: Mem, step: u8) {
    let top = out.here();
    store_vectors(out, Mem { index: Some((RAX, 0)), ..shadow }.plus(-i32::from(step)), step.into());
    out.bytes(&[0x48, 0x83, 0xe8, step]); // sub rax, step
    out.jump(Some(Condition::GREATER), top);
}

/// Spoils the flags if the size is over [`UNROLLED`].
pub fn fill(out: &mut Emitter, site: Site) {
    site.with_shadow(out, |out, shadow| match site.size {
        ..=FEW_WORDS => {
            pieces(site.size, 8).for_each(|(offset, size)| out.store_immediate(size, shadow.plus(offset), u32::MAX))
        }
        size if size <= UNROLLED => with_ones(out, |out| store_vectors(out, shadow, site.size)),
        _ => with_ones(out, |out| {
            out.store(Word::SavedRax.operand(), RAX);
            out.bytes(&[0xb8]); // mov eax, imm32
            out.imm32(site.size - 64);
            store_in_loop(out, shadow.plus(64), 64);
            store_vectors(out, shadow, 64);
            out.load(RAX, Word::SavedRax.operand());
        }),
    });
}

fn fill_unless_marked(out: &mut Emitter, site: Site) {
    if site.size <= 16 {
        return fill(out, site);
    }
    site.with_shadow(out, |out, shadow| {
        out.op(8, &[0x83], 7, shadow); // cmp
        out.bytes(&[0xff]);
    });
    let marked = out.jump_forward(Some(Condition::EQUAL));
    fill(out, site);
    out.bind(marked);
}

/// From the site up to `end` bytes from `rbp`.
fn fill_up_to_frame_pointer(out: &mut Emitter, site: Site, end: i32) {
    out.store(Word::SavedRax.operand(), RAX);
    out.lea(RAX, Mem::at(RBP, end.wrapping_sub(site.mem.displacement)));
    out.bytes(&[0x48, 0x29, 0xc0 | RSP << 3, 0x48, 0x3d]); // sub rax, rsp; cmp rax, imm32
    out.imm32(LARGEST_DYNAMIC_FRAME);
    let elsewhere = out.jump_forward(Some(Condition::ABOVE));
    site.with_shadow(out, |out, shadow| with_ones(out, |out| store_in_loop(out, shadow, 32)));
    out.bind(elsewhere);
    out.load(RAX, Word::SavedRax.operand());
}
