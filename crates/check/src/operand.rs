//! Which bytes an instruction touches.

use core::arch::asm;

use heapwarden_translator::Registers;
use heapwarden_translator::asm::{Mem, RCX, RDI, RSI, RSP, general};
use heapwarden_translator::guest::{PAGE, peek};
use heapwarden_translator::iced_x86::{
    Decoder, DecoderOptions, Instruction, InstructionInfo, Mnemonic, OpAccess, OpKind, Register,
};

/// The flag that makes string instructions run backward.
pub const DIRECTION: u64 = 0x400;

/// An instruction's explicit memory operand.
#[derive(Clone, Copy)]
pub struct Operand {
    pub mem: Mem,
    pub size: u32,
    pub reads: bool,
    pub writes: bool,
    /// A mask picks the elements.
    pub masked: bool,
}

impl Operand {
    /// None for operands that touch nothing, and for those that [`Mem`] cannot express.
    pub fn of(instruction: &Instruction, info: &InstructionInfo) -> Option<Self> {
        use Mnemonic::*;
        let index = (0..instruction.op_count()).find(|&index| instruction.op_kind(index) == OpKind::Memory)?;
        let (reads, writes) = match info.op_access(index) {
            OpAccess::Read | OpAccess::CondRead => (true, false),
            OpAccess::Write | OpAccess::CondWrite => (false, true),
            OpAccess::ReadWrite | OpAccess::ReadCondWrite => (true, true),
            _ => return None,
        };
        let size = match instruction.mnemonic() {
            Clflush | Clflushopt | Clwb | Xlatb => return None,
            // The register can reach far beyond the operand.
            Bt | Bts | Btr | Btc if instruction.op1_kind() == OpKind::Register => return None,
            Xsave | Xsave64 | Xsavec | Xsavec64 | Xsaveopt | Xsaveopt64 => 576,
            _ => instruction.memory_size().size() as u32,
        };
        let masked = instruction.op_mask() != Register::None || has_vector_mask(instruction);
        Mem::of(instruction).filter(|_| size != 0).map(|mem| Self { mem, size, reads, writes, masked })
    }

    /// Not on the stack, in thread-local storage or at a fixed address.
    pub fn may_be_in_heap(&self) -> bool {
        let Mem { segment, narrow, base, index, .. } = self.mem;
        // A scaled index without a base picks from a static table.
        segment == 0 && !narrow && base != Some(RSP) && (base.is_some() || matches!(index, Some((_, 0))))
    }
}

fn has_vector_mask(instruction: &Instruction) -> bool {
    use Mnemonic::*;
    matches!(instruction.mnemonic(), Vmaskmovps | Vmaskmovpd | Vpmaskmovd | Vpmaskmovq)
}

/// Whether the bytes touched depend on more than an address, so that only [`for_each_range`] knows them.
pub fn is_irregular(instruction: &Instruction) -> bool {
    let prefetch = instruction.is_vsib() && instruction.op_count() == 1;
    instruction.is_string_instruction()
        || instruction.is_vsib() && !prefetch
        || matches!(instruction.mnemonic(), Mnemonic::Maskmovdqu | Mnemonic::Vmaskmovdqu)
}

/// The guest's instruction at `pc`, which has been translated.
pub fn decode(pc: u64) -> Instruction {
    let byte_by_byte = || core::array::from_fn(|offset| peek(pc + offset as u64).unwrap_or(0));
    let bytes: [u8; 16] = (pc % PAGE <= PAGE - 16).then(|| peek(pc)).flatten().unwrap_or_else(byte_by_byte);
    Decoder::with_ip(64, &bytes, pc, DecoderOptions::NONE).decode()
}

/// How many bytes `xsave` or one of its kin may write, if it is asked for these components.
pub fn saved_state_size(instruction: &Instruction, components: u64) -> u64 {
    let is_compact = matches!(instruction.mnemonic(), Mnemonic::Xsavec | Mnemonic::Xsavec64);
    #[allow(unused_unsafe)]
    // SAFETY: a processor that has `xsave` has this leaf.
    let describe = |component| unsafe { core::arch::x86_64::__cpuid_count(0xd, component) };
    let components = components as u32 & describe(0).eax;
    let wanted = (2..32).filter(|component| components >> component & 1 != 0).map(describe);
    let end = wanted.fold(576u32, |end, part| match is_compact {
        true => end.next_multiple_of(if part.ecx & 2 == 0 { 1 } else { 64 }) + part.eax,
        false => end.max(part.ebx + part.eax),
    });
    end.into()
}

/// The host leaves mask registers, and all but the low 128 bits of vector registers, as the guest had them.
fn mask_register(register: Register) -> u64 {
    let mut masks = [0u64; 8];
    // SAFETY: the guest is about to run an AVX-512 instruction. Stores into the array.
    unsafe {
        asm!(".irp n,1,2,3,4,5,6,7", "kmovq [{0} + 8 * \\n], k\\n", ".endr", in(reg) &mut masks, options(nostack))
    };
    masks[register.number()]
}

pub fn vector_register(registers: &Registers, register: Register, evex: bool) -> [u8; 64] {
    let mut value = if evex || register.is_ymm() { live_vector(register, evex) } else { [0; 64] };
    if let Some([low, high]) = registers.xmm.get(register.number()) {
        value[..8].copy_from_slice(&low.to_le_bytes());
        value[8..16].copy_from_slice(&high.to_le_bytes());
    }
    value
}

