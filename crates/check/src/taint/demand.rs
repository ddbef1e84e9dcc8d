//! Which bits of a loaded value can matter. Code that reads a bit field loads its neighbours too, and masks them away
//! at once; if only those are uninitialised, there is nothing to follow.

use heapwarden_translator::asm::general;
use heapwarden_translator::iced_x86::{
    FlowControl, Instruction, InstructionInfoFactory, Mnemonic, OpAccess, OpKind, Register,
};

use super::operands::high_byte_shift;
use super::partial::low_bits;
use super::places::{FLAGS, Places, Usage};

const BUDGET: u32 = 192;

/// The bits of the memory operand that must be initialised for `instruction` to need no following. `decode` gives the
/// instructions that cannot change.
pub fn demanded_bits(instruction: &Instruction, decode: &dyn Fn(u64) -> Option<Instruction>) -> Option<u64> {
    use Mnemonic::*;
    let size = Some(instruction.memory_size().size() as u32).filter(|size| (1..=8).contains(size))?;
    let (all, mut held, mut demanded) = (low_bits(8 * size), Holdings::default(), 0);
    match (instruction.mnemonic(), immediate(instruction)) {
        (Mov | Movzx, _) => held.0[whole_register(instruction, 0)?] = Held { bits: all, shift: 0 },
        (Test, Some(mask)) => demanded = mask,
        // Bits that are initialised already stay so, and the others stay as they are.
        (And, Some(mask)) => (demanded, held.0[FLAGS].bits) = (!mask, all),
        (Or, Some(mask)) => (demanded, held.0[FLAGS].bits) = (mask, all),
        _ => return None,
    }
    let mut search = Search { decode, info: InstructionInfoFactory::new(), budget: BUDGET, demanded };
    search.follow(instruction.next_ip(), held);
    Some(search.demanded & all).filter(|&demanded| demanded != all)
}

/// The second of two operands, if it is a constant.
pub fn immediate(instruction: &Instruction) -> Option<u64> {
    (instruction.op_count() == 2).then(|| instruction.try_immediate(1).ok()).flatten()
}

/// A general register that starts at the lowest bit, and is not the stack pointer.
pub fn low_register(instruction: &Instruction, operand: u32) -> Option<usize> {
    let register = instruction.op_register(operand);
    let is_plain = instruction.op_kind(operand) == OpKind::Register && high_byte_shift(register) == 0;
    general(register).map(usize::from).filter(|&place| is_plain && place != FLAGS)
}

/// One that a write replaces altogether.
pub fn whole_register(instruction: &Instruction, operand: u32) -> Option<usize> {
    low_register(instruction, operand).filter(|_| instruction.op_register(operand).size() >= 4)
}

fn width_mask(register: Register) -> u64 {
    low_bits(8 * register.size() as u32) << high_byte_shift(register)
}

/// The loaded bits that a register has, numbered as in memory, and how far left they have moved.
#[derive(Clone, Copy, Default)]
struct Held {
    bits: u64,
    shift: u32,
}

impl Held {
    /// Those that lie at these bits of the register.
    fn within(self, mask: u64) -> Self {
        Self { bits: self.bits & mask.rotate_right(self.shift), ..self }
    }

    fn rotated_left(self, count: u32) -> Self {
        Self { shift: self.shift.wrapping_add(count) % 64, ..self }
    }
}

/// By place. The flags have the bits that they depend on.
#[derive(Clone, Copy, Default)]
struct Holdings([Held; 16]);

impl Holdings {
    fn bits_in(&self, places: Places) -> u64 {
        (0..16).filter(|&place| places.has(place)).fold(0, |bits, place| bits | self.0[place].bits)
    }

    fn keep_only(&mut self, places: Places) {
        (0..16).filter(|&place| !places.has(place)).for_each(|place| self.0[place].bits = 0);
    }

    /// Applies an instruction that only moves bits or drops them. None, with nothing changed, for any other.
    fn pass_through(&mut self, instruction: &Instruction) -> Option<()> {
        use Mnemonic::*;
        let (place, width) = (low_register(instruction, 0)?, width_mask(instruction.op0_register()));
        let (old, count) = (self.0[place], 8 * instruction.op0_register().size() as u64);
        let source = || Some(self.0[low_register(instruction, 1)?].within(width_mask(instruction.op1_register())));
        let whole = || whole_register(instruction, 0);
        let above = if whole().is_some() { 0 } else { !width };
        let (result, flags) = match (instruction.mnemonic(), immediate(instruction)) {
            (Mov | Movzx, None) => (whole().and(source())?, self.0[FLAGS].bits),
            (Test, Some(mask)) => (old, old.within(mask & width).bits),
            (Bt, Some(bit)) => (old, self.0[FLAGS].bits | old.within(1 << (bit % count)).bits),
            (And, Some(mask)) => (old.within(mask & width | above), old.within(mask & width).bits),
            (Or, Some(mask)) => (old.within(!mask & width | above), old.within(!mask & width).bits),
            (Xor, Some(_)) => (old.within(width | above), old.within(width).bits),
            (mnemonic @ (Shl | Shr), Some(by)) if whole().is_some() && (1..count).contains(&by) => {
                let moved = match mnemonic {
                    Shl => old.within(width >> by).rotated_left(by as u32),
                    _ => old.within(width & width << by).rotated_left(64 - by as u32),
                };
                (moved, old.within(width).bits)
            }
            (And | Or, None) => {
                let (own, other) = (whole().map(|_| old.within(width))?, source()?);
                let shift = if own.bits == 0 { other.shift } else { own.shift };
                (other.bits == 0 || other.shift == shift).then_some(())?;
                (Held { bits: own.bits | other.bits, shift }, own.bits | other.bits)
            }
            _ => return None,
        };
        (self.0[place], self.0[FLAGS].bits) = (result, flags);
        Some(())
    }
}

