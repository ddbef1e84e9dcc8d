//! Why translated code calls the host, and the contexts that it is translated in.

use heapwarden_translator::Context;

/// A bit of a context: some register may be tainted.
pub const WARY: Context = 2;
/// The host has dealt with the first instruction already.
pub const HANDLED: Context = 1;
/// And with as many after it as the context has of these.
const ONE_MORE: Context = 4;

/// For code whose first instruction, and `more` after it, the host has dealt with.
pub fn handled(context: Context, more: usize) -> Context {
    context | HANDLED | (more as Context * ONE_MORE)
}

pub fn after_one_instruction(context: Context) -> Context {
    context.checked_sub(ONE_MORE).unwrap_or(context & WARY)
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Event {
    /// The instruction needs the host. If its memory check has failed, its registers are known to be initialised.
    /// A check `is_relied_on` if the trace leaves out a later one of the same bytes.
    Step { memory_check: bool, flags_live: bool, is_relied_on: bool },
    /// The stack pointer has just been loaded, and leads to no known stack.
    NewStack,
    /// A new frame is not marked. Its top is left alone if it `is_short`, as that was a red zone.
    NewFrame { size: u32, is_short: bool },
    /// An array of variable length is not marked.
    NewArray,
    /// An exception's handler is about to run.
    Unwound,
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
            Self::Step { memory_check, flags_live, is_relied_on } => {
                u32::from(memory_check) | u32::from(flags_live) << 1 | u32::from(is_relied_on) << 2
            }
            Self::NewStack => 8,
            Self::Bound => 9,
            Self::Entry => 10,
            Self::NewArray => 11,
            Self::Unwound => 12,
            Self::NewFrame { size, is_short } => size << 1 | u32::from(is_short),
            Self::Planned(number) => PLANNED | number,
        }
    }

    #[inline(always)]
    pub fn decode(data: u32) -> Self {
        match data {
            PLANNED.. => Self::Planned(data - PLANNED),
            0..8 => Self::Step { memory_check: data & 1 != 0, flags_live: data & 2 != 0, is_relied_on: data & 4 != 0 },
            8 => Self::NewStack,
            9 => Self::Bound,
            10 => Self::Entry,
            11 => Self::NewArray,
            12 => Self::Unwound,
            _ => Self::NewFrame { size: data >> 1, is_short: data & 1 != 0 },
        }
    }
}
