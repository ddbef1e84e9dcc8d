//! The machine code of checks.
//!
//! The usual check is one comparison of the shadow with zero, and a jump that is not taken. Whatever else a site turns
//! out to meet gets a stub of its own, made the first time, so that the host sees each case once.

use heapwarden_translator::asm::{Condition, Forward, GS, Mem, RAX, RCX};
use heapwarden_translator::{Context, Emitter, Exit, tool_word_operand};

use crate::layout::{WIDE_BITS, WINDOW};
use crate::shadow::UNINITIALISED;

const SAVED_RCX: usize = 0;
const SAVED_RAX: usize = 1;
const ADDRESS: usize = 2;
/// The first of the words that hold the addresses of tainted loads.
pub const ORIGIN: usize = 3;
/// The context that waits for the loader to bind a symbol, below the stack pointer of that call.
pub const BINDING: usize = 7;

/// An access that is checked.
#[derive(Clone, Copy)]
pub struct Site {
    pub mem: Mem,
    pub size: u32,
    pub flags_live: bool,
    pub wide: bool,
}

/// Offsets and sizes of pieces that cover `size` bytes. The last may overlap the one before.
fn pieces(size: u32, widest: u32) -> impl Iterator<Item = (i32, u32)> {
    let piece = 1 << size.min(widest).ilog2();
    (0..size).step_by(piece as usize).map(move |offset| (offset.min(size - piece) as i32, piece))
}

/// Four shadow bytes, for the low bits of `mask`.
fn pattern(mask: u64) -> u32 {
    u32::from_le_bytes(core::array::from_fn(|byte| (mask >> byte & 1) as u8 * UNINITIALISED))
}

fn narrow_shadow(mem: Mem) -> Mem {
    Mem { segment: GS, narrow: true, ..mem }
}

/// Turns the address in `rcx` into its shadow's operand, leaving the flags alone.
fn shadow_of_rcx(out: &mut Emitter, wide: bool) -> Mem {
    if !wide {
        return narrow_shadow(Mem::at(RCX, 0));
    }
    let mask = out.literal((1 << WIDE_BITS) - 1);
    out.bytes(&[0xc4, 0xe2, 0xf2, 0xf5, 0x0d]); // pext rcx, rcx, [rip + mask]
    out.relative(mask);
    Mem { segment: GS, ..Mem::at(RCX, 0) }
}

impl Site {
    /// Leaves by `exit`, which resumes after the check, unless every shadow byte is zero.
    pub fn check(self, out: &mut Emitter, exit: &Exit) {
        for (offset, size) in pieces(self.size, 8) {
            let mem = self.mem.plus(offset);
            if !self.flags_live && !self.wide {
                out.compare_immediate(size, narrow_shadow(mem), 0);
                out.jump_to_exit(Some(Condition::NOT_EQUAL), exit);
                continue;
            }
            out.store(tool_word_operand(SAVED_RCX), RCX);
            let shadow = if self.wide {
                out.lea(RCX, mem);
                shadow_of_rcx(out, self.wide)
            } else {
                narrow_shadow(mem)
            };
            out.load_extended(size, RCX, shadow);
            out.bytes(&[0xe3, 14]); // jrcxz over the next two
            out.load(RCX, tool_word_operand(SAVED_RCX));
            out.jump_to_exit(None, exit);
            out.load(RCX, tool_word_operand(SAVED_RCX));
        }
        out.resume_here(exit);
    }

    /// Frees `rcx` and the flags. Returns the shadow's operand, and the jump taken by an address outside the heap.
    fn enter(self, out: &mut Emitter) -> (Mem, Forward) {
        out.store(tool_word_operand(SAVED_RCX), RCX);
        out.lea(RCX, self.mem);
        if self.flags_live {
            out.store(tool_word_operand(SAVED_RAX), RAX);
            out.save_flags();
        }
        out.store(tool_word_operand(ADDRESS), RCX);
        let (size, skipped) = if self.wide { (2, WIDE_BITS / 8) } else { (4, 4) };
        out.compare_immediate(size, tool_word_operand(ADDRESS).plus(skipped as i32), (WINDOW >> (8 * skipped)) as u32);
        let foreign = out.jump_forward(Some(Condition::NOT_EQUAL));
        (shadow_of_rcx(out, self.wide), foreign)
    }

