//! What vector moves and scalar floating-point instructions do to the taint.

use heapwarden_translator::iced_x86::{Mnemonic, OpKind, Register};

use super::compare::ALL_CONDITIONS;
use super::operands::{Operands, low_bits};
use super::state::{Place, Taint};

/// Returns whether the instruction is one of these.
pub fn apply(operands: &mut Operands) -> bool {
    use Mnemonic::*;
    let instruction = operands.instruction;
    let count = instruction.op_count();
    if count < 2 || instruction.op_mask() != Register::None || instruction.is_string_instruction() {
        return false;
    }
    // The first source is the destination itself, unless VEX names another.
    let (first, last) = (operands.bytes(count - 2), operands.bytes(count - 1));
    let stores = instruction.op0_kind() == OpKind::Memory;
    let element = instruction.memory_size().size() as u32;
    let whole =
        |taint: Taint, size: u32| taint.map(|mask| u64::from(mask & low_bits(size) == low_bits(size)) * u64::MAX);
    let result = match instruction.mnemonic() {
        Movups | Movupd | Movaps | Movapd | Movdqu | Movdqa | Lddqu | Movntdq | Movntps | Vmovups | Vmovupd
        | Vmovaps | Vmovapd | Vmovdqu | Vmovdqa | Vlddqu | Vmovntdq | Vmovntps | Vmovdqu8 | Vmovdqu16 | Vmovdqu32
        | Vmovdqu64 | Vmovdqa32 | Vmovdqa64 => last,
        Movd | Vmovd | Movss | Vmovss => last.map(|mask| mask & 0xf),
        Movq | Vmovq | Movsd | Vmovsd => last.map(|mask| mask & 0xff),
        Movhps | Movhpd | Vmovhps | Vmovhpd if stores => last.map(|mask| mask >> 8),
        Movlps | Movlpd | Vmovlps | Vmovlpd if stores => last,
        Movhps | Movhpd | Vmovhps | Vmovhpd | Movlhps | Vmovlhps | Punpcklqdq | Vpunpcklqdq | Unpcklpd | Vunpcklpd => {
            first.with(last, |low, high| low & 0xff | (high & 0xff) << 8)
        }
        Movlps | Movlpd | Vmovlps | Vmovlpd => last.with(first, |low, high| low & 0xff | high & 0xff00),
        Movhlps | Vmovhlps => last.with(first, |low, high| low >> 8 & 0xff | high & 0xff00),
        Addss | Addsd | Subss | Subsd | Mulss | Mulsd | Divss | Divsd | Vaddss | Vaddsd | Vsubss | Vsubsd | Vmulss
        | Vmulsd | Vdivss | Vdivsd => {
            whole(first, element).with(whole(last, element), |a, b| (a | b) & low_bits(element))
        }
        Cvtss2sd | Vcvtss2sd | Cvtsi2sd | Vcvtsi2sd => whole(last, element).map(|mask| mask & 0xff),
        Cvtsd2ss | Vcvtsd2ss | Cvtsi2ss | Vcvtsi2ss => whole(last, element).map(|mask| mask & 0xf),
        Cvttsd2si | Vcvttsd2si | Cvttss2si | Vcvttss2si => whole(last, element),
        Comiss | Comisd | Ucomiss | Ucomisd | Vcomiss | Vcomisd | Vucomiss | Vucomisd => {
            let conditions = whole(first, element).with(whole(last, element), |a, b| (a | b) & ALL_CONDITIONS);
            operands.after.set(Place::Conditions, conditions);
            return true;
        }
        _ => return false,
    };
    operands.set_bytes(0, result);
    true
}
