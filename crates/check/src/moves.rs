//! Plain moves, which are most of what tainted values meet. This is a short cut past [`crate::taint::Rule`].

use heapwarden_translator::iced_x86::{Instruction, Mnemonic, OpKind, Register};

use crate::action::{Access, Action};
use crate::blame::Blame;
use crate::checker::Checker;
use crate::frames;
use crate::origins::{Origin, Source};
use crate::shadow::{Shadow, VACANT};
use crate::taint::{Rule, State, immediate, low_bits, place_of};

/// The numbers are places, and sizes in bytes.
#[derive(Clone, Copy)]
pub enum Move {
    Copy {
        to: u8,
        from: u8,
        size: u8,
    },
    Load {
        to: u8,
        access: Access,
    },
    Store {
        from: u8,
        access: Access,
    },
    Push {
        from: u8,
    },
    /// A store of a constant.
    Set {
        access: Access,
    },
}

impl Move {
    pub fn of(instruction: &Instruction, action: Action, rule: Rule) -> Option<Self> {
        use Register::{AH, BH, CH, DH};
        let (Action::Plain(access), first, second) = (action, instruction.op0_register(), instruction.op1_register())
        else {
            return None;
        };
        let place = |register| place_of(register).filter(|_| ![AH, BH, CH, DH].contains(&register)).map(|it| it as u8);
        let replaced = place(first).filter(|_| first.size() >= 4 && instruction.op0_kind() == OpKind::Register);
        let moves = matches!(instruction.mnemonic(), Mnemonic::Mov | Mnemonic::Movzx) || matches!(rule, Rule::Move);
        match access {
            None if instruction.mnemonic() == Mnemonic::Push && first.is_gpr64() => {
                Some(Self::Push { from: place(first)? })
            }
            _ if !moves || first.size().max(second.size()) > 16 => None,
            None => Some(Self::Copy { to: replaced?, from: place(second)?, size: second.size() as u8 }),
            Some(access) if access.operand.reads => Some(Self::Load { to: replaced?, access }),
            Some(access) if immediate(instruction).is_some() => Some(Self::Set { access }),
            Some(access) => Some(Self::Store { from: place(second)?, access }),
        }
    }
}

/// Roughly, the memory that has been read since a stop: a bit for each 16 bytes, modulo 1 KiB.
///
/// A signal or a fault can make the instructions that were followed ahead start again, on a shadow that is ahead of them.
/// That only loses taint as long as none is added to what they read, as a swap would.
#[derive(Clone, Copy, Default)]
pub struct Reads(u64);

impl Reads {
    /// For at most 64 bytes.
    #[inline(always)]
    pub fn of(address: u64, size: u32) -> Self {
        Self(low_bits((address as u32 % 16 + size).div_ceil(16)).rotate_left((address / 16) as u32))
    }
}

impl Checker {
    /// Returns whether no taint was moved, and so the operand's shadow is zero. None, with nothing changed, if there is more
    /// to it; unless the move is followed `AHEAD`, that includes a store of no taint, which may earn a stub.
    #[inline(always)]
    pub fn follow_move<const AHEAD: bool>(
        &self,
        plain: &Move,
        state: &mut State,
        registers: &[u64; 16],
        reads: &mut Reads,
        blame: &Blame,
    ) -> Option<bool> {
        let read = |place: u8, size: u32| {
            let [low, high] = state.pair(place.into());
            ([low & low_bits(8 * size), if size > 8 { high } else { 0 }], state.origin(place.into()))
        };
        let (address, size, (bits, origin)) = match *plain {
            Move::Copy { to, from, size } => {
                let (bits, origin) = read(from, size.into());
                state.set_pair(to.into(), bits, origin);
                return Some(bits == [0; 2]);
            }
            Move::Load { to, ref access } => {
                let address = access.address(registers);
                let (shadow, states) = self.ordinary(address, access.operand.size, blame)?;
                let bits = self.shadow.patterns.bits_of_pair(states);
                reads.0 |= Reads::of(address, access.operand.size).0;
                let origin = match u64::from((u128::from(bits[1]) << 64 | u128::from(bits[0])).trailing_zeros() / 8) {
                    16 => Origin::UNKNOWN,
                    offset => self.origin_of_load(access, address, offset, shadow.get(offset as usize), blame)?,
                };
                state.set_pair(to.into(), bits, origin);
                return Some(states == [0; 2]);
            }
            Move::Store { from, ref access } => {
                (access.address(registers), access.operand.size, read(from, access.operand.size))
            }
            Move::Push { from } => (blame.sp - 8, 8, read(from, 8)),
            Move::Set { ref access } => (access.address(registers), access.operand.size, ([0; 2], Origin::UNKNOWN)),
        };
        let (shadow, states) = self.ordinary(address, size, blame).filter(|_| AHEAD || bits != [0; 2])?;
        if AHEAD && reads.0 & Reads::of(address, size).0 != 0 {
            let before = self.shadow.patterns.bits_of_pair(states);
            (bits[0] & !before[0] | bits[1] & !before[1] == 0).then_some(())?;
        }
        self.store_pair(shadow, address, bits, origin);
        Some(bits == [0; 2])
    }

    /// The shadow and its states, if the access is plainly allowed.
    #[inline(always)]
    fn ordinary(&self, address: u64, size: u32, blame: &Blame) -> Option<(Shadow, [u64; 2])> {
        let shadow = self.shadow.of(address, size.into()).filter(|shadow| shadow.length() == size.into())?;
        let states = shadow.ordinary_pair()?;
        (!frames::may_have_returned(address, blame) && self.settings.follows_values()).then_some((shadow, states))
    }

    /// For a range of at most 16 bytes, and bits that lie within it.
    #[inline(always)]
    pub fn store_pair(&self, shadow: Shadow, address: u64, bits: [u64; 2], origin: Origin) {
        let (states, tainted) = self.shadow.patterns.states_of_pair(bits);
        shadow.set_pair(states);
        // A bit for each byte, from the start of a word of the table.
        let (first_word, mut rest) = (address & !7, tainted << (address % 8));
        while rest != 0 {
            let first = u64::from(rest.trailing_zeros());
            self.origins.set(first_word + first, origin.plus(first.wrapping_sub(address % 8)));
            rest &= !0xff << (first & !7);
        }
    }

    /// For a load whose first uninitialised byte is at `offset`.
    #[inline(always)]
    pub fn origin_of_load(
        &self,
        access: &Access,
        address: u64,
        offset: u64,
        state: u8,
        blame: &Blame,
    ) -> Option<Origin> {
        self.injector.loaded_fresh(address + offset);
        match state == VACANT && access.is_on_stack() {
            true => Some(Source::Local { pc: blame.pc }.into()),
            false => self.origin_at(address + offset, state, blame).map(|origin| origin.plus(offset.wrapping_neg())),
        }
    }
}