    fn leave(self, out: &mut Emitter) {
        if self.flags_live {
            out.restore_flags();
            out.load(RAX, tool_word_operand(SAVED_RAX));
        }
        out.load(RCX, tool_word_operand(SAVED_RCX));
    }

    /// Jumps to `target` if some byte is more than uninitialised.
    fn refuse_forbidden(self, out: &mut Emitter, shadow: Mem, target: u64) {
        for (offset, size) in pieces(self.size, 4) {
            out.op_immediate(size, 0xf6, 0, shadow.plus(offset), !pattern(u64::MAX)); // test
            out.jump(Some(Condition::NOT_EQUAL), target);
        }
    }

    fn write(self, out: &mut Emitter, shadow: Mem, mask: u64) {
        for (offset, size) in pieces(self.size, if mask == 0 { 8 } else { 4 }) {
            out.store_immediate(size, shadow.plus(offset), pattern(mask.checked_shr(offset as u32).unwrap_or(0)));
        }
    }

    /// Emits the way out to `exit` for code between `enter` and `leave`, and returns its address.
    fn way_out(self, out: &mut Emitter, exit: &Exit) -> u64 {
        let start = out.here();
        self.leave(out);
        out.jump_to_exit(None, exit);
        start
    }

    /// Checks a store, and marks the bytes in `mask` as uninitialised.
    pub fn store_tainted(self, out: &mut Emitter, exit: &Exit, mask: u64) {
        let start = out.jump_forward(None);
        let way_out = self.way_out(out, exit);
        out.bind(start);
        self.store(out, way_out, mask);
        out.resume_here(exit);
    }

    fn store(self, out: &mut Emitter, way_out: u64, mask: u64) {
        let (shadow, foreign) = self.enter(out);
        self.refuse_forbidden(out, shadow, way_out);
        self.write(out, shadow, mask);
        out.bind(foreign);
        self.leave(out);
    }

    /// Goes to the translation of `pc` in `context`, unless the address is in the heap or outside it as expected.
    pub fn expect_in_heap(self, out: &mut Emitter, expected: bool, pc: u64, context: Context) {
        let (_, mut goes_on) = self.enter(out);
        if expected {
            let foreign = core::mem::replace(&mut goes_on, out.jump_forward(None));
            out.bind(foreign);
        }
        self.leave(out);
        out.jump_to_guest(None, pc, context);
        out.bind(goes_on);
        self.leave(out);
    }

    /// A stub for first stores to fresh memory. Returns its address; other cases go to `next`.
    pub fn initialising_stub(self, out: &mut Emitter, next: &Exit) -> u64 {
        let start;
        if self.flags_live || self.wide {
            let way_out = self.way_out(out, next);
            start = out.here();
            self.store(out, way_out, 0);
        } else {
            // An address that only aliases the heap may define some of its bytes, which can only lose a report.
            start = out.here();
            self.refuse_forbidden(out, narrow_shadow(self.mem), next.address());
            self.write(out, narrow_shadow(self.mem), 0);
        }
        out.jump(None, next.resume_address());
        start
    }

    /// A stub that lets addresses outside the heap go on, and sends a load that finds exactly `found`, if given, to
    /// the instruction's translation in a context, with the address in an origin word.
    pub fn matching_stub(self, out: &mut Emitter, next: &Exit, found: Option<(&[u8], Context, u8)>) -> u64 {
        let way_out = self.way_out(out, next);
        let start = out.here();
        let (shadow, foreign) = self.enter(out);
        if let Some((bytes, context, origin)) = found {
            for (offset, size) in pieces(self.size, 4) {
                let piece = &bytes[offset as usize..][..size as usize];
                out.compare_immediate(
                    size,
                    shadow.plus(offset),
                    piece.iter().rfold(0, |value, &byte| value << 8 | u32::from(byte)),
                );
                out.jump(Some(Condition::NOT_EQUAL), way_out);
            }
            out.store(tool_word_operand(ORIGIN + usize::from(origin)), RCX);
            self.leave(out);
            out.jump_to_guest(None, next.pc, context);
        } else {
            out.jump(None, way_out);
        }
        out.bind(foreign);
        self.leave(out);
        out.jump(None, next.resume_address());
        start
    }
}
