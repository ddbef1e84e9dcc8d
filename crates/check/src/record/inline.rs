//! The machine code that writes one record. It is [`super::outlet::Outlet::send`], with no trip to the host.

use alloc::boxed::Box;
use core::mem::offset_of;

use heapwarden_trace::{CAPACITY, Cell, Channel};
use heapwarden_translator::asm::{Condition, FS, Mem, RAX, RBX, RCX, RDI, RDX, RSI, RSP, Reg};
use heapwarden_translator::{Emitter, Instrumenter, Step, tool_word_operand as word};

use super::outlet::{CHANNEL, INSTRUCTIONS, SCRATCH, THREAD};

/// Why translated code comes to the host.
pub const NO_ROOM: u32 = 0;
pub const IRREGULAR: u32 = 1;

const BORROWED: [Reg; 4] = [RAX, RCX, RDX, RBX];
const SAVED_FLAGS: usize = SCRATCH + BORROWED.len();
const NOT_LESS: Condition = Condition(0xd);
const ADD_FROM: u8 = 0x03;
const _: () = assert!(size_of::<Cell>() == 1 << 5 && CAPACITY.is_power_of_two());

#[derive(Clone, Copy)]
pub enum Address {
    Fixed(u64),
    Computed(Mem),
}

fn saved(register: Reg) -> Mem {
    word(SCRATCH + usize::from(register))
}

/// A field of the cell that `take_cell` has picked.
fn cell(offset: usize) -> Mem {
    Mem::at(RBX, (offset_of!(Channel, cells) + offset) as i32)
}

/// Records an access by the instruction at `pc`.
pub fn record_access(out: &mut Emitter, pc: u64, address: Address, size: u16, tag: u32, flags_live: bool) {
    BORROWED.iter().for_each(|&register| out.store(saved(register), register));
    match address {
        Address::Fixed(address) => out.constant(RDX, address),
        Address::Computed(mem) => out.lea(RDX, mem),
    }
    if flags_live {
        out.save_flags();
        out.store(word(SAVED_FLAGS), RAX);
    }
    if matches!(address, Address::Computed(Mem { segment: FS, .. })) {
        // Thread-local storage starts with its own address.
        out.op(8, &[ADD_FROM], RDX, Mem { segment: FS, ..Mem::default() });
    }
    take_cell(out, pc);
    out.store(cell(0), RDX);
    out.constant(RDX, pc);
    out.store(cell(8), RDX);
    out.copy(RDX, RSP);
    out.bytes(&[0x48, 0xc1, 0xe2, 16, 0x48, 0x81, 0xca]); // shl rdx, 16; or rdx, size
    out.imm32(size.into());
    out.store(cell(16), RDX);
    out.bytes(&[0xba]); // mov edx, tag
    out.imm32(tag);
    publish(out);
    if flags_live {
        out.load(RAX, word(SAVED_FLAGS));
        out.restore_flags();
    }
    BORROWED.iter().for_each(|&register| out.load(register, saved(register)));
}

/// Adds to the instructions that the thread's next record will carry, leaving the flags alone.
pub fn count_instructions(out: &mut Emitter, tag: u32) {
    out.store(saved(RAX), RAX);
    out.load(RAX, word(INSTRUCTIONS));
    out.lea(RAX, Mem::at(RAX, tag as i32));
    out.store(word(INSTRUCTIONS), RAX);
    out.load(RAX, saved(RAX));
}

/// Takes a ticket and waits for room. Leaves the stamp in `ecx` and points `rbx` so that [`cell`] works.
fn take_cell(out: &mut Emitter, pc: u64) {
    let field = |offset: usize| Mem::at(RBX, offset as i32);
    out.load(RBX, word(CHANNEL));
    out.bytes(&[0xb8, 1, 0, 0, 0]); // mov eax, 1
    out.compare_immediate(1, field(offset_of!(Channel, threaded)), 0);
    out.bytes(&[0x74, 1, 0xf0]); // je past the lock prefix
    out.op(8, &[0x0f, 0xc1], RAX, field(offset_of!(Channel, tickets))); // xadd
    out.lea(RCX, Mem::at(RAX, -(CAPACITY as i32)));
    out.op(8, &[0x3b], RCX, field(offset_of!(Channel, consumed))); // cmp
    let exit = out.new_exit(pc, 0, NO_ROOM);
    out.jump_to_exit(Some(NOT_LESS), exit);
    out.resume_here(exit);
    out.lea(RCX, Mem::at(RAX, 1));
    out.bytes(&[0x25]); // and eax, CAPACITY - 1
    out.imm32(CAPACITY as u32 - 1);
    out.bytes(&[0xc1, 0xe0, 5, 0x48, 0x01, 0xc3]); // shl eax, 5; add rbx, rax
}

/// Completes the tag in `edx` and stamps the cell.
fn publish(out: &mut Emitter) {
    out.op(4, &[ADD_FROM], RDX, word(THREAD));
    out.op(4, &[ADD_FROM], RDX, word(INSTRUCTIONS));
    out.store_immediate(4, word(INSTRUCTIONS), 0);
    out.op(4, &[0x89], RDX, cell(offset_of!(Cell, tag)));
    out.op(4, &[0x89], RCX, cell(offset_of!(Cell, stamp)));
}

/// Sends a record from the runtime's hooks and the string functions.
///
/// They run as guest code, where a signal handler could leave a ticket unfilled for ever. So this function is empty,
/// and its translation holds the sending, in which no handler runs.
#[unsafe(naked)]
pub extern "C" fn send_as_guest(first: u64, second: u64, third: u64, tag: u32) {
    core::arch::naked_asm!("ret")
}

struct GuestSender;

pub fn guest_sender(pc: u64) -> Option<Box<dyn Instrumenter>> {
    (pc == send_as_guest as *const () as u64).then(|| Box::new(GuestSender) as _)
}

impl Instrumenter for GuestSender {
    fn before(&mut self, out: &mut Emitter, step: &Step) {
        // The calling convention leaves us the flags and all but one of the registers.
        out.store(saved(RBX), RBX);
        out.store(saved(RCX), RCX);
        take_cell(out, step.instruction.ip());
        (0..).step_by(8).zip([RDI, RSI, RDX]).for_each(|(offset, operand)| out.store(cell(offset), operand));
        out.load(RDX, saved(RCX));
        publish(out);
        out.load(RBX, saved(RBX));
    }
}
