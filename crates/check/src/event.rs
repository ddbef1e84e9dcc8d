//! Why translated code calls the host, and the contexts that it is translated in.

use heapwarden_translator::Context;

/// A bit of a context: some register may be tainted.
pub const WARY: Context = 2;
/// The host has dealt with the first instruction already.
pub const HANDLED: Context = 1;

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Event {
    /// The instruction needs the host. If its memory check has failed, its registers are known to be initialised.
    Step { memory_check: bool, flags_live: bool },
    /// The stack pointer has just been loaded, and leads to no known stack.
    NewStack,
    /// A new frame is not marked. Its top is left alone if it `is_short`, as that was a red zone.
    NewFrame { size: u32, is_short: bool },
    /// The loader, or our own code, is about to jump to the function that it has looked up.
    Bound,
    /// One of our own functions is called, and uses a tainted register or returns a structure.
    Entry,
    /// A step that has happened before, and has the plan of this number.
    Planned(u32),
}

const PLANNED: u32 = 1 << 31;

impl Event {
    pub fn encode(self) -> u32 {
        match self {
            Self::Step { memory_check, flags_live } => u32::from(memory_check) | u32::from(flags_live) << 1,
            Self::NewStack => 4,
            Self::Bound => 5,
            Self::Entry => 6,
            Self::NewFrame { size, is_short } => size << 1 | u32::from(is_short),
            Self::Planned(number) => PLANNED | number,
        }
    }

    #[inline(always)]
    pub fn decode(data: u32) -> Self {
        match data {
            PLANNED.. => Self::Planned(data - PLANNED),
            0..4 => Self::Step { memory_check: data & 1 != 0, flags_live: data & 2 != 0 },
            4 => Self::NewStack,
            5 => Self::Bound,
            6 => Self::Entry,
            _ => Self::NewFrame { size: data >> 1, is_short: data & 1 != 0 },
        }
    }
}
