//! The machine code of stubs. Each returns its address, and leaves by `next` in the cases that it cannot settle.

use heapwarden_translator::asm::{Condition, Mem, RAX, RCX, RDI, RSP, Reg};
use heapwarden_translator::{Emitter, Exit};

use crate::emit::{Site, pieces};
use crate::frames::{RED_ZONE, RETURNED_REACH};
use crate::shadow::{SPECIAL, VACANT};
use crate::words::Word;

impl Site {
    /// A stub for first stores to fresh memory that is not a stack.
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

    /// Leaves for `way_out` if `address` may be in a frame that has returned. Spoils `rax` and the flags.
    fn shun_returned_frames(out: &mut Emitter, address: Reg, way_out: u64) {
        out.lea(RAX, Mem::at(RSP, -(RED_ZONE as i32) - 1));
        out.bytes(&[0x48, 0x29, 0xc0 | address << 3, 0x48, 0x3d]); // sub rax, address; cmp rax, imm32
        out.imm32(RETURNED_REACH as u32);
        out.jump(Some(Condition::BELOW), way_out);
    }

    /// Leaves for `way_out` unless the shadow is as [`crate::shadow::Shadow::is_ordinary`] wants. Spoils `rax` and the flags.
    fn require_ordinary(self, out: &mut Emitter, shadow: Mem, way_out: u64) {
        for (offset, size) in pieces(self.size, 4) {
            out.load_extended(size, RAX, shadow.plus(offset));
            out.bytes(&[0x01, 0xc0]); // add eax, eax
            out.op(size, &[0x32 | u8::from(size > 1)], RAX, shadow.plus(offset)); // xor
            out.bytes(&[0xa9, 0x80, 0x80, 0x80, 0x80]); // test eax, imm32
            out.jump(Some(Condition::NOT_EQUAL), way_out);
        }
    }

    /// A stub for a short `rep stosq` that runs upward, which is how compilers clear a structure. It spoils the flags.
    pub fn clearing_stub(out: &mut Emitter, next: &Exit) -> Option<u64> {
        const MOST_WORDS: u8 = 64;
        let mem = Mem { index: Some((RCX, 3)), ..Mem::at(RDI, -8) };
        let word = Self { mem, fixed: None, size: 8, flags_live: false, wide: false };
        let leave = |out: &mut Emitter, to: u64| {
            out.load(RAX, Word::SavedRax.operand());
            out.load(RCX, Word::SavedRcx.operand());
            out.jump(None, to);
        };
        let (shadow, way_out) = (word.direct()?, out.here());
        leave(out, next.address());
        let start = out.here();
        out.store(Word::SavedRcx.operand(), RCX);
        out.store(Word::SavedRax.operand(), RAX);
        out.lea(RAX, Mem::at(RCX, -1));
        out.bytes(&[0x48, 0x83, 0xf8, MOST_WORDS]); // cmp rax, imm8
        out.jump(Some(Condition::NOT_BELOW), way_out);
        Self::shun_returned_frames(out, RDI, way_out);
        let top = out.here();
        word.require_ordinary(out, shadow, way_out);
        word.zero(out, shadow);
        out.bytes(&[0xff, 0xc9]); // dec ecx
        out.jump(Some(Condition::NOT_EQUAL), top);
        leave(out, next.resume_address());
        Some(start)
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
        Self::shun_returned_frames(out, RCX, way_out);
        let shadow = self.shadow_of_rcx(out);
        self.require_ordinary(out, shadow, way_out);
        self.zero(out, shadow);
        leave(out);
        out.jump(None, next.resume_address());
        start
    }
}
