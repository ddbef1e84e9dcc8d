//! What each thread keeps: a few thread-local words for translated code, and a larger record for the host.

use alloc::alloc::{Layout, alloc};
use alloc::vec::Vec;
use core::arch::{asm, global_asm};
use core::sync::atomic::{AtomicBool, Ordering};

use crate::asm::{FS, Mem};
use crate::signal_frame::{SignalInfo, SignalStack};
use crate::signals::Actions;
use crate::sys;

/// How many thread-local words belong to the tool. They start as zero.
pub const TOOL_WORDS: usize = 9;

const HOST_STACK: u64 = 192 << 10;
const SIGNAL_STACK: u64 = 128 << 10;

#[derive(Clone, Copy)]
pub(crate) enum Word {
    Thread,
    /// The offset of the exit that was taken.
    Exit,
    /// Where the host returns to.
    Resume,
    /// The guest's value of a register that we borrowed.
    Spill,
    /// The destination of an indirect branch.
    Target,
    /// The guest's `rax`, while the flags are in it.
    Rax,
    FirstOfTool,
}

global_asm!(
    ".pushsection .tbss.heapwarden_words, \"awT\", @nobits",
    ".balign 8",
    ".globl heapwarden_words",
    ".hidden heapwarden_words",
    "heapwarden_words: .zero {size}",
    ".popsection",
    size = const 8 * (Word::FirstOfTool as usize + TOOL_WORDS),
);

fn offset(index: usize) -> i64 {
    let first: i64;
    // SAFETY: reads our own entry in the global offset table.
    unsafe { asm!("mov {}, [rip + heapwarden_words@gottpoff]", out(reg) first, options(nostack, pure, nomem)) };
    first + 8 * index as i64
}

fn operand(index: usize) -> Mem {
    Mem { segment: FS, displacement: offset(index) as i32, ..Mem::default() }
}

fn read(index: usize) -> u64 {
    let value;
    // SAFETY: the word is one of ours.
    unsafe { asm!("mov {}, fs:[{}]", out(reg) value, in(reg) offset(index), options(nostack, readonly)) };
    value
}

fn write(index: usize, value: u64) {
    // SAFETY: the word is one of ours.
    unsafe { asm!("mov fs:[{}], {}", in(reg) offset(index), in(reg) value, options(nostack)) };
}

impl Word {
    pub(crate) fn operand(self) -> Mem {
        operand(self as usize)
    }

    pub(crate) fn get(self) -> u64 {
        read(self as usize)
    }

    pub(crate) fn set(self, value: u64) {
        write(self as usize, value);
    }
}

pub fn tool_word_operand(index: usize) -> Mem {
    operand(Word::FirstOfTool as usize + index % TOOL_WORDS)
}

pub fn tool_word(index: usize) -> u64 {
    read(Word::FirstOfTool as usize + index % TOOL_WORDS)
}

pub fn set_tool_word(index: usize, value: u64) {
    write(Word::FirstOfTool as usize + index % TOOL_WORDS, value);
}

/// The guest's registers while the host runs. The rest of the vector state stays in the processor.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Registers {
    /// Indexed by [`crate::asm::Reg`].
    pub general: [u64; 16],
    pub flags: u64,
    pub xmm: [[u64; 2]; 16],
}

#[repr(C)]
pub struct Thread {
    pub registers: Registers,
    /// The guest instruction of the last exit, for debuggers.
    pub(crate) pc: u64,
    /// Counts from zero, in order of creation.
    pub number: u64,
    pub(crate) host_stack: u64,
    /// A signal waits for the guest to reach an instruction boundary. All others are blocked meanwhile.
    pub(crate) pending: AtomicBool,
    pub(crate) in_use: AtomicBool,
    pub(crate) pending_info: SignalInfo,
    /// The guest's signal mask, while ours is in force.
    pub(crate) mask: u64,
    /// What the guest believes its alternate signal stack to be.
    pub(crate) guest_signal_stack: SignalStack,
    pub(crate) actions: *const Actions,
    /// Room for the table of a child that shares memory but not handlers.
    pub(crate) own_actions: Actions,
    /// An address without code that the guest was sent to, so that it faults as it would have.
    pub(crate) stray: Option<u64>,
}

impl Thread {
    pub(crate) fn signal_stack(&self) -> SignalStack {
        SignalStack { start: self.host_stack - HOST_STACK - SIGNAL_STACK, flags: 0, size: SIGNAL_STACK }
    }

    /// Makes this record the calling thread's.
    pub(crate) fn adopt(&mut self) {
        Word::Thread.set(&raw mut *self as u64);
        let stack = self.signal_stack();
        // SAFETY: sigaltstack is given memory that is set aside for it.
        unsafe { sys::syscall(131, [&raw const stack as u64, 0]) };
    }
}

/// Every record ever made. Those of ended threads are used again.
#[derive(Default)]
pub(crate) struct Threads {
    all: Vec<u64>,
    created: u64,
}

impl Threads {
    pub(crate) fn create(&mut self, actions: *const Actions) -> &'static mut Thread {
        let unused = self.all.iter().copied().find(|&address| !Self::in_use(address).load(Ordering::Acquire));
        let address = unused.unwrap_or_else(|| self.grow());
        let thread = Thread {
            registers: Registers::default(),
            pc: 0,
            number: self.created,
            host_stack: address,
            pending: AtomicBool::new(false),
            in_use: AtomicBool::new(true),
            pending_info: [0; 16],
            mask: 0,
            guest_signal_stack: SignalStack::DISABLED,
            actions,
            own_actions: Actions::new(),
            stray: None,
        };
        self.created += 1;
        // SAFETY: the memory is never freed, and no thread uses it.
        unsafe {
            (address as *mut Thread).write(thread);
            &mut *(address as *mut Thread)
        }
    }

    /// Only the thread that forked lives on in the child.
    pub(crate) fn keep_only(&mut self, survivor: &Thread) {
        for &address in &self.all {
            Self::in_use(address).store(address == survivor.host_stack, Ordering::Relaxed);
        }
    }

    fn in_use(address: u64) -> &'static AtomicBool {
        // SAFETY: listed records are initialised and never freed.
        unsafe { &(*(address as *const Thread)).in_use }
    }

    /// The two stacks lie below the record.
    fn grow(&mut self) -> u64 {
        let stacks = HOST_STACK + SIGNAL_STACK;
        let layout = Layout::from_size_align(stacks as usize + size_of::<Thread>(), 64).expect("a valid layout");
        // SAFETY: the size is not zero.
        let start = unsafe { alloc(layout) } as u64;
        if start == 0 {
            sys::die("no memory for another thread");
        }
        self.all.push(start + stacks);
        start + stacks
    }
}
