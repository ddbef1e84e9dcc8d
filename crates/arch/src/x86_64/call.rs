//! What the [stubs](super::stubs) leave on the stack, and the registers that a stack walk starts from.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Registers {
    /// An address inside the frame's current instruction.
    pub pc: usize,
    pub sp: usize,
    /// The frame pointer is read only if a frame needs it, so that a walk depends on as few words as it can.
    pub bp_stored_at: usize,
}

/// What an entry stub leaves on the stack: the caller's frame pointer, under the address that it will return to.
#[repr(C)]
pub struct Call {
    frame_pointer: usize,
    pub return_address: usize,
}

impl Call {
    #[inline(always)]
    pub fn address(&self) -> usize {
        core::ptr::from_ref(self).expose_provenance()
    }

    pub fn caller(&self) -> Registers {
        Registers {
            pc: self.return_address.wrapping_sub(1),
            sp: self.address() + size_of::<Self>(),
            bp_stored_at: self.address(),
        }
    }
}

/// What the stubs of exiting functions leave on the stack: the registers that a caller may keep pointers in.
#[repr(C)]
pub struct ExitCall {
    registers: [usize; 5],
    pub call: Call,
}