fn live_vector(register: Register, evex: bool) -> [u8; 64] {
    let mut all = [[0u8; 64]; 32];
    // SAFETY: the guest is about to run an instruction of the same extension. Stores into the array.
    unsafe {
        if evex {
            asm!(".irp n,0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31",
                "vmovups [{0} + 64 * \\n], zmm\\n", ".endr", in(reg) &mut all, options(nostack));
        } else {
            asm!(".irp n,0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15",
                "vmovups [{0} + 64 * \\n], ymm\\n", ".endr", in(reg) &mut all, options(nostack));
        }
    }
    all[register.number()]
}

fn sign_bits(vector: [u8; 64], element: usize) -> u64 {
    vector.chunks(element).enumerate().fold(0, |mask, (lane, bytes)| mask | u64::from(bytes[element - 1] >> 7) << lane)
}

pub struct Range {
    pub address: u64,
    pub length: u64,
    pub write: bool,
}

/// The exact ranges of a masked operand, or of an instruction that [`is_irregular`]. Reads come first.
pub fn for_each_range(instruction: &Instruction, registers: &Registers, visit: &mut dyn FnMut(Range)) {
    use Mnemonic::*;
    if instruction.is_string_instruction() {
        return string_ranges(instruction, registers, visit);
    }
    let memory = instruction.memory_size();
    let (element, write) = (memory.element_size().max(1), instruction.op0_kind() != OpKind::Register);
    let vector = |operand| vector_register(registers, instruction.op_register(operand), false);
    let evex = instruction.op_mask() != Register::None;
    let (element, lanes) = match instruction.mnemonic() {
        Maskmovdqu | Vmaskmovdqu => (1, sign_bits(vector(2), 1) & 0xffff),
        _ if evex => (element, mask_register(instruction.op_mask())),
        _ => (element, sign_bits(vector(if instruction.is_vsib() { 2 } else { 1 }), element)),
    };
    if instruction.is_vsib() {
        let indexes = vector_register(registers, instruction.memory_index(), evex);
        let width = if instruction.is_vsib64() { 8 } else { 4 };
        let data = instruction.op_register(u32::from(write));
        let base = general(instruction.memory_base()).map_or(0, |base| registers.general[base as usize]);
        let count = (instruction.memory_index().size() / width).min(data.size() / element);
        for (_, bytes) in indexes.chunks(width).take(count).enumerate().filter(|(lane, _)| lanes >> lane & 1 != 0) {
            let index =
                bytes.iter().rev().fold(i64::from(bytes[width - 1] as i8), |value, &byte| value << 8 | i64::from(byte));
            let offset = index.wrapping_mul(instruction.memory_index_scale().into()) as u64;
            let address = base.wrapping_add(instruction.memory_displacement64()).wrapping_add(offset);
            visit(Range { address, length: element as u64, write });
        }
        return;
    }
    let (address, count) = match instruction.mnemonic() {
        Maskmovdqu | Vmaskmovdqu => (registers.general[RDI as usize], 16),
        _ => (Mem::of(instruction).map_or(0, |mem| mem.address(&registers.general)), memory.size() / element),
    };
    let mut lanes = lanes & u64::MAX >> (64 - count.clamp(1, 64));
    if let Vpcompressb | Vpcompressw | Vpcompressd | Vpcompressq | Vcompressps | Vcompresspd | Vpexpandb | Vpexpandw
    | Vpexpandd | Vpexpandq | Vexpandps | Vexpandpd = instruction.mnemonic()
    {
        lanes = u64::MAX.checked_shr(lanes.count_zeros()).unwrap_or(0);
    }
    while lanes != 0 {
        let first = lanes.trailing_zeros();
        let run = (lanes >> first).trailing_ones();
        let element = element as u64;
        visit(Range { address: address + u64::from(first) * element, length: u64::from(run) * element, write });
        lanes &= u64::MAX.checked_shl(first + run).unwrap_or(0);
    }
}

fn string_ranges(instruction: &Instruction, registers: &Registers, visit: &mut dyn FnMut(Range)) {
    let (element, down) = (instruction.memory_size().size() as u64, registers.flags & DIRECTION != 0);
    let uses = |kind| (0..instruction.op_count()).any(|operand| instruction.op_kind(operand) == kind);
    let (source, destination) = (uses(OpKind::MemorySegRSI), uses(OpKind::MemoryESRDI));
    let [rsi, rdi] = [RSI, RDI].map(|register| registers.general[register as usize]);
    let repeated = instruction.has_rep_prefix() || instruction.has_repne_prefix();
    let mut count = if repeated { registers.general[RCX as usize] } else { 1 };
    let compares = instruction.rflags_written() != 0;
    if compares {
        let fetch = |start: u64, index: u64| {
            let address = start.wrapping_add(if down { index.wrapping_neg() } else { index }.wrapping_mul(element));
            (0..element).try_fold(0, |value, byte| Some(value | u64::from(peek::<u8>(address + byte)?) << (8 * byte)))
        };
        let accumulator = Some(registers.general[0] & u64::MAX >> (64 - 8 * element));
        let stops = |&index: &u64| {
            let (left, right) = (if source { fetch(rsi, index) } else { accumulator }, fetch(rdi, index));
            left.is_none() || right.is_none() || (left == right) == instruction.has_repne_prefix()
        };
        count = (0..count).find(stops).map_or(count, |index| index + 1);
    }
    let length = count.saturating_mul(element);
    for (used, start, write) in [(source, rsi, false), (destination, rdi, !compares)] {
        if used && length != 0 {
            visit(Range {
                address: if down { start.wrapping_add(element).wrapping_sub(length) } else { start },
                length,
                write,
            });
        }
    }
}