struct Search<'a> {
    decode: &'a dyn Fn(u64) -> Option<Instruction>,
    info: InstructionInfoFactory,
    budget: u32,
    demanded: u64,
}

impl Search<'_> {
    /// Demands all that some path from `pc` uses, or takes out of sight.
    fn follow(&mut self, mut pc: u64, mut held: Holdings) {
        while held.bits_in(Places::ALL) & !self.demanded != 0 {
            let Some(instruction) = (self.budget > 0).then(|| (self.decode)(pc)).flatten() else {
                return self.demanded |= held.bits_in(Places::ALL);
            };
            self.budget -= 1;
            pc = instruction.next_ip();
            if held.pass_through(&instruction).is_none() {
                self.use_up(&instruction, &mut held);
            }
            match instruction.flow_control() {
                FlowControl::Next => {}
                FlowControl::UnconditionalBranch => pc = instruction.near_branch_target(),
                FlowControl::ConditionalBranch => {
                    let kept = self.budget / 2;
                    self.budget -= kept;
                    self.follow(instruction.near_branch_target(), held);
                    self.budget += kept;
                }
                FlowControl::Call | FlowControl::IndirectCall if instruction.mnemonic() == Mnemonic::Call => {
                    self.demanded |= held.bits_in(Places::ARGUMENTS);
                    held.keep_only(Places::CALLEE_SAVED);
                }
                FlowControl::Return => return self.demanded |= held.bits_in(Places::RESULTS | Places::CALLEE_SAVED),
                FlowControl::Exception => return,
                _ => return self.demanded |= held.bits_in(Places::ALL),
            }
        }
    }

    fn use_up(&mut self, instruction: &Instruction, held: &mut Holdings) {
        let info = self.info.info(instruction);
        for used in info.used_registers().iter().filter(|used| used.access() != OpAccess::Write) {
            if let Some(place) = general(used.register()).map(usize::from).filter(|&place| place != FLAGS) {
                self.demanded |= held.0[place].within(width_mask(used.register())).bits;
            }
        }
        let usage = Usage::of(instruction, info);
        self.demanded |= held.bits_in(usage.read & Places::only(FLAGS));
        held.keep_only(!usage.replaced);
    }
}

#[cfg(test)]
mod tests {
    use heapwarden_translator::iced_x86::{Decoder, DecoderOptions};

    use super::*;

    const LOAD_ECX: &[u8] = b"\x8b\x0f";
    const LOAD_EBX: &[u8] = b"\x8b\x1f";
    const RET: &[u8] = b"\xc3";

    fn demanded(parts: &[&[u8]]) -> Option<u64> {
        let code = parts.concat();
        let decode = |pc: u64| {
            let bytes = code.get(pc as usize..).filter(|bytes| !bytes.is_empty())?;
            Some(Decoder::with_ip(64, bytes, pc, DecoderOptions::NONE).decode())
        };
        demanded_bits(&decode(0).unwrap(), &decode)
    }

    #[test]
    fn only_the_field_that_is_picked_out_is_demanded() {
        // shr ecx, 3; and ecx, 5; mov eax, ecx
        assert_eq!(demanded(&[LOAD_ECX, b"\xc1\xe9\x03\x83\xe1\x05\x89\xc8", RET]), Some(0x28));
        // shl ecx, 28; or eax, ecx
        assert_eq!(demanded(&[LOAD_ECX, b"\xc1\xe1\x1c\x09\xc8", RET]), Some(0xf));
        // cmp ch, 1; sete al
        assert_eq!(demanded(&[LOAD_ECX, b"\x80\xfd\x01\x0f\x94\xc0", RET]), Some(0xff00));
        // test byte [rdi], 0x12
        assert_eq!(demanded(&[b"\xf6\x07\x12", RET]), Some(0x12));
    }

    #[test]
    fn both_arms_of_a_branch_count_and_so_does_its_condition() {
        // test cl, 1; je over; and ecx, 0x30; mov eax, ecx; ret; over: movzx eax, ch
        let code = [LOAD_ECX, b"\xf6\xc1\x01\x74\x06\x83\xe1\x30\x89\xc8", RET, b"\x0f\xb6\xc5", RET];
        assert_eq!(demanded(&code), Some(0xff31));
        // and byte [rdi], 0xfe; then je, which looks at what is left
        assert_eq!(demanded(&[b"\x80\x27\xfe", RET]), Some(1));
        assert_eq!(demanded(&[b"\x80\x27\xfe\x74\x00", RET]), None);
    }

    #[test]
    fn a_value_that_goes_out_of_sight_is_demanded_whole() {
        let (call, store, jump): (&[u8], &[u8], &[u8]) = (b"\xe8\0\0\0\0", b"\x89\x0e", b"\xff\xe0");
        for way in [call, store, jump, b"\x90"] {
            assert_eq!(demanded(&[LOAD_ECX, way]), None);
        }
        // A call preserves ebx; and ebx, 2
        assert_eq!(demanded(&[LOAD_EBX, call, b"\x83\xe3\x02", RET]), Some(2));
        // An 8-bit `and` leaves the rest.
        assert_eq!(demanded(&[LOAD_EBX, b"\x80\xe3\x02", RET]), Some(0xffff_ff02));
    }
}
