//! Restartable sequences. The kernel cannot abort one that runs from the cache, but it does clear the thread's
//! `rseq_cs` whenever it would have. So each memory access of a sequence gets a tiny sequence of its own, which
//! aborts if that has happened, and which the kernel aborts if it happens now.
//!
//! A sequence is recognised when code takes the address of its descriptor.

use heapwarden_sys::tls::thread_pointer;
use iced_x86::{Code, Instruction, OpKind};

use super::Builder;
use crate::asm::{FS, Mem, RCX};
use crate::guest::{self, SystemCall};
use crate::words::Word;

/// The C library's, which precedes every abort handler.
const SIGNATURE: u32 = 0x5305_3053;
const DESCRIPTOR_ALIGNMENT: u64 = 32;
const CURRENT_SEQUENCE: i32 = 8;

#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Sequence {
    pub start: u64,
    length: u64,
    abort: u64,
}

/// The C library's `__rseq_offset`. Zero if it has no record, as before glibc 2.35.
#[derive(Clone, Copy)]
pub(crate) struct RseqArea(pub i32);

impl RseqArea {
    fn operand(self) -> Option<Mem> {
        (self.0 != 0).then(|| Mem { segment: FS, displacement: self.0, ..Mem::default() })
    }

    fn address(self) -> Option<u64> {
        (self.0 != 0).then(|| (thread_pointer() as u64).wrapping_add(self.0 as u64))
    }

    /// We support no record but the C library's.
    pub(crate) fn is_named_by(self, call: &SystemCall) -> bool {
        Some(call.arguments[0]) == self.address() && call.arguments[3] as u32 == SIGNATURE
    }

    /// A signal handler may have run a sequence of its own, and the one that it interrupted must still abort.
    pub(crate) fn interrupt(self) {
        // SAFETY: the guest has registered the record for the kernel to make this same write.
        self.address().and_then(|area| unsafe { guest::poke(area + CURRENT_SEQUENCE as u64, 0u64) });
    }
}

impl Builder<'_> {
    pub(crate) fn notice_sequence(&mut self, instruction: &Instruction) {
        let address = match instruction.code() {
            Code::Lea_r64_m if instruction.is_ip_rel_memory_operand() => instruction.ip_rel_memory_address(),
            Code::Mov_rm64_imm32 | Code::Mov_r32_imm32 => instruction.immediate(1),
            _ => return,
        };
        // Descriptors lie in the data of the same module, which follows its code.
        let plausible =
            address.is_multiple_of(DESCRIPTOR_ALIGNMENT) && address.wrapping_sub(self.region.start) < 1 << 31;
        let descriptor = (plausible && guest::is_readable(address)).then(|| guest::peek::<[u64; 4]>(address)).flatten();
        let Some([version_and_flags, start, length, abort]) = descriptor else { return };
        let sequence = Sequence { start, length, abort };
        if version_and_flags as u32 == 0
            && self.region.contains(start)
            && self.region.contains(abort.wrapping_sub(4))
            && guest::peek(abort - 4) == Some(SIGNATURE)
            && !self.engine.sequences.contains(&sequence)
        {
            self.engine.sequences.push(sequence);
        }
    }

    /// Emits `copy`, guarded if the instruction touches memory inside a sequence.
    pub(crate) fn within_sequence(&mut self, instruction: &Instruction, copy: impl FnOnce(&mut Self)) {
        let touches_memory =
            || (0..instruction.op_count()).any(|operand| instruction.op_kind(operand) == OpKind::Memory);
        let inside = |sequence: &&Sequence| instruction.ip().wrapping_sub(sequence.start) < sequence.length;
        let found = self.engine.sequences.iter().find(inside).filter(|_| touches_memory());
        let Some((abort, area)) = found.and_then(|sequence| Some((sequence.abort, self.engine.rseq.operand()?))) else {
            return copy(self);
        };

        let out = &mut self.engine.out;
        let descriptor = out.zeroed_literals(DESCRIPTOR_ALIGNMENT);
        out.store(Word::Target.operand(), RCX);
        out.constant(RCX, descriptor);
        out.op(8, &[0x87], RCX, area.plus(CURRENT_SEQUENCE)); // xchg
        let start = out.here();
        out.bytes(&[0xe3, 2, 0xeb, 5]); // jrcxz to the next jump, or else skip it
        let interrupted = out.jump_forward(None);
        out.load(RCX, Word::Target.operand());
        copy(self);
        let out = &mut self.engine.out;
        let (end, done) = (out.here(), out.jump_forward(None));
        out.imm32(SIGNATURE);
        // SAFETY: the literals were just set aside, and no thread has run this code yet.
        unsafe { (descriptor as *mut [u64; 4]).write([0, start, end - start, out.here()]) };
        out.bind(interrupted);
        out.load(RCX, Word::Target.operand());
        self.jump(None, abort, 0);
        self.engine.out.bind(done);
    }
}
