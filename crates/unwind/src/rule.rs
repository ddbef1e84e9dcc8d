//! One step from a frame to its caller.

use heapwarden_arch::Registers;
use heapwarden_arch::context::{BP_OFFSET, IP_OFFSET, SP_OFFSET};

/// A larger step is taken for garbage.
const LARGEST_FRAME: usize = 1 << 28;
/// So is a stack pointer in the kernel's half, from which a step could wrap around.
const HIGHEST_STACK: usize = usize::MAX / 2;

/// What the caller's stack pointer is computed from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Base {
    End,
    Sp,
    Bp,
    StoredNearBp,
    SignalContext,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SavedBp {
    Unchanged,
    /// At this offset from the caller's stack pointer.
    InFrame(i16),
    AtBp,
    Lost,
}

/// Why a stack word is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Use {
    ReturnAddress,
    /// A saved frame or stack pointer that locates the next frame.
    Pointer,
}

pub trait Stack {
    fn read(&mut self, address: usize, purpose: Use) -> Option<usize>;
}

/// The base in bits 0-2, the frame pointer's place in bits 3-15, and a signed offset in bits 16-47.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rule(pub u64);

const BP_AT_BP: u64 = 0x1ffe;
const BP_LOST: u64 = 0x1fff;

impl Rule {
    pub const BITS: u32 = 48;
    pub const END: Self = Self(Base::End as u64);
    pub const SIGNAL: Self = Self(Base::SignalContext as u64);
    /// The first instruction of a function, or any of a leaf that has no frame.
    pub const JUST_CALLED: Self = Self(Base::Sp as u64 | 8 << 16);
    /// A function that began with `push rbp; mov rbp, rsp`.
    pub const FRAME_POINTER: Self = Self(Base::Bp as u64 | 2 << 3 | 16 << 16);

    pub(crate) fn new(base: Base, offset: i64, bp: SavedBp) -> Option<Self> {
        let bp = match bp {
            SavedBp::Unchanged => 0,
            SavedBp::InFrame(offset @ ..0) if offset % 8 == 0 => u64::from(offset.unsigned_abs() / 8),
            SavedBp::AtBp => BP_AT_BP,
            _ => BP_LOST,
        };
        Some(Self(base as u64 | bp << 3 | u64::from(i32::try_from(offset).ok()? as u32) << 16))
    }

    #[inline(always)]
    pub fn step(self, frame: Registers, stack: &mut impl Stack) -> Option<Registers> {
        let offset = (self.0 >> 16) as i32 as usize;
        let is = |base: Base| self.0 & 7 == base as u64;
        let saved_bp = self.0 >> 3 & BP_LOST;
        let mut bp = 0;
        let sp = if is(Base::Sp) {
            frame.sp.wrapping_add(offset)
        } else if is(Base::Bp) || is(Base::StoredNearBp) {
            bp = stack.read(Some(frame.bp_stored_at).filter(|&address| address != 0)?, Use::Pointer)?;
            let address = bp.wrapping_add(offset);
            if is(Base::Bp) { address } else { stack.read(address, Use::Pointer)? }
        } else if is(Base::SignalContext) {
            let pc = stack.read(frame.sp + IP_OFFSET, Use::ReturnAddress)?;
            let sp = stack.read(frame.sp + SP_OFFSET, Use::Pointer).filter(|&sp| sp <= HIGHEST_STACK)?;
            return Some(Registers { pc, sp, bp_stored_at: frame.sp + BP_OFFSET });
        } else {
            return None;
        };
        if sp.wrapping_sub(frame.sp).wrapping_sub(8) >= LARGEST_FRAME {
            return None;
        }
        let bp_stored_at = match saved_bp {
            BP_AT_BP => bp,
            BP_LOST => 0,
            0 => frame.bp_stored_at,
            words => sp.wrapping_sub(words as usize * 8),
        };
        Some(Registers { pc: stack.read(sp - 8, Use::ReturnAddress)?.checked_sub(1)?, sp, bp_stored_at })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Words(Vec<usize>, Vec<(usize, Use)>);

    impl Stack for Words {
        fn read(&mut self, address: usize, purpose: Use) -> Option<usize> {
            self.1.push((address, purpose));
            self.0.get(address / 8).copied()
        }
    }

    #[test]
    fn the_frame_pointer_is_read_only_by_a_frame_that_needs_it() {
        let mut stack = Words(vec![0, 0, 48, 0x1001, 0, 0, 99, 0x2001], vec![]);
        let leaf = Rule::new(Base::Sp, 24, SavedBp::InFrame(-16)).unwrap();
        let caller = leaf.step(Registers { pc: 1, sp: 8, bp_stored_at: 0 }, &mut stack).unwrap();
        assert_eq!(stack.1, [(24, Use::ReturnAddress)]);
        let with_alloca = Rule::new(Base::Bp, 16, SavedBp::InFrame(-16)).unwrap();
        assert_eq!(with_alloca, Rule::FRAME_POINTER);
        assert_eq!(with_alloca.step(caller, &mut stack), Some(Registers { pc: 0x2000, sp: 64, bp_stored_at: 48 }));
        assert_eq!(stack.1[1..], [(16, Use::Pointer), (56, Use::ReturnAddress)]);
    }

    #[test]
    fn a_signal_frame_cannot_lead_to_the_end_of_the_address_space() {
        let mut stack = Words(vec![usize::MAX; 64], vec![]);
        assert_eq!(Rule::SIGNAL.step(Registers { pc: 1, sp: 8, bp_stored_at: 0 }, &mut stack), None);
    }

    #[test]
    fn a_walk_never_goes_down_the_stack() {
        let rule = Rule::new(Base::Bp, 16, SavedBp::Unchanged).unwrap();
        assert_eq!(rule.step(Registers { pc: 1, sp: 32, bp_stored_at: 8 }, &mut Words(vec![5; 8], vec![])), None);
    }
}
