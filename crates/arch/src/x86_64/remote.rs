//! The registers of a thread that a tracer has stopped, and the signal frames that make it call functions.
//!
//! A function that returns to libc's `sigreturn` stub loads every register from the frame above it. So a row of frames
//! makes a row of calls and then puts the thread back as it was, whether or not the tracer is still there.

use core::arch::x86_64::__cpuid_count;

use super::{Registers, code};

/// libc's `__restore_rt`.
pub const SIGNAL_RETURN: [u8; 9] = [0x48, 0xc7, 0xc0, 15, 0, 0, 0, 0x0f, 0x05];
/// `mov [rdx], eax; ret`. After libc's `syscall`, it stores the result at the system call's third argument.
pub const STORE_RESULT: [u8; 3] = [0x89, 0x02, 0xc3];
pub const FRAME_BYTES: usize = 320;
/// Where a frame has the second argument of its call.
pub const SECOND_ARGUMENT: usize = 15 * 8;
/// For `PTRACE_GETREGSET`, and more than it ever returns.
pub const VECTOR_SET: usize = 0x202;
pub const VECTOR_BYTES: usize = 16 << 10;
pub const VECTOR_ALIGNMENT: usize = 64;
/// The bytes before a system call's end that [`Stopped::going_on`] wants.
pub const CALL_BYTES: usize = 7;

/// What the kernel leaves as the result of a call that it means to restart.
const RESTART_UNLESS_HANDLED: i64 = -514;
const RESTART_FROM_BLOCK: i64 = -516;
const RESTARTS: [i64; 4] = [-512, -513, RESTART_UNLESS_HANDLED, RESTART_FROM_BLOCK];

#[repr(transparent)]
#[derive(Clone, Copy)]
pub struct Stopped(pub libc::user_regs_struct);

impl Stopped {
    pub fn pc(&self) -> usize {
        self.0.rip as usize
    }

    pub fn move_to(&mut self, pc: usize) {
        self.0.rip = pc as u64;
    }

    pub fn sp(&self) -> usize {
        self.0.rsp as usize
    }

    pub fn thread_pointer(&self) -> usize {
        self.0.fs_base as usize
    }

    /// Where a stack walk starts, and the value that it is to read at `bp_stored_at`.
    pub fn innermost_frame(&self, bp_stored_at: usize) -> (Registers, usize) {
        (Registers { pc: self.pc(), sp: self.sp(), bp_stored_at }, self.0.rbp as usize)
    }

    /// The system call that it is in, or returning from.
    pub fn system_call(&self) -> Option<i64> {
        Some(self.0.orig_rax as i64).filter(|&number| number >= 0)
    }

    pub fn arguments(&self) -> [usize; 4] {
        [self.0.rdi, self.0.rsi, self.0.rdx, self.0.r10].map(|value| value as usize)
    }

    pub fn result(&self) -> i64 {
        self.0.rax as i64
    }

    pub fn is_interrupted(&self) -> bool {
        self.system_call().is_some() && RESTARTS.contains(&self.result())
    }

    /// Has the kernel restart a call that it would fail with EINTR, unless a handler runs first.
    pub fn restart_call(&mut self) {
        self.0.rax = RESTART_UNLESS_HANDLED as u64;
    }

    /// The call that was made, even if the kernel has restarted it since. `before` is the code that ends at the pc.
    pub fn original_call(&self, before: [u8; CALL_BYTES]) -> Option<i64> {
        match (self.system_call()?, before) {
            (libc::SYS_restart_syscall, [0xb8, a, b, c, d, ..]) => Some(i32::from_le_bytes([a, b, c, d]).into()),
            (libc::SYS_restart_syscall, _) => None,
            (number, _) => Some(number),
        }
    }

    /// The registers for a frame that resumes it. The kernel forgets a call's deadline at `sigreturn`, so the call is
    /// made afresh: a sleep for what is left of it, if it asked to be told that.
    pub fn going_on(&self, before: [u8; CALL_BYTES]) -> Option<Self> {
        let mut registers = self.0;
        if self.is_interrupted() {
            let number = self.original_call(before)?;
            (registers.rax, registers.rip) = (number as u64, registers.rip - code::SYSTEM_CALL.len() as u64);
            match number {
                _ if self.result() != RESTART_FROM_BLOCK => {}
                libc::SYS_nanosleep if registers.rsi != 0 => registers.rdi = registers.rsi,
                libc::SYS_clock_nanosleep if registers.r10 != 0 => registers.rdx = registers.r10,
                _ => {}
            }
        }
        Some(Self(registers))
    }

