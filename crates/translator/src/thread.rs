//! The record that the host keeps for each thread.

use alloc::alloc::{Layout, alloc};
use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, Ordering};

use heapwarden_sys::syscall;

use crate::actions::Actions;
use crate::asm::{RAX, RCX};
use crate::guest::{SystemCall, die};
use crate::signal_frame::{SignalInfo, SignalStack};
use crate::words::Word;

const HOST_STACK: u64 = 192 << 10;
const SIGNAL_STACK: u64 = 128 << 10;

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
    /// Whatever the tool keeps for the thread. It stays with the record when another thread takes that over.
    pub tool_data: u64,
}

/// The guest's general registers, as the calling thread's last exit saved them. For the host only.
pub fn saved_registers() -> [u64; 16] {
    // SAFETY: a thread that has made an exit has a record, which starts with them.
    unsafe { (Word::Thread.get() as *const [u64; 16]).read_volatile() }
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
        let _ = unsafe { syscall!(SYS_sigaltstack, &raw const stack, 0) };
    }

    /// Leaves the registers as the `syscall` instruction does.
    pub(crate) fn finish(&mut self, call: &SystemCall, result: i64) {
        let registers = &mut self.registers;
        registers.general[RAX as usize] = result as u64;
        registers.general[RCX as usize] = call.pc + 2;
        registers.general[11] = registers.flags;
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
        let unused = self.all.iter().copied().find(|&address| !self.in_use(address).load(Ordering::Acquire));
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
            // SAFETY: listed records are initialised and never freed.
            tool_data: unused.map_or(0, |address| unsafe { (*(address as *const Thread)).tool_data }),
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
            self.in_use(address).store(address == survivor.host_stack, Ordering::Relaxed);
        }
    }

    fn in_use(&self, address: u64) -> &'static AtomicBool {
        debug_assert!(self.all.contains(&address));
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
            die("no memory for another thread");
        }
        self.all.push(start + stacks);
        start + stacks
    }
}
