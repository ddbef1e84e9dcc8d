//! The memory that holds translated code, and the exits that lead from it to the host.

use alloc::collections::BTreeMap;
use core::arch::asm;
use core::ops::{Deref, DerefMut};
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use heapwarden_sys::memory::{self, Hint, READ_WRITE};
use heapwarden_sys::sparse::{self, Frontier};

use crate::asm::{Asm, Condition};
use crate::blocks::Context;
use crate::words::Word;

pub const CACHE_BYTES: u64 = 640 << 20;
const HOT_BYTES: u64 = 384 << 20;
/// This much code is not worth a huge page.
const SMALL_PROGRAM: u64 = 2 << 20;
const CONSTANT_BYTES: u64 = 16 << 20;

/// Addresses in the generated switching code, in ascending order.
#[derive(Clone, Copy, Default)]
pub(crate) struct Switch {
    /// Saves the guest's registers and calls the dispatcher.
    pub to_host: u64,
    /// Loads them again and jumps to [`Word::Resume`].
    pub to_guest: u64,
    /// From here on, a signal handler may finish the job itself.
    pub committed: u64,
    pub end: u64,
}

/// The tables of indirect branches.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Table {
    Return,
    Call,
    Jump,
    /// Any branch that carries a context other than zero.
    Carried,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reason {
    /// A direct jump whose target was not translated yet.
    Jump,
    Call,
    /// No entry of the table matched.
    Miss(Table),
    /// The guest has rewritten the code of the block that starts at `resume`.
    Rewritten,
    /// The guard of a call through the global offset table has failed.
    Import,
    Syscall,
    /// Before a far jump, call or return, which we cannot follow.
    FarBranch,
    /// In place of a write to the gs base.
    GsBase,
    Tool,
}

/// A few instructions that enter the host, followed by what it needs to know.
#[repr(C)]
pub struct Exit {
    code: [u8; 17],
    pub(crate) reason: Reason,
    pub context: Context,
    data: AtomicU32,
    /// The guest instruction.
    pub pc: u64,
    /// The offset in the cache of the last jump field that leads here.
    branch: AtomicU32,
    /// How far before the exit the guest goes on. Hot code comes first in the cache.
    resume: AtomicU32,
}

impl Exit {
    /// Whatever the tool gave to [`Emitter::new_exit`] or [`Self::set_data`].
    pub fn data(&self) -> u32 {
        self.data.load(Ordering::Acquire)
    }

    pub fn set_data(&self, data: u32) {
        self.data.store(data, Ordering::Release);
    }

    pub fn address(&self) -> u64 {
        &raw const *self as u64
    }

    pub fn resume_address(&self) -> u64 {
        self.address() - u64::from(self.resume.load(Ordering::Relaxed))
    }
}

/// Appends to the code cache. It is an [`Asm`] for the code that normally runs.
pub struct Emitter {
    hot: Asm,
    cold: Asm,
    constants: Asm,
    frontiers: [Frontier; 2],
    shared_literals: BTreeMap<u64, u64>,
    pub(crate) start: u64,
    pub(crate) switch: Switch,
    /// From a function that runs natively to its translated caller.
    pub(crate) way_back: u64,
    pub(crate) gs_base: u64,
    /// More than one thread may be running the code that we patch.
    pub(crate) threaded: bool,
    /// AMD's processors before Zen 3 take several cycles for each bit of the mask.
    pub has_quick_pext: bool,
}

impl Deref for Emitter {
    type Target = Asm;
    fn deref(&self) -> &Asm {
        &self.hot
    }
}

impl DerefMut for Emitter {
    fn deref_mut(&mut self) -> &mut Asm {
        &mut self.hot
    }
}

fn processor_family() -> u32 {
    let signature = core::arch::x86_64::__cpuid(1).eax;
    (signature >> 8 & 0xf) + (signature >> 20 & 0xff)
}