    /// The registers that call a function, which returns through the frame at `frame`.
    pub fn calling(&self, function: usize, [first, second, third, fourth]: [usize; 4], frame: usize) -> Self {
        const DIRECTION_FLAG: u64 = 1 << 10;
        let [rip, rsp, rdi, rsi, rdx, rcx] = [function, frame, first, second, third, fourth].map(|value| value as u64);
        let eflags = self.0.eflags & !DIRECTION_FLAG;
        Self(libc::user_regs_struct { rip, rsp, rdi, rsi, rdx, rcx, eflags, rax: 0, orig_rax: u64::MAX, ..self.0 })
    }

    /// The highest place for a frame that ends at or below `top`.
    pub fn frame_below(top: usize) -> usize {
        (top - FRAME_BYTES - 8) / 16 * 16 + 8
    }

    /// A frame that loads these registers, this signal mask, and the vector state at `vectors` or else a fresh one.
    pub fn frame(&self, signal_return: usize, mask: u64, vectors: usize) -> [u8; FRAME_BYTES] {
        /// `UC_FP_XSTATE`, `UC_SIGCONTEXT_SS` and `UC_STRICT_RESTORE_SS`.
        const FLAGS: u64 = 7;
        /// The kernel passes over an alternate stack with such flags, and so the thread keeps its own.
        const INVALID_STACK_FLAGS: u64 = 0x7f0;
        let r = &self.0;
        let head = [signal_return as u64, FLAGS, 0, 0, INVALID_STACK_FLAGS, 0];
        let numbered = [r.r8, r.r9, r.r10, r.r11, r.r12, r.r13, r.r14, r.r15];
        let named = [r.rdi, r.rsi, r.rbp, r.rbx, r.rdx, r.rax, r.rcx, r.rsp, r.rip, r.eflags, r.cs | r.ss << 48];
        let words = [&head[..], &numbered, &named, &[0; 4], &[vectors as u64], &[0; 8], &[mask]];
        let mut bytes = [0; FRAME_BYTES];
        let places = bytes.as_chunks_mut().0.iter_mut();
        places.zip(words.into_iter().flatten()).for_each(|(place, word)| *place = word.to_le_bytes());
        bytes
    }
}

/// Turns the state that ptrace gives into what a signal frame points to, and returns its length.
///
/// ptrace gives room for all that the processor has. A frame may claim no more than its thread is allowed to use.
pub fn vectors_for_frame(state: &mut [u8; VECTOR_BYTES]) -> usize {
    const DESCRIPTION: usize = 464;
    const HEADER: usize = 512;
    const MAGIC: [u32; 2] = [0x4650_5853, 0x4650_5845];
    let features = u64::from_le_bytes(*state[HEADER..].first_chunk().expect("the array is longer")) | 3;
    let ends = (2..64)
        .filter(|bit| features >> bit & 1 != 0)
        .map(|bit| __cpuid_count(0xd, bit))
        .map(|part| part.ebx + part.eax);
    let length = ends.max().unwrap_or(HEADER as u32 + 64);
    let description = [MAGIC[0], length + 4, features as u32, (features >> 32) as u32, length].map(u32::to_le_bytes);
    state[DESCRIPTION..][..20].copy_from_slice(description.as_flattened());
    state[length as usize..][..4].copy_from_slice(&MAGIC[1].to_le_bytes());
    length as usize + 4
}

/// Where `__errno_location`, whose code starts so at `address`, keeps the variable's distance from the thread pointer.
pub fn errno_offset_word(code: &[u8], address: usize) -> Option<usize> {
    let at = code.windows(3).position(|bytes| bytes == [0x48, 0x8b, 0x05])?; // mov rax, [rip + ..]
    Some((address + at + 7).wrapping_add_signed(i32::from_le_bytes(*code[at + 3..].first_chunk()?) as isize))
}
