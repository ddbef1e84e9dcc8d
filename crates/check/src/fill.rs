//! The machine code that fills the shadow of a part of the stack.

use heapwarden_translator::Emitter;
use heapwarden_translator::asm::{Condition, Mem, RAX, RBP, RSP};

use crate::emit::{Site, pieces};
use crate::words::Word;

/// Up to this size, by plain stores; then by vector stores, and beyond the next size in a loop.
pub const FEW_WORDS: u32 = 88;
const UNROLLED: u32 = 192;
/// For a frame whose size is known only when it ends.
const LARGEST_DYNAMIC_FRAME: u32 = 1 << 20;
const ALL_ONES: [u8; 4] = [0x66, 0x0f, 0x76, 0xc0]; // pcmpeqd xmm0, xmm0
const ALL_ZEROS: [u8; 4] = [0x66, 0x0f, 0xef, 0xc0]; // pxor xmm0, xmm0

/// Emits code that finds `xmm0` as `set_up` leaves it.
fn with_vector(out: &mut Emitter, set_up: [u8; 4], emit: impl FnOnce(&mut Emitter)) {
    out.op(4, &[0x0f, 0x11], 0, Word::SavedLow.operand()); // movups
    out.bytes(&set_up);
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
pub fn vacate(out: &mut Emitter, site: Site) {
    site.with_shadow(out, |out, shadow| match site.size {
        ..=FEW_WORDS => {
            pieces(site.size, 8).for_each(|(offset, size)| out.store_immediate(size, shadow.plus(offset), u32::MAX))
        }
        size if size <= UNROLLED => with_vector(out, ALL_ONES, |out| store_vectors(out, shadow, site.size)),
        _ => with_vector(out, ALL_ONES, |out| {
            out.store(Word::SavedRax.operand(), RAX);
            out.bytes(&[0xb8]); // mov eax, imm32
            out.imm32(site.size - 64);
            store_in_loop(out, shadow.plus(64), 64);
            store_vectors(out, shadow, 64);
            out.load(RAX, Word::SavedRax.operand());
        }),
    });
}

pub fn define(out: &mut Emitter, site: Site) {
    match site.size {
        ..=FEW_WORDS => site.define(out),
        size => {
            site.with_shadow(out, |out, shadow| with_vector(out, ALL_ZEROS, |out| store_vectors(out, shadow, size)))
        }
    }
}

/// From the site up to `end` bytes from `rbp`.
pub fn vacate_up_to_frame_pointer(out: &mut Emitter, site: Site, end: i32) {
    out.store(Word::SavedRax.operand(), RAX);
    out.lea(RAX, Mem::at(RBP, end.wrapping_sub(site.mem.displacement)));
    out.bytes(&[0x48, 0x29, 0xc0 | RSP << 3, 0x48, 0x3d]); // sub rax, rsp; cmp rax, imm32
    out.imm32(LARGEST_DYNAMIC_FRAME);
    let elsewhere = out.jump_forward(Some(Condition::ABOVE));
    site.with_shadow(out, |out, shadow| with_vector(out, ALL_ONES, |out| store_in_loop(out, shadow, 32)));
    out.bind(elsewhere);
    out.load(RAX, Word::SavedRax.operand());
}
