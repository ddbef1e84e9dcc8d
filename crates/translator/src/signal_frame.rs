//! The kernel's signal frames, and copies of them for the guest's handlers.

use core::ops::Range;

use crate::asm::{RSP, Reg};
use crate::guest::{Plain, error};

pub(crate) type SignalInfo = [u64; 16];

#[repr(C)]
#[derive(Clone, Copy)]
pub(crate) struct SignalStack {
    pub start: u64,
    pub flags: u64,
    pub size: u64,
}

// SAFETY: three words.
unsafe impl Plain for SignalStack {}

impl SignalStack {
    const ON_STACK: u32 = 1;
    const DISABLE: u32 = 2;
    const AUTO_DISARM: u32 = 1 << 31;
    pub(crate) const DISABLED: Self = Self { start: 0, flags: Self::DISABLE as u64, size: 0 };

    fn disarms(&self) -> bool {
        self.flags as u32 & Self::AUTO_DISARM != 0
    }

    fn holds(&self, sp: u64) -> bool {
        !self.disarms() && sp > self.start && sp - self.start <= self.size
    }

    /// What sigaltstack reports to a thread whose stack pointer is `sp`.
    pub(crate) fn seen_from(&self, sp: u64) -> Self {
        Self { flags: self.flags | u64::from(if self.holds(sp) { Self::ON_STACK } else { 0 }), ..*self }
    }

    /// Follows the kernel's rules, and fails with its error numbers.
    pub(crate) fn replace(&mut self, new: Self, sp: u64) -> Result<(), i64> {
        const SMALLEST: u64 = 2048;
        *self = match new.flags as u32 & !Self::AUTO_DISARM {
            _ if self.holds(sp) => return Err(error(libc::EPERM)),
            Self::DISABLE => Self::DISABLED,
            0 | Self::ON_STACK if new.size < SMALLEST => return Err(error(libc::ENOMEM)),
            0 | Self::ON_STACK => Self { flags: u64::from(new.flags as u32 & Self::AUTO_DISARM), ..new },
            _ => return Err(error(libc::EINVAL)),
        };
        Ok(())
    }
}

/// The kernel's `ucontext`.
#[repr(C)]
#[derive(Clone, Copy)]
pub(crate) struct Machine {
    header: [u64; 2],
    pub stack: SignalStack,
    general: [u64; 16],
    pub pc: u64,
    pub flags: u64,
    fault: [u64; 5],
    pub vector_state: u64,
    reserved: [u64; 8],
    pub mask: u64,
}

#[repr(C)]
pub(crate) struct Frame {
    restorer: u64,
    pub machine: Machine,
    pub info: SignalInfo,
}

impl Machine {
    pub(crate) fn register(&mut self, register: Reg) -> &mut u64 {
        const POSITIONS: [usize; 16] = [13, 14, 12, 11, 15, 10, 9, 8, 0, 1, 2, 3, 4, 5, 6, 7];
        &mut self.general[POSITIONS[register as usize]]
    }

    fn vector_state_size(&self) -> u64 {
        const EXTENDED_MAGIC: u32 = 0x4650_5853;
        // SAFETY: the kernel's own frame, whose legacy area ends with these words.
        let [magic, size] = unsafe { ((self.vector_state + 464) as *const [u32; 2]).read() };
        if magic == EXTENDED_MAGIC { size.into() } else { 512 }
    }

    /// Writes the frame where the kernel would have. A bad stack kills the process, as it would have.
    ///
    /// # Safety
    /// `self` is in a frame of the kernel's, and holds the guest's own registers.
    pub(crate) unsafe fn push_frame(
        &mut self,
        info: &SignalInfo,
        restorer: u64,
        stack: &mut SignalStack,
        switch: bool,
    ) -> Range<u64> {
        const RED_ZONE: u64 = 128;
        let sp = *self.register(RSP);
        let top = if switch && stack.size != 0 && !stack.holds(sp) { stack.start + stack.size } else { sp - RED_ZONE };
        let size = self.vector_state_size();
        let vector_state = (top - size) & !63;
        let address = ((vector_state - size_of::<Frame>() as u64) & !15) - 8;
        let machine = Self { stack: stack.seen_from(sp), vector_state, ..*self };
        if stack.disarms() {
            *stack = SignalStack::DISABLED;
        }
        // SAFETY: below the guest's red zone, or on the stack that it set aside for this.
        unsafe {
            (vector_state as *mut u8).copy_from_nonoverlapping(self.vector_state as *const u8, size as usize);
            (address as *mut Frame).write(Frame { restorer, machine, info: *info });
        }
        address..top
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_signal_stack_cannot_be_too_small_or_be_replaced_while_in_use() {
        let (mut stack, new) = (SignalStack::DISABLED, SignalStack { start: 0x1_0000, flags: 0, size: 0x4000 });
        assert_eq!(stack.replace(SignalStack { size: 100, ..new }, 8), Err(error(libc::ENOMEM)));
        assert_eq!(stack.replace(new, 8), Ok(()));
        assert_eq!((stack.seen_from(8).flags, stack.seen_from(0x1_2000).flags), (0, 1));
        assert_eq!(stack.replace(SignalStack::DISABLED, 0x1_2000), Err(error(libc::EPERM)));
    }
}
