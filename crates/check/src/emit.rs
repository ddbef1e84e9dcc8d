//! The machine code of checks.
//!
//! The usual check is one comparison of the shadow with zero, and a jump that is not taken.

use heapwarden_translator::asm::{Asm, Condition, FS, GS, Mem, RAX, RCX, RSP, Reg};
use heapwarden_translator::{Emitter, Exit};

use crate::layout::{SKEW, WIDE_MASK};
use crate::words::Word;

/// An access that is checked.
#[derive(Clone, Copy)]
pub struct Site {
    pub mem: Mem,
    /// The address itself, in place of `mem`.
    pub fixed: Option<u64>,
    pub size: u32,
    pub flags_live: bool,
    pub wide: bool,
}

/// Offsets and sizes of pieces that cover `size` bytes. The last may overlap the one before.
pub fn pieces(size: u32, widest: u32) -> impl Iterator<Item = (i32, u32)> {
    let piece = 1 << size.min(widest).ilog2();
    (0..size).step_by(piece as usize).map(move |offset| (offset.min(size - piece) as i32, piece))
}

/// `pext rcx, rcx, mask`, which leaves the flags alone.
fn extract_from_rcx(out: &mut Emitter, mask: u64) {
    let mask = out.shared_literal(mask);
    out.bytes(&[0xc4, 0xe2, 0xf2, 0xf5, 0x0d]);
    out.relative(mask);
}

/// Leaves the bits of [`WIDE_MASK`] in `rcx`, as `pext` does, and the flags alone.
fn cut_wide(out: &mut Emitter) {
    if out.has_quick_pext { extract_from_rcx(out, WIDE_MASK) } else { cut_wide_in_steps(out) }
}

fn cut_wide_in_steps(out: &mut Asm) {
    const _: () = assert!(WIDE_MASK == 0x60ff_ffff_ffff);
    const TO_LOW_BYTE: [u8; 4] = [0x66, 0x0f, 0xb6, 0xc9]; // movzx cx, cl
    const TO_HIGH_BYTE: [u8; 4] = [0x66, 0x0f, 0xb6, 0xcd]; // movzx cx, ch
    out.rotate_right(RCX, 56);
    out.bytes(&[0xb1, 0]); // mov cl, 0
    out.rotate_right(RCX, 48);
    // Bits 40 to 55 are in `cx` now, where `lea` can shift them.
    for (shift, keep) in [(1, TO_LOW_BYTE), (2, TO_HIGH_BYTE)] {
        out.op(2, &[0x8d], RCX, Mem { index: Some((RCX, shift)), ..Mem::default() });
        out.bytes(&keep);
    }
    out.rotate_right(RCX, 24);
}

/// Gives `rcx` back, and leaves by `exit` unless it was zero.
fn exit_by_rcx(out: &mut Emitter, exit: &Exit) {
    out.bytes(&[0xe3, 14]); // jrcxz over the next two
    out.load(RCX, Word::SavedRcx.operand());
    out.jump_to_exit(None, exit);
    out.load(RCX, Word::SavedRcx.operand());
}

/// Leaves by `exit` if the thread's filter has one of these bits.
pub fn test_filter(out: &mut Emitter, bits: u32, flags_live: bool, exit: &Exit) {
    if flags_live {
        out.store(Word::SavedRcx.operand(), RCX);
        out.load(RCX, Word::Filter.operand());
        extract_from_rcx(out, bits.into());
        exit_by_rcx(out, exit);
    } else {
        out.op_immediate(4, 0xf6, 0, Word::Filter.operand(), bits); // test
        out.jump_to_exit(Some(Condition::NOT_EQUAL), exit);
    }
}

impl Site {
    pub fn on_stack(offset: i32, size: u32, wide: bool) -> Self {
        Self { mem: Mem::at(RSP, offset), fixed: None, size, flags_live: true, wide }
    }

    /// The shadow's operand, if that needs no register.
    pub fn direct(self) -> Option<Mem> {
        let mem = self.fixed.map_or(self.mem, |address| Mem { displacement: address as i32, ..Mem::default() });
        (!self.wide && mem.segment == 0).then_some(Mem { segment: GS, narrow: true, ..mem.plus(SKEW) })
    }

    /// Saves `rcx`, and puts the address in it.
    pub fn address_to_rcx(self, out: &mut Emitter) {
        out.store(Word::SavedRcx.operand(), RCX);
        match self.fixed {
            Some(address) => out.constant(RCX, address),
            None => out.lea(RCX, self.mem),
        }
        if self.mem.segment == FS {
            out.store(Word::SavedRax.operand(), RAX);
            out.load(RAX, Mem { segment: FS, ..Mem::default() });
            out.lea(RCX, Mem { index: Some((RAX, 0)), ..Mem::at(RCX, 0) });
            out.load(RAX, Word::SavedRax.operand());
        }
    }