impl Emitter {
    /// The kernel puts the cache beside the libraries, whose data is then within reach of `rip`.
    pub(crate) fn new(gs_base: u64, generate_switch: impl FnOnce(&mut Asm) -> Switch) -> Option<Self> {
        let start = sparse::reserve(0, CACHE_BYTES as usize, READ_WRITE | libc::PROT_EXEC).ok()? as u64;
        let (cold_start, end) = (start + HOT_BYTES, start + CACHE_BYTES);
        let _ = memory::hint((start + SMALL_PROGRAM) as usize..cold_start as usize, Hint::HugePages);
        // SAFETY: three separate parts of a mapping that is never unmapped.
        let (mut hot, cold, constants) = unsafe {
            (
                Asm::new(start, cold_start),
                Asm::new(cold_start, end - CONSTANT_BYTES),
                Asm::new(end - CONSTANT_BYTES, end),
            )
        };
        let switch = generate_switch(&mut hot);
        let (shared_literals, has_quick_pext) = (BTreeMap::new(), !(0x15..=0x18).contains(&processor_family()));
        let frontiers = [start, cold_start].map(|start| Frontier::new(start, 64 << 10));
        Some(Self {
            hot,
            cold,
            constants,
            frontiers,
            shared_literals,
            start,
            switch,
            way_back: 0,
            gs_base,
            threaded: false,
            has_quick_pext,
        })
    }

    /// More code is about to be written.
    pub(crate) fn prepare(&mut self) {
        self.frontiers[0].reach(self.hot.here() + 512);
        self.frontiers[1].reach(self.cold.here() + 512);
    }

    /// Stores a value within reach of `rip`, and returns its address.
    pub fn literal(&mut self, value: u64) -> u64 {
        self.constants.bytes(&value.to_le_bytes());
        self.constants.here() - 8
    }

    /// Like [`Self::literal`], for a value that is asked for again and again.
    pub fn shared_literal(&mut self, value: u64) -> u64 {
        let known = self.shared_literals.get(&value).copied();
        known.unwrap_or_else(|| {
            let address = self.literal(value);
            self.shared_literals.insert(value, address);
            address
        })
    }

    fn holds(&self, address: u64) -> bool {
        address.wrapping_sub(self.start) <= CACHE_BYTES - 8
    }

