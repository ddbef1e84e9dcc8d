//! Changing and asking for the state of memory on the program's own word, as client requests do.

use crate::checker::Checker;
use crate::notes::containing;
use crate::shadow::{FREED_PART, NO_ACCESS, Shadow, UNINITIALISED};

#[derive(Clone, Copy)]
pub enum Mark {
    Defined,
    Undefined,
    NoAccess,
    /// No access, because the program's own allocator has freed it.
    Freed,
}

impl Checker {
    /// Changes what lies inside a live block, and so never a red zone of ours.
    pub fn mark(&self, address: u64, length: u64, mark: Mark) {
        let state = match mark {
            Mark::Undefined if self.settings.copies_carry_taint() => UNINITIALISED,
            Mark::Defined | Mark::Undefined => 0,
            Mark::NoAccess => NO_ACCESS,
            Mark::Freed => FREED_PART,
        };
        if let Some(block) = containing(address) {
            self.shadow.fill(address, length.min((block.start + block.size) as u64 - address), state);
        }
    }

    /// The address of the first byte without access.
    pub fn first_forbidden(&self, address: u64, length: u64) -> Option<u64> {
        self.shadow.of(address, length).and_then(Shadow::first_forbidden).map(|offset| address + offset)
    }

    pub fn first_undefined(&self, address: u64, length: u64) -> Option<u64> {
        self.shadow.of(address, length).and_then(Shadow::first_uninitialised).map(|offset| address + offset)
    }

    /// A set bit for each undefined bit of the byte. None if it has no access.
    #[allow(dead_code)]
    pub fn undefined_bits(&self, address: u64) -> Option<u8> {
        self.first_forbidden(address, 1).is_none().then(|| self.first_undefined(address, 1).map_or(0, |_| u8::MAX))
    }

    /// Leaves a byte without access alone.
    #[allow(dead_code)]
    pub fn set_undefined_bits(&self, address: u64, bits: u8) {
        if self.first_forbidden(address, 1).is_none() {
            self.mark(address, 1, if bits == u8::MAX { Mark::Undefined } else { Mark::Defined });
        }
    }
}
