//! Names the system call that a signal interrupted, from the thread's own code and stack, or says that it is unknown.

use libc::*;

use super::code::SYSTEM_CALL;
use super::number_source::{NumberSource, number_source};
use super::system_call::SEAL;
use super::{PAGE, Registers, context};

const MOST_CALLS: usize = 1024;
const CODE_BYTES: usize = 96;
/// The end of `__syscall_cancel_arch`, through which glibc 2.41 and later make every cancellable call.
const CANCELLATION_BRIDGE: &[u8] = b"\x4c\x8b\x44\x24\x08\x4c\x8b\x4c\x24\x10\x4c\x89\x5c\x24\x08";
const ARGUMENTS: [c_int; 6] = [REG_RDI, REG_RSI, REG_RDX, REG_R10, REG_R8, REG_R9];
const BY_ENCODING: [c_int; 16] = [
    REG_RAX, REG_RCX, REG_RDX, REG_RBX, REG_RSP, REG_RBP, REG_RSI, REG_RDI, REG_R8, REG_R9, REG_R10, REG_R11, REG_R12,
    REG_R13, REG_R14, REG_R15,
];

/// The process around a thread.
///
/// # Safety
/// `is_readable` says yes only for an address that can be read.
pub unsafe trait Surroundings {
    fn is_readable(&self, address: usize) -> bool;
    fn caller_of(&self, frame: Registers) -> Option<Registers>;
}

/// A thread that has just come back from the kernel.
pub struct Returning<'a> {
    context: &'a mut ucontext_t,
    surroundings: &'a dyn Surroundings,
    /// What comes before the `syscall` instruction.
    code: &'a [u8],
}

/// The readable bytes just before an address.
fn code_before(end: usize, surroundings: &dyn Surroundings) -> &[u8] {
    let starts = [end.saturating_sub(CODE_BYTES), end.saturating_sub(1) & !(PAGE - 1)];
    match starts.into_iter().find(|&start| surroundings.is_readable(start) && surroundings.is_readable(end - 1)) {
        // SAFETY: both ends were just found readable, and the thread is running this code.
        Some(start) => unsafe { core::slice::from_raw_parts(start as *const u8, end - start) },
        None => &[],
    }
}

impl<'a> Returning<'a> {
    pub fn at(context: &'a mut ucontext_t, surroundings: &'a dyn Surroundings) -> Option<Self> {
        let [after, return_address] = [REG_RIP, REG_RCX].map(|name| context.uc_mcontext.gregs[name as usize] as usize);
        // The instruction leaves its own end in rcx, which a jump to here would not.
        let code = (after == return_address).then(|| code_before(after, surroundings))?.strip_suffix(&SYSTEM_CALL)?;
        Some(Self { context, surroundings, code })
    }

    pub fn result(&self) -> i64 {
        self.register(REG_RAX) as i64
    }

    pub fn stack_pointer(&self) -> usize {
        self.register(REG_RSP)
    }

    /// The address of the next instruction.
    pub fn continuation(&self) -> usize {
        self.register(REG_RIP)
    }

    pub fn set_result(self, result: usize) {
        self.context.uc_mcontext.gregs[REG_RAX as usize] = result as i64;
    }

    /// Has the thread make this call as soon as the handler is left.
    pub fn repeat_as(self, number: i64, arguments: [usize; 6]) {
        let registers = &mut self.context.uc_mcontext.gregs;
        registers[REG_RIP as usize] -= SYSTEM_CALL.len() as i64;
        registers[REG_RAX as usize] = number;
        ARGUMENTS.iter().zip(arguments).for_each(|(&name, value)| registers[name as usize] = value as i64);
    }

    fn word_at(&self, address: usize) -> Option<usize> {
        // SAFETY: the word was just found readable.
        let read = || unsafe { (address as *const usize).read_volatile() };
        (address.is_multiple_of(8) && self.surroundings.is_readable(address)).then(read)
    }

    fn register(&self, name: c_int) -> usize {
        self.context.uc_mcontext.gregs[name as usize] as usize
    }

    pub fn arguments(&self) -> [usize; 6] {
        ARGUMENTS.map(|name| self.register(name))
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
                address.is_multiple_of(4).then(|| self.word_at(address & !7))?? >> (address % 8 * 8)
            }
        };
        Some(value as u32 as usize)
    }

    /// Our `syscall` leaves the number under the stack pointer before it jumps to libc's, and under that a seal which
    /// ties it to this very call.
    fn left_by_our_stub(&self) -> Option<usize> {
        let sp = self.register(REG_RSP);
        let (number, seal) = (self.word_at(sp.checked_sub(8)?)?, self.word_at(sp.checked_sub(16)?)?);
        (seal == number ^ self.word_at(sp)? ^ self.register(REG_RDI) ^ SEAL).then_some(number)
    }

    /// A wrapper passes the number as a seventh argument. It counts if the word on the stack is what the code pushed.
    fn pushed_by_wrapper(&self) -> Option<usize> {
        let first = Some(context::interrupted(self.context));
        let frames = core::iter::successors(first, |&frame| self.surroundings.caller_of(frame));
        frames.skip(2).take(2).find_map(|frame| {
            let number = self.word_at(frame.sp).filter(|&number| number < MOST_CALLS)?;
            let [low, high] = (number as u16).to_le_bytes();
            let push: &[u8] = if number < 0x80 { &[0x6a, low] } else { &[0x68, low, high, 0, 0] };
            code_before(frame.pc + 1, self.surroundings).windows(push.len()).any(|code| code == push).then_some(number)
        })
    }
}
