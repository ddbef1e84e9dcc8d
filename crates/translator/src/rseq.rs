//! Restartable sequences. The kernel cannot abort one that runs from the cache, but it does clear the thread's
//! `rseq_cs` whenever it would have. So each memory access of a sequence gets a tiny sequence of its own, which
//! aborts if that has happened, and which the kernel aborts if it happens now.
//!
//! A sequence is recognised when code takes the address of its descriptor.

use core::arch::asm;
use core::sync::atomic::{AtomicI32, Ordering::Relaxed};

use iced_x86::{Code, Instruction, OpKind};

use crate::asm::{FS, Mem, RCX};
use crate::sys;
use crate::thread::Word;
use crate::tool::SystemCall;
use crate::trace::Builder;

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

/// Zero if the C library has no record, as before glibc 2.35.
static AREA_OFFSET: AtomicI32 = AtomicI32::new(0);

/// Tells the value of the C library's `__rseq_offset`. Linking to it would shut out the versions that lack it.
pub fn set_rseq_offset(offset: i32) {
    AREA_OFFSET.store(offset, Relaxed);
}

/// The C library's record for this thread, if it has one.
fn area() -> Option<Mem> {
    let displacement = AREA_OFFSET.load(Relaxed);
    (displacement != 0).then(|| Mem { segment: FS, displacement, ..Mem::default() })
}

fn area_address() -> Option<u64> {
    let thread_pointer: u64;
    // SAFETY: the ABI keeps the thread pointer there.
    unsafe { asm!("mov {}, fs:[0]", out(reg) thread_pointer, options(nostack, readonly)) };
    Some(thread_pointer.wrapping_add(area()?.displacement as u64))
}

/// We support no record but the C library's.
pub(crate) fn is_supported(call: &SystemCall) -> bool {
    Some(call.arguments[0]) == area_address() && call.arguments[3] as u32 == SIGNATURE
}

/// A signal handler may have run a sequence of its own, and the one that it interrupted must still abort.
pub(crate) fn interrupt() {
    area_address().and_then(|area| sys::poke(area + CURRENT_SEQUENCE as u64, 0u64));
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
        let descriptor = (plausible && sys::is_readable(address)).then(|| sys::peek::<[u64; 4]>(address)).flatten();
        let Some([version_and_flags, start, length, abort]) = descriptor else { return };
        let sequence = Sequence { start, length, abort };
        if version_and_flags as u32 == 0
            && self.region.contains(start)
            && self.region.contains(abort.wrapping_sub(4))
            && sys::peek(abort - 4) == Some(SIGNATURE)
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
        let Some((abort, area)) = found.and_then(|sequence| Some((sequence.abort, area()?))) else { return copy(self) };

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
