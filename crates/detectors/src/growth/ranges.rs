//! Address ranges, each with the site that made it.

use core::ops::Range;

use heapwarden_protocol::Resource;
use heapwarden_sys::area::{Area, Window};

/// An insertion moves those after it, so a longer table would slow the program down.
const MOST_PIECES: usize = 1 << 15;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Owner {
    pub site: u32,
    pub resource: Resource,
}

#[derive(Clone, Copy)]
pub struct Piece {
    pub start: usize,
    pub end: usize,
    /// How many neighbouring ranges it was made of.
    pub count: u32,
    pub owner: Owner,
}

impl Piece {
    fn part(&self, range: Range<usize>) -> Option<Self> {
        let share = (u128::from(self.count) * range.len() as u128).div_ceil((self.end - self.start) as u128);
        (!range.is_empty()).then_some(Self { start: range.start, end: range.end, count: share as u32, ..*self })
    }
}

/// The highest first, since the kernel hands addresses out downwards.
pub struct Ranges {
    pieces: Area<Piece>,
    count: usize,
}

impl Ranges {
    pub const fn new() -> Self {
        // SAFETY: a piece is made of integers, and zero is a resource.
        Self { pieces: unsafe { Area::new() }, count: 0 }
    }

    pub fn place(&self, window: &mut Window) {
        self.pieces.place(window, MOST_PIECES);
    }

    pub fn all(&self) -> &[Piece] {
        &self.pieces.as_slice()[..self.count]
    }

    /// Replaces some pieces with others. What there is no room for is forgotten.
    fn splice(&mut self, old: Range<usize>, new: impl Iterator<Item = Piece> + Clone) {
        let others = self.count - old.len();
        let added = new.clone().count().min(MOST_PIECES - others);
        if self.pieces.grow(self.count.max(others + added).max(1)).is_none() {
            return;
        }
        // SAFETY: that many are mapped, and `self` is borrowed exclusively.
        let pieces = unsafe { core::slice::from_raw_parts_mut(self.pieces.as_ptr(), self.count.max(others + added)) };
        pieces.copy_within(old.end..self.count, old.start + added);
        pieces[old.start..old.start + added].iter_mut().zip(new).for_each(|(place, piece)| *place = piece);
        self.count = others + added;
    }

    /// Returns the owner of one of the pieces that it overlapped.
    pub fn remove(&mut self, range: Range<usize>) -> Option<Owner> {
        let first = self.all().partition_point(|piece| piece.start >= range.end);
        let overlapped = first..self.all().partition_point(|piece| piece.end > range.start);
        let pieces = self.all().get(overlapped.clone()).filter(|_| !range.is_empty())?;
        let (highest, lowest) = (*pieces.first()?, *pieces.last()?);
        let remains = [highest.part(range.end..highest.end), lowest.part(lowest.start..range.start)];
        self.splice(overlapped, remains.into_iter().flatten());
        Some(lowest.owner)
    }

    pub fn insert(&mut self, range: Range<usize>, owner: Owner) {
        if range.is_empty() {
            return;
        }
        self.remove(range.clone());
        let place = self.all().partition_point(|piece| piece.start >= range.end);
        let same = |index: usize| self.all().get(index).filter(|piece| piece.owner == owner);
        let above = same(place.wrapping_sub(1)).filter(|piece| piece.start == range.end);
        let below = same(place).filter(|piece| piece.end == range.start);
        let joined = Piece {
            start: below.map_or(range.start, |piece| piece.start),
            end: above.map_or(range.end, |piece| piece.end),
            count: above.iter().chain(&below).fold(1, |count, piece| piece.count.saturating_add(count)),
            owner,
        };
        self.splice(place - usize::from(above.is_some())..place + usize::from(below.is_some()), [joined].into_iter());
    }

    pub fn retain(&mut self, mut keep: impl FnMut(&Piece) -> bool) {
        let mut kept = 0;
        for index in 0..self.count {
            let piece = self.all()[index];
            if keep(&piece) {
                // SAFETY: the element is mapped, and `self` is borrowed exclusively.
                unsafe { self.pieces.as_ptr().add(kept).write(piece) };
                kept += 1;
            }
        }
        self.count = kept;
    }
}

#[cfg(test)]
mod tests {
    use heapwarden_policy::random::Random;

    use super::*;

    #[test]
    fn it_agrees_with_an_owner_for_each_address() {
        let (mut ranges, mut owners, mut random) = (Ranges::new(), [None; 200], Random(3));
        ranges.place(&mut Window::new(0x2a00_0000_0000..0x2b00_0000_0000));
        for _ in 0..20_000 {
            let start = random.below(180) as usize;
            let range = start..start + random.below(20) as usize;
            let owner =
                Some(Owner { site: random.below(4) as u32, resource: Resource::Mapping }).filter(|o| o.site > 0);
            match owner {
                Some(owner) => ranges.insert(range.clone(), owner),
                None => assert_eq!(ranges.remove(range.clone()), owners[range.clone()].iter().find_map(|&owner| owner)),
            }
            owners[range].fill(owner);
            let mut listed = [None; 200];
            ranges.all().iter().for_each(|piece| listed[piece.start..piece.end].fill(Some(piece.owner)));
            assert_eq!(listed, owners);
            assert!(ranges.all().is_sorted_by(|higher, lower| lower.end <= higher.start));
        }
    }
}
