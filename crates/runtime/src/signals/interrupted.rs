//! Names the system call that a signal interrupted, from the thread's own code and stack, or says that it is unknown.

use heapwarden_unwind::Stack;
use heapwarden_unwind::Use::Pointer;
use libc::*;

use super::number_source::{NumberSource, number_source};
use crate::stacks::walk::{Memory, is_readable, rule_at};

pub const SYSCALL: [u8; 2] = [0x0f, 0x05];
/// See [`left_by_our_stub`].
pub const SEAL: usize = 0x6877_6e72;
const MOST_CALLS: usize = 1024;
const CODE_BYTES: usize = 96;
/// The end of `__syscall_cancel_arch`, through which glibc 2.41 and later make every cancellable call.
const CANCELLATION_BRIDGE: &[u8] = b"\x4c\x8b\x44\x24\x08\x4c\x8b\x4c\x24\x10\x4c\x89\x5c\x24\x08";
const BY_ENCODING: [c_int; 16] = [
    REG_RAX, REG_RCX, REG_RDX, REG_RBX, REG_RSP, REG_RBP, REG_RSI, REG_RDI, REG_R8, REG_R9, REG_R10, REG_R11, REG_R12,
    REG_R13, REG_R14, REG_R15,
];

/// A thread that has just come back from the kernel.
pub struct Returning<'a> {
    context: &'a ucontext_t,
    /// What comes before the `syscall` instruction.
    code: &'a [u8],
}

/// The readable bytes just before an address.
fn code_before<'a>(end: usize) -> &'a [u8] {
    let starts = [end.saturating_sub(CODE_BYTES), end.saturating_sub(1) & !(heapwarden_sys::PAGE - 1)];
    match starts.into_iter().find(|&start| is_readable(start) && is_readable(end - 1)) {
        // SAFETY: both ends were just found readable, and the thread is running this code.
        Some(start) => unsafe { core::slice::from_raw_parts(start as *const u8, end - start) },
        None => &[],
    }
}

fn word_at(address: usize) -> Option<usize> {
    { Memory::UNTRUSTED }.read(address, Pointer)
}

impl<'a> Returning<'a> {
    pub fn at(context: &'a ucontext_t) -> Option<Self> {
        let [after, return_address] = [REG_RIP, REG_RCX].map(|name| context.uc_mcontext.gregs[name as usize] as usize);
        // The instruction leaves its own end in rcx, which a jump to here would not.
        let code = (after == return_address).then(|| code_before(after))?.strip_suffix(&SYSCALL)?;
        Some(Self { context, code })
    }

    pub fn register(&self, name: c_int) -> usize {
        self.context.uc_mcontext.gregs[name as usize] as usize
    }

    pub fn arguments(&self) -> [usize; 6] {
        [REG_RDI, REG_RSI, REG_RDX, REG_R10, REG_R8, REG_R9].map(|name| self.register(name))
    }

    pub fn number(&self) -> Option<i64> {
        let number = match self.code.ends_with(CANCELLATION_BRIDGE) {
            true => self.pushed_by_wrapper(),
            false => self.loaded_by_code().or_else(|| self.left_by_our_stub()),
        };
        number.filter(|&number| number < MOST_CALLS).map(|number| number as i64)
    }

    fn loaded_by_code(&self) -> Option<usize> {
        let encoded = |number: u8| self.register(BY_ENCODING[usize::from(number)]);
        let value = match number_source(self.code)? {
            NumberSource::Constant(number) => number as usize,
            NumberSource::Register(number) => encoded(number),
            NumberSource::Stack { base, offset } => {
                let address = encoded(base).wrapping_add_signed(offset as isize);
                address.is_multiple_of(4).then(|| word_at(address & !7))?? >> (address % 8 * 8)
            }
        };
        Some(value as u32 as usize)
    }

    /// Our `syscall` leaves the number under the stack pointer before it jumps to libc's, and under that a seal which
    /// ties it to this very call.
    fn left_by_our_stub(&self) -> Option<usize> {
        let sp = self.register(REG_RSP);
        let (number, seal) = (word_at(sp.checked_sub(8)?)?, word_at(sp.checked_sub(16)?)?);
        (seal == number ^ word_at(sp)? ^ self.register(REG_RDI) ^ SEAL).then_some(number)
    }

    /// A wrapper passes the number as a seventh argument. It counts if the word on the stack is what the code pushed.
    fn pushed_by_wrapper(&self) -> Option<usize> {
        let mut memory = Memory::UNTRUSTED;
        let first = Some(crate::stacks::interrupted(self.context));
        let frames = core::iter::successors(first, |&frame| rule_at(frame.pc)?.step(frame, &mut memory));
        frames.skip(2).take(2).find_map(|frame| {
            let number = word_at(frame.sp).filter(|&number| number < MOST_CALLS)?;
            let [low, high] = (number as u16).to_le_bytes();
            let push: &[u8] = if number < 0x80 { &[0x6a, low] } else { &[0x68, low, high, 0, 0] };
            code_before(frame.pc + 1).windows(push.len()).any(|code| code == push).then_some(number)
        })
    }
}
