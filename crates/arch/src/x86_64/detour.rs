//! Turns the calls of a function aside. Its first instructions become a jump to a stub, which either goes to a handler
//! or runs those instructions and goes back.

use core::mem::offset_of;
use core::sync::atomic::{AtomicBool, AtomicUsize};

use super::decode::{Instruction, Kind, decode};

pub const JUMP_BYTES: usize = 5;
pub const STUB_BYTES: usize = 192;
/// A stub this near to both ends of an object reaches all of it.
pub const REACH: usize = (1 << 31) - (1 << 20);
/// Functions start at multiples of this, with padding before them.
pub const FUNCTION_ALIGNMENT: usize = 16;
const TRAP: u8 = 0xcc;

/// What every stub consults.
#[repr(C)]
#[derive(Default)]
pub struct Gate {
    pub heap_start: AtomicUsize,
    pub heap_length: AtomicUsize,
    /// Whether calls that bring no block go to their handlers.
    pub open: AtomicBool,
    /// Whether a block outside the heap is sure to be the old allocator's.
    pub others_are_old: AtomicBool,
}

impl Gate {
    pub const fn closed() -> Self {
        Self {
            heap_start: AtomicUsize::new(0),
            heap_length: AtomicUsize::new(0),
            open: AtomicBool::new(false),
            others_are_old: AtomicBool::new(false),
        }
    }
}

/// Which calls a stub turns aside.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Always,
    WhileOpen,
    /// By the block in this argument: ours, and none while the gate is open. Another's goes to the general handler, or
    /// straight back if `passes` and the gate says that it may.
    ByBlock {
        argument: usize,
        passes: bool,
    },
}

pub struct Handlers {
    pub gate: usize,
    /// A function of the same type as the one turned aside. Without it, `general` gets every call.
    pub direct: Option<usize>,
    /// Made by [`general_entry`](crate::general_entry), and given `record`.
    pub general: usize,
    pub record: usize,
}

/// The bytes to write. All zero is valid.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Detour {
    pub function: usize,
    pub stub: usize,
    /// Does what the function did.
    pub original: usize,
    /// What the jump takes the place of.
    pub replaced: [u8; JUMP_BYTES],
    /// For each instruction that the jump covers, by its offset, its offset in the stub.
    moved: [u8; 11],
    pub code: [u8; STUB_BYTES],
}

/// What a general handler returns.
#[repr(C)]
pub struct Outcome {
    pub result: usize,
    /// If not zero, the function that gets the call instead, with the arguments as the handler left them.
    pub instead: usize,
}

struct Assembler {
    detour: Detour,
    length: usize,
}

impl Assembler {
    fn put(&mut self, bytes: &[u8]) {
        self.detour.code[self.length..][..bytes.len()].copy_from_slice(bytes);
        self.length += bytes.len();
    }

    fn with_constant(&mut self, opcode: [u8; 2], value: usize) {
        self.put(&opcode);
        self.put(&value.to_le_bytes());
    }

    /// Returns what to give [`Self::land`].
    fn short_branch(&mut self, opcode: u8) -> usize {
        self.put(&[opcode, 0]);
        self.length
    }

    fn land(&mut self, branch: Option<usize>) {
        branch.inspect(|&end| self.detour.code[end - 1] = (self.length - end) as u8);
    }

    fn distance_to(&self, target: usize, from: usize) -> Option<[u8; 4]> {
        i32::try_from(target.wrapping_sub(self.detour.stub + from) as isize).ok().map(i32::to_le_bytes)
    }

    fn long_branch(&mut self, opcode: &[u8], target: usize) -> Option<()> {
        self.put(opcode);
        self.put(&self.distance_to(target, self.length + 4)?);
        Some(())
    }

    /// Spoils `rax`, `r11` and the flags, which no caller expects to keep.
    fn route(&mut self, route: Route, handlers: &Handlers) {
        const TO_RAX: [u8; 2] = [0x48, 0xb8];
        const TO_R11: [u8; 2] = [0x49, 0xbb];
        const JUMP_TO_RAX: [u8; 2] = [0xff, 0xe0];
        let (below, equal, unequal, always) = (0x72, 0x74, 0x75, 0xeb);
        let is_clear = |field: usize| [0x41, 0x80, 0x7b, field as u8, 0]; // cmp byte [r11 + field], 0
        let [mut ours, mut old, mut other, mut closed] = [None; 4];
        self.with_constant(TO_R11, handlers.gate);
        if let Route::ByBlock { argument, passes } = route {
            let register = [7, 6, 2, 1][argument];
            self.put(&[0x48, 0x89, 0xc0 | register << 3]); // mov rax, block
            self.put(&[0x49, 0x2b, 0x43, offset_of!(Gate, heap_start) as u8]); // sub rax, [r11 + ..]
            self.put(&[0x49, 0x3b, 0x43, offset_of!(Gate, heap_length) as u8]); // cmp rax, [r11 + ..]
            ours = Some(self.short_branch(below));
            self.put(&[0x48, 0x85, 0xc0 | register << 3 | register]); // test block, block
            let none = self.short_branch(equal);
            if passes {
                self.put(&is_clear(offset_of!(Gate, others_are_old)));
                old = Some(self.short_branch(unequal));
            }
            other = Some(self.short_branch(always));
            self.land(Some(none));
        }
        if route != Route::Always {
            self.put(&is_clear(offset_of!(Gate, open)));
            closed = Some(self.short_branch(equal));
        }
        self.land(ours);
        if let Some(direct) = handlers.direct {
            self.with_constant(TO_RAX, direct);
            self.put(&JUMP_TO_RAX);
        }
        self.land(other);
        self.with_constant(TO_R11, handlers.record);
        self.with_constant(TO_RAX, handlers.general);
        self.put(&JUMP_TO_RAX);
        self.land(old);
        self.land(closed);
    }

