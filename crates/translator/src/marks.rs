//! From an address in translated code back to the guest's, for signals.

use alloc::vec::Vec;

use crate::asm::Reg;

/// What it takes to get the guest's state back at a place in translated code.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum State {
    /// Nothing: an instruction starts here.
    Boundary,
    /// A fault here needs this register back from the spill word, and this many bytes off the stack.
    Partial { spilled: Option<Reg>, pushed: u8 },
}

/// Offsets from the trace's start, and a packed [`State`].
struct Mark {
    code: u16,
    pc: u16,
    state: u8,
}

struct Trace {
    code: u64,
    pc: u64,
    first_mark: usize,
}

#[derive(Default)]
pub(crate) struct Marks {
    traces: Vec<Trace>,
    marks: Vec<Mark>,
}

const BOUNDARY: u8 = 0xff;
const SPILLED: u8 = 0x10;
const PUSHED: u8 = 0x20;

impl Marks {
    /// Addresses in the cache must ascend.
    pub(crate) fn add(&mut self, code: u64, pc: u64, state: State) {
        let offsets =
            |trace: &Trace| u16::try_from(code - trace.code).ok().zip(pc.wrapping_sub(trace.pc).try_into().ok());
        let (code, pc) = self.traces.last().and_then(offsets).unwrap_or_else(|| {
            self.traces.push(Trace { code, pc, first_mark: self.marks.len() });
            (0, 0)
        });
        let state = match state {
            State::Boundary => BOUNDARY,
            State::Partial { spilled, pushed } => {
                spilled.map_or(0, |register| SPILLED | register) | if pushed > 0 { PUSHED } else { 0 }
            }
        };
        self.marks.push(Mark { code, pc, state });
    }

    /// The guest instruction that `code` is part of.
    pub(crate) fn find(&self, code: u64) -> Option<(u64, State)> {
        let index = self.traces.partition_point(|trace| trace.code <= code).checked_sub(1)?;
        let trace = &self.traces[index];
        let end = self.traces.get(index + 1).map_or(self.marks.len(), |next| next.first_mark);
        let (marks, offset) = (&self.marks[trace.first_mark..end], code - trace.code);
        let mark = &marks[marks.partition_point(|mark| u64::from(mark.code) <= offset) - 1];
        let state = match mark.state {
            BOUNDARY if u64::from(mark.code) == offset => State::Boundary,
            BOUNDARY => State::Partial { spilled: None, pushed: 0 },
            bits => State::Partial {
                spilled: (bits & SPILLED != 0).then_some(bits & 15),
                pushed: if bits & PUSHED != 0 { 8 } else { 0 },
            },
        };
        Some((trace.pc + u64::from(mark.pc), state))
    }
}