    /// A literal that changes while code reads it.
    pub(crate) fn literal_at(&self, address: u64) -> &'static AtomicU64 {
        assert!(address.is_multiple_of(8) && self.holds(address));
        // SAFETY: aligned, and in the cache, which is never unmapped.
        unsafe { AtomicU64::from_ptr(address as *mut u64) }
    }

    /// Sets aside `size` bytes, aligned to that many.
    pub(crate) fn zeroed_literals(&mut self, size: u64) -> u64 {
        let start = self.constants.here().next_multiple_of(size);
        while self.constants.here() < start + size {
            self.literal(0);
        }
        start
    }

    /// An exit to [`crate::Tool::on_exit`]. Every register must hold the guest's value when it is taken.
    pub fn new_exit(&mut self, pc: u64, context: Context, data: u32) -> &'static Exit {
        self.exit_for(Reason::Tool, pc, context, data)
    }

    /// Another exit like `exit`, which resumes at the same place.
    pub fn copy_exit(&mut self, exit: &Exit, data: u32) -> &'static Exit {
        let copy = self.new_exit(exit.pc, exit.context, data);
        copy.resume.store((copy.address() - exit.resume_address()) as u32, Ordering::Relaxed);
        copy
    }

    pub(crate) fn exit_for(&mut self, reason: Reason, pc: u64, context: Context, data: u32) -> &'static Exit {
        let address = self.cold.here();
        self.cold.store_immediate(4, Word::Exit.operand(), (address - self.start) as u32);
        self.cold.jump(None, self.switch.to_host);
        self.cold.bytes(&[0; size_of::<Exit>() - 17]);
        // SAFETY: the bytes were just claimed, are aligned and stay mapped; zero is valid for every field.
        let exit = unsafe { &mut *(address as *mut Exit) };
        (exit.reason, exit.context, exit.data, exit.pc) = (reason, context, data.into(), pc);
        exit
    }

    pub fn jump_to_exit(&mut self, condition: Option<Condition>, exit: &Exit) {
        self.jump(condition, exit.address());
        self.note_branch(exit);
    }

    /// The instruction just emitted ends in a field that leads to `exit`.
    pub(crate) fn note_branch(&mut self, exit: &Exit) {
        exit.branch.store((self.here() - 4 - self.start) as u32, Ordering::Relaxed);
    }

    pub fn resume_here(&mut self, exit: &Exit) {
        exit.resume.store((exit.address() - self.here()) as u32, Ordering::Relaxed);
    }

    /// Jumps to the translation of `pc`, which must lie in the same mapping as the current instruction.
    pub fn jump_to_guest(&mut self, condition: Option<Condition>, pc: u64, context: Context) {
        let exit = self.exit_for(Reason::Jump, pc, context, 0);
        self.jump_to_exit(condition, exit);
    }

    /// Whether another thread has just diverted the exit.
    pub fn is_diverted(&self, exit: &Exit) -> bool {
        // SAFETY: the exit's first byte, which changes only under the lock that `self` stands for.
        unsafe { (exit.address() as *const u8).read_volatile() == 0xe9 }
    }

    /// From now on, jumps to `exit` arrive at `code`.
    pub fn divert(&mut self, exit: &Exit, code: u64) {
        self.overwrite_with_jump(exit.address(), code);
        match exit.branch.load(Ordering::Relaxed) {
            0 => {}
            field => _ = self.retarget(self.start + u64::from(field), code),
        }
    }

    /// Takes back the last instruction if it is a plain jump to `exit`, so that the next block follows on directly.
    pub(crate) fn retract_jump(&mut self, exit: &Exit) {
        let field = self.start + u64::from(exit.branch.load(Ordering::Relaxed));
        // SAFETY: the opcode before a field of ours.
        if !self.threaded && field + 4 == self.here() && unsafe { ((field - 1) as *const u8).read() } == 0xe9 {
            exit.branch.store(0, Ordering::Relaxed);
            // SAFETY: the rest of the hot part, from an instruction that no thread is running.
            self.hot = unsafe { Asm::new(field - 1, self.start + HOT_BYTES) };
        }
    }

    /// Replaces the instruction at `address`, which is aligned to eight bytes and at least as long.
    pub(crate) fn overwrite_with_jump(&mut self, address: u64, target: u64) {
        assert!(address.is_multiple_of(8) && self.holds(address));
        let jump = 0xe9 | u64::from(target.wrapping_sub(address + 5) as u32) << 8;
        // SAFETY: aligned, in the cache, and other threads see either instruction whole.
        unsafe { AtomicU64::from_ptr(address as *mut u64) }.store(jump, Ordering::Release);
    }

    /// Changes a jump's field, unless another thread could fetch half of the change.
    pub(crate) fn retarget(&mut self, field: u64, target: u64) -> bool {
        let safe = !self.threaded || field % 32 <= 28;
        if safe {
            self.set_field(field, target);
        }
        safe
    }

    pub(crate) fn set_field(&mut self, field: u64, target: u64) {
        assert!(self.holds(field));
        let distance = target.wrapping_sub(field + 4) as u32;
        // SAFETY: one store, to a field in the cache.
        unsafe { asm!("mov [{}], {:e}", in(reg) field, in(reg) distance, options(nostack)) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_diverted_exit_is_bypassed_and_its_copy_resumes_at_the_same_place() {
        let mut out = Emitter::new(0, |_| Switch::default()).expect("executable memory");
        let (exit, start) = (out.new_exit(0x1234, 0, 0), out.here());
        out.jump_to_exit(None, exit);
        out.resume_here(exit);
        assert_eq!(out.copy_exit(exit, 1).resume_address(), start + 5);
        out.constant(crate::asm::RAX, 42);
        out.bytes(&[0xc3]);
        out.divert(exit, exit.resume_address());
        // SAFETY: the code above is a whole function.
        let function: extern "C" fn() -> u64 = unsafe { core::mem::transmute(start) };
        assert_eq!((out.is_diverted(exit), function()), (true, 42));
    }
}