    /// Copies the instruction that `code` starts with, from `address`.
    fn relocate(&mut self, code: &[u8], address: usize, Instruction { length, kind }: Instruction) -> Option<()> {
        let target = |distance: i32| (address + length).wrapping_add_signed(distance as isize);
        match kind {
            Kind::Plain | Kind::Padding => self.put(&code[..length]),
            Kind::Addresses { at } => {
                let distance = i32::from_le_bytes(*code[at..].first_chunk()?);
                let distance = self.distance_to(target(distance), self.length + length)?;
                [&code[..at], &distance, &code[at + 4..length]].into_iter().for_each(|part| self.put(part));
            }
            Kind::Jump { distance } => self.long_branch(&[0xe9], target(distance))?,
            Kind::Branch { condition, distance } => self.long_branch(&[0x0f, 0x80 | condition], target(distance))?,
            // It returns to the function itself, which has unwind tables.
            Kind::Call { distance } => {
                let [a, b, c, d, e, f, g, h] = target(0).to_le_bytes();
                self.put(&[0x68, a, b, c, d, 0xc7, 0x44, 0x24, 4, e, f, g, h]); // push low; mov [rsp + 4], high
                self.long_branch(&[0xe9], target(distance))?;
            }
            Kind::Immovable => return None,
        }
        Some(())
    }
}

impl Detour {
    /// `code` is the function's `size` bytes and those up to the next multiple of [`FUNCTION_ALIGNMENT`]. None if there
    /// is no room for a jump, something jumps into the middle of it, or the stub is out of reach.
    pub fn new(
        function: usize,
        code: &[u8],
        size: usize,
        stub: usize,
        route: Route,
        handlers: &Handlers,
    ) -> Option<Self> {
        let instructions = |end: usize| {
            let at = move |offset: usize| (offset < end).then(|| Some((offset, decode(code.get(offset..)?)?)))?;
            core::iter::successors(at(0), move |(offset, instruction)| at(offset + instruction.length))
        };
        let lands_inside = |(offset, Instruction { length, kind })| match kind {
            Kind::Jump { distance } | Kind::Branch { distance, .. } => {
                (1..JUMP_BYTES as isize).contains(&((offset + length) as isize + distance as isize))
            }
            _ => false,
        };
        if size == 0 || instructions(size).any(lands_inside) {
            return None;
        }
        let detour = Self {
            function,
            stub,
            original: 0,
            replaced: *code.first_chunk()?,
            moved: [0; 11],
            code: [TRAP; STUB_BYTES],
        };
        let (mut out, mut covered) = (Assembler { detour, length: 0 }, 0);
        out.route(route, handlers);
        out.detour.original = stub + out.length;
        for (offset, instruction) in instructions(JUMP_BYTES) {
            (offset < size || instruction.kind == Kind::Padding).then_some(())?;
            out.detour.moved[offset] = out.length as u8;
            out.relocate(&code[offset..], function + offset, instruction)?;
            covered = offset + instruction.length;
        }
        (covered >= JUMP_BYTES).then_some(())?;
        out.long_branch(&[0xe9], function + covered)?;
        Some(out.detour)
    }

    /// What goes at the start of the function.
    pub fn jump(&self) -> [u8; JUMP_BYTES] {
        let [a, b, c, d] = (self.stub.wrapping_sub(self.function + JUMP_BYTES) as u32).to_le_bytes();
        [0xe9, a, b, c, d]
    }

    /// Where a thread must go on if it stands inside what the jump will cover.
    pub fn moved(&self, pc: usize) -> Option<usize> {
        let offset = Some(pc.wrapping_sub(self.function)).filter(|offset| (1..JUMP_BYTES).contains(offset))?;
        (self.moved[offset] != 0).then(|| self.stub + usize::from(self.moved[offset]))
    }
}

/// Defines a general handler, which calls `$target(&mut [usize; 6], record, &Call)` for an [`Outcome`].
#[macro_export]
macro_rules! general_entry {
    ($visibility:vis fn $name:ident => $target:path) => {
        #[unsafe(naked)]
        $visibility unsafe extern "C" fn $name() {
            core::arch::naked_asm!(
                ".cfi_startproc",
                ".irp register, rbp, r9, r8, rcx, rdx, rsi, rdi",
                "push \\register",
                ".cfi_adjust_cfa_offset 8",
                ".endr",
                "mov rdi, rsp",
                "mov rsi, r11",
                "lea rdx, [rsp + 48]",
                "call {}",
                "test rdx, rdx",
                "jnz 2f",
                // A pointer left on the stack could hide a leak.
                ".irp offset, 0, 8, 16, 24, 32, 40",
                "mov [rsp + \\offset], rdx",
                ".endr",
                "add rsp, 56",
                ".cfi_def_cfa_offset 8",
                "ret",
                ".cfi_def_cfa_offset 64",
                "2: mov r11, rdx",
                ".irp register, rdi, rsi, rdx, rcx, r8, r9, rbp",
                "pop \\register",
                ".cfi_adjust_cfa_offset -8",
                ".endr",
                "jmp r11",
                ".cfi_endproc",
                sym $target,
            )
        }
    };
}
