//! The machine code of checks.
//!
//! The usual check is one comparison of the shadow with zero, and a jump that is not taken. A store that turns out to
//! meet fresh memory gets a stub of its own, made the first time, so that the host sees that case once.

use heapwarden_translator::asm::{Asm, Condition, FS, GS, Mem, RAX, RCX, RSP, Reg};
use heapwarden_translator::{Emitter, Exit};

use crate::frames::{RED_ZONE, RETURNED_REACH};
use crate::layout::{SKEW, WIDE_MASK};
use crate::shadow::{SPECIAL, VACANT};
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
    fn direct(self) -> Option<Mem> {
        let mem = self.fixed.map_or(self.mem, |address| Mem { displacement: address as i32, ..Mem::default() });
        (!self.wide && mem.segment == 0).then_some(Mem { segment: GS, narrow: true, ..mem.plus(SKEW) })
    }

    /// Saves `rcx`, and puts the address in it.
    fn address_to_rcx(self, out: &mut Emitter) {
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

    fn shadow_of_rcx(self, out: &mut Emitter) -> Mem {
        if self.wide {
            cut_wide(out);
        }
        Mem { segment: GS, narrow: !self.wide, ..Mem::at(RCX, SKEW) }
    }

    fn shadow_saving_rcx(self, out: &mut Emitter) -> Mem {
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

    fn zero(self, out: &mut Emitter, shadow: Mem) {
        pieces(self.size, 8).for_each(|(offset, size)| out.store_immediate(size, shadow.plus(offset), 0));
    }

    /// A stub for first stores to fresh memory that is not a stack. Returns its address; other cases go to `next`.
    ///
    /// Here and below, an address that shares the shadow of another may define that, which can only lose a report.
    pub fn short_stub(self, out: &mut Emitter, next: &Exit) -> Option<u64> {
        let (shadow, start) = (self.direct().filter(|_| !self.flags_live)?, out.here());
        for (offset, size) in pieces(self.size, 4) {
            out.op_immediate(size, 0xf6, 0, shadow.plus(offset), u32::from_ne_bytes([SPECIAL; 4])); // test
            out.jump(Some(Condition::NOT_EQUAL), next.address());
        }
        self.zero(out, shadow);
        out.jump(None, next.resume_address());
        Some(start)
    }

    /// The same for a store through a pointer to a caller's local that has never been written.
    pub fn local_stub(self, out: &mut Emitter, next: &Exit) -> Option<u64> {
        let is_near_base = self.mem.index.is_none() && self.mem.displacement >= -(RED_ZONE as i32);
        let base = self.mem.base.filter(|_| is_near_base && !self.flags_live)?;
        let (shadow, start) = (self.direct()?, out.here());
        out.bytes(&[0x48 | base >> 3, 0x39, 0xc0 | RSP << 3 | base & 7]); // cmp base, rsp
        out.jump(Some(Condition::BELOW), next.address());
        for (offset, size) in pieces(self.size, 8) {
            out.compare_immediate(size, shadow.plus(offset), u32::from_ne_bytes([VACANT; 4]));
            out.jump(Some(Condition::NOT_EQUAL), next.address());
        }
        self.zero(out, shadow);
        out.jump(None, next.resume_address());
        Some(start)
    }

    /// A stub for loads of which only the `demanded` bits matter. `table` has the uninitialised bits of each state that is
    /// not [`SPECIAL`]. It spoils the flags, and goes `onward` if all is well.
    pub fn field_stub(self, out: &mut Emitter, demanded: u64, table: u64, next: &Exit, onward: u64) -> u64 {
        let (start, demanded) = (out.here(), demanded.to_le_bytes());
        let is_in_frame =
            self.mem.base == Some(RSP) && self.mem.index.is_none() && self.mem.displacement >= -(RED_ZONE as i32);
        let forbidden = demanded.map(|bits| match bits {
            0xff => 0xff,
            0 if is_in_frame => 0,
            _ => SPECIAL,
        });
        for (offset, size) in pieces(self.size, 4) {
            let forbidden = (u64::from_le_bytes(forbidden) >> (8 * offset)) as u32;
            self.with_shadow(out, |out, shadow| out.op_immediate(size, 0xf6, 0, shadow.plus(offset), forbidden)); // test
            out.jump(Some(Condition::NOT_EQUAL), next.address());
        }
        let table = out.shared_literal(table);
        for (offset, bits) in (0..).zip(demanded).filter(|(_, bits)| !matches!(bits, 0 | 0xff)) {
            let shadow = self.shadow_saving_rcx(out);
            out.load_extended(1, RCX, shadow.plus(offset));
            out.bytes(&[0x83, 0xe1, !SPECIAL, 0x48, 0x03, 0x0d]); // and ecx, imm8; add rcx, [rip + table]
            out.relative(table);
            out.op_immediate(1, 0xf6, 0, Mem::at(RCX, 0), bits.into()); // test
            out.load(RCX, Word::SavedRcx.operand());
            out.jump(Some(Condition::NOT_EQUAL), next.address());
        }
        out.jump(None, onward);
        start
    }

    /// A stub for first stores to any fresh memory but that of a frame that may have returned.
    pub fn full_stub(self, out: &mut Emitter, next: &Exit) -> u64 {
        let leave = |out: &mut Emitter| {
            if self.flags_live {
                out.load(RAX, Word::SavedLow.operand());
                out.restore_flags();
            }
            out.load(RAX, Word::SavedRax.operand());
            out.load(RCX, Word::SavedRcx.operand());
        };
        let way_out = out.here();
        leave(out);
        out.jump_to_exit(None, next);
        let start = out.here();
        self.address_to_rcx(out);
        out.store(Word::SavedRax.operand(), RAX);
        if self.flags_live {
            out.save_flags();
            out.store(Word::SavedLow.operand(), RAX);
        }
        out.lea(RAX, Mem::at(RSP, -(RED_ZONE as i32) - 1));
        out.bytes(&[0x48, 0x29, 0xc8, 0x48, 0x3d]); // sub rax, rcx; cmp rax, imm32
        out.imm32(RETURNED_REACH as u32);
        out.jump(Some(Condition::BELOW), way_out);
        let shadow = self.shadow_of_rcx(out);
        // As in `Shadow::is_ordinary`.
        for (offset, size) in pieces(self.size, 4) {
            out.load_extended(size, RAX, shadow.plus(offset));
            out.bytes(&[0x01, 0xc0]); // add eax, eax
            out.op(size, &[0x32 | u8::from(size > 1)], RAX, shadow.plus(offset)); // xor
            out.bytes(&[0xa9, 0x80, 0x80, 0x80, 0x80]); // test eax, imm32
            out.jump(Some(Condition::NOT_EQUAL), way_out);
        }
        self.zero(out, shadow);
        leave(out);
        out.jump(None, next.resume_address());
        start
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