    pub fn shadow_of_rcx(self, out: &mut Emitter) -> Mem {
        if self.wide {
            cut_wide(out);
        }
        Mem { segment: GS, narrow: !self.wide, ..Mem::at(RCX, SKEW) }
    }

    pub fn shadow_saving_rcx(self, out: &mut Emitter) -> Mem {
        self.direct().inspect(|_| out.store(Word::SavedRcx.operand(), RCX)).unwrap_or_else(|| {
            self.address_to_rcx(out);
            self.shadow_of_rcx(out)
        })
    }

    /// Emits code that uses the shadow's operand and does not leave.
    pub fn with_shadow(self, out: &mut Emitter, emit: impl FnOnce(&mut Emitter, Mem)) {
        match self.direct() {
            Some(shadow) => emit(out, shadow),
            None => {
                self.address_to_rcx(out);
                let shadow = self.shadow_of_rcx(out);
                emit(out, shadow);
                out.load(RCX, Word::SavedRcx.operand());
            }
        }
    }

    /// Leaves by `exit` unless the `size` shadow bytes from `offset` on are `value`.
    fn compare(self, out: &mut Emitter, (offset, size): (i32, u32), value: u8, exit: &Exit) {
        if !self.flags_live {
            self.with_shadow(out, |out, shadow| out.compare_immediate(size, shadow.plus(offset), value.into()));
            return out.jump_to_exit(Some(Condition::NOT_EQUAL), exit);
        }
        let shadow = self.shadow_saving_rcx(out);
        out.load_extended(size, RCX, shadow.plus(offset));
        if value != 0 {
            out.lea(RCX, Mem::at(RCX, -i32::from(value)));
        }
        exit_by_rcx(out, exit);
    }

    /// Leaves by `exit` unless every shadow byte is zero.
    pub fn check(self, out: &mut Emitter, exit: &Exit) {
        pieces(self.size, 8).for_each(|piece| self.compare(out, piece, 0, exit));
    }

    /// Leaves by `exit` unless the first shadow byte is `state`.
    pub fn expect(self, out: &mut Emitter, state: u8, exit: &Exit) {
        self.compare(out, (0, 1), state, exit);
    }

    /// The same for the address that is a register's value further down. The flags must be dead.
    pub fn expect_below(self, out: &mut Emitter, distance: Reg, state: u8, exit: &Exit) {
        out.store(Word::SavedRcx.operand(), RCX);
        out.copy(RCX, distance);
        out.bytes(&[0x48, 0xf7, 0xd9]); // neg rcx
        out.lea(RCX, Mem { index: Some((RCX, 0)), ..self.mem });
        let shadow = self.shadow_of_rcx(out);
        out.compare_immediate(1, shadow, state.into());
        out.load(RCX, Word::SavedRcx.operand());
        out.jump_to_exit(Some(Condition::NOT_EQUAL), exit);
    }

    /// Marks the bytes as initialised, whatever they were.
    pub fn define(self, out: &mut Emitter) {
        self.with_shadow(out, |out, shadow| self.zero(out, shadow));
    }

    pub fn zero(self, out: &mut Emitter, shadow: Mem) {
        pieces(self.size, 8).for_each(|(offset, size)| out.store_immediate(size, shadow.plus(offset), 0));
    }
}

#[cfg(test)]
mod tests {
    use heapwarden_sys::memory::READ_WRITE;
    use heapwarden_translator::asm::RDI;

    use super::*;

    #[test]
    fn the_wide_cut_in_steps_keeps_the_bits_of_its_mask() {
        let start = heapwarden_sys::sparse::reserve(0, 4096, READ_WRITE | libc::PROT_EXEC).unwrap() as u64;
        // SAFETY: a fresh mapping that stays.
        let mut out = unsafe { Asm::new(start, start + 4096) };
        out.copy(RCX, RDI);
        cut_wide_in_steps(&mut out);
        out.copy(RAX, RCX);
        out.bytes(&[0xc3]);
        // SAFETY: the code above is a whole function.
        let cut: extern "C" fn(u64) -> u64 = unsafe { core::mem::transmute(start) };
        for address in (0..64).flat_map(|bit| [1 << bit, !(1 << bit)]) {
            assert_eq!(cut(address), address & 0xff_ffff_ffff | (address >> 45 & 3) << 40, "{address:#x}");
        }
    }
}
