//! What is known, at translation time, to hold bits that the program never set.

use heapwarden_translator::asm::Reg;

/// How many loads can be told apart. Each has a thread-local word for its address.
pub const ORIGINS: u8 = 4;
/// In place of a base register, for the low half of a fixed address.
pub const GLOBALS: Reg = 16;
const CAPACITY: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Debug)]
pub enum Place {
    /// The mask has a bit for each bit.
    General(Reg),
    /// The mask has a bit for each byte, here and in the next two.
    Vector(u8),
    /// Up to 64 bytes from `rsp`, `rbp` or [`GLOBALS`], plus an offset.
    Stack(Reg, i32),
    /// The next instruction's memory operand, which has been checked already. Present even with an empty mask.
    Loaded,
    /// The mask has a bit for each pair of condition codes.
    Conditions,
    /// The conditions that the next instruction leaves undefined, judged from its values. Present like `Loaded`.
    Judged,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default, Debug)]
pub struct Taint {
    pub mask: u64,
    pub origin: u8,
    /// The bits come from beyond a block, through an aligned load that was partly inside it.
    pub outside: bool,
}

impl Taint {
    pub fn any(self) -> bool {
        self.mask != 0
    }

    pub fn map(self, change: impl FnOnce(u64) -> u64) -> Self {
        Self { mask: change(self.mask), ..self }
    }

    /// Combines the masks, and takes the origin of the first that has any taint.
    pub fn with(self, other: Self, combine: impl FnOnce(u64, u64) -> u64) -> Self {
        Self { mask: combine(self.mask, other.mask), ..if self.any() { self } else { other } }
    }
}

/// Sorted, so that equal states compare equal.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default, Debug)]
pub struct State {
    entries: [Option<(Place, Taint)>; CAPACITY],
    /// Branches since the last tainted load.
    pub age: u8,
}

impl State {
    pub fn is_empty(&self) -> bool {
        self.entries[0].is_none()
    }

    pub fn has_slots(&self) -> bool {
        self.iter().any(|(place, _)| matches!(place, Place::Stack(..)))
    }

    pub fn without_slots(mut self) -> Self {
        self.retain(|place, _| !matches!(place, Place::Stack(..)));
        self
    }

    pub fn iter(&self) -> impl Iterator<Item = (Place, Taint)> + use<> {
        self.entries.into_iter().map_while(|entry| entry)
    }

    pub fn find(&self, place: Place) -> Option<Taint> {
        self.iter().find(|entry| entry.0 == place).map(|entry| entry.1)
    }

    pub fn get(&self, place: Place) -> Taint {
        self.find(place).unwrap_or_default()
    }

    /// When there is no room, the first entry goes: forgetting taint can only lose a report.
    pub fn set(&mut self, place: Place, taint: Taint) {
        self.retain(|other, _| other != place);
        if !taint.any() && !matches!(place, Place::Loaded | Place::Judged) {
            return;
        }
        let count = self.iter().count();
        self.entries[count % CAPACITY] = Some((place, if taint.any() { taint } else { Taint::default() }));
        self.entries[..CAPACITY.min(count + 1)].sort_unstable();
    }

    pub fn retain(&mut self, keep: impl Fn(Place, Taint) -> bool) {
        self.rewrite(|place, taint| keep(place, taint).then_some((place, taint)));
    }

    /// `change` must keep the places in order.
    pub fn rewrite(&mut self, change: impl Fn(Place, Taint) -> Option<(Place, Taint)>) {
        let mut kept = self.iter().filter_map(|(place, taint)| change(place, taint));
        self.entries.fill_with(|| kept.next());
    }

    /// Notes the result of checking the next instruction's memory operand. Returns the origin chosen for it.
    pub fn load(&mut self, mask: u64, outside: bool) -> u8 {
        // Taint that lingers in dead registers would multiply the states of a loop.
        if self.age > 1 {
            *self = Self::default();
        }
        let origin = (0..ORIGINS).find(|&origin| self.iter().all(|(_, taint)| taint.origin != origin)).unwrap_or(0);
        self.retain(|_, taint| taint.origin != origin);
        self.set(Place::Loaded, Taint { mask, origin, outside });
        self.age = 0;
        origin
    }
}
