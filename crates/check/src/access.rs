//! Checking whole ranges, for string functions, system calls and the instructions that go to the host.

use heapwarden_runtime::checker;

use crate::blame::Blame;
use crate::checker::Checker;
use crate::frames;
use crate::layout::in_heap;
use crate::origins::{Origin, PIECE, Source};
use crate::shadow::{COPIED, SPECIAL, Shadow, UNINITIALISED, VACANT, WATCHED, bytes_equal};

/// What the bytes of a range hold.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Contents {
    Initialised,
    /// All are accessible, and some may be uninitialised.
    Mixed,
    /// The access has been reported, or some are still watched.
    Unusual,
}

impl Checker {
    /// Reports bytes without access.
    #[inline(always)]
    pub fn touch(&self, shadow: Shadow, address: u64, length: u64, write: bool, blame: &Blame) -> Contents {
        match shadow.summary() {
            0 => Contents::Initialised,
            summary if summary & SPECIAL == 0 => Contents::Mixed,
            _ => self.touch_special(shadow, address, length, write, blame),
        }
    }

    #[inline(never)]
    fn touch_special(&self, shadow: Shadow, address: u64, length: u64, write: bool, blame: &Blame) -> Contents {
        if !shadow.is_ordinary() {
            self.staleness.used(&self.shadow, address, blame);
            if let Some(offset) = shadow.first_forbidden() {
                self.report_bad_access(address + offset, length, write, blame);
            }
            return if shadow.is_ordinary() { Contents::Mixed } else { Contents::Unusual };
        }
        if shadow.get(0) == VACANT && frames::has_returned(address, blame) && self.settings.follows_values() {
            self.report_returned_frame(address, length, write, blame);
            return Contents::Unusual;
        }
        Contents::Mixed
    }

    /// The bytes must be there, but may hold anything.
    #[inline(always)]
    pub fn reach(&self, address: u64, length: u64, write: bool, blame: &Blame) {
        self.shadow.for_each_part(address, length, |part, shadow| _ = self.touch(shadow, part, length, write, blame));
    }

    /// The bytes decide something.
    #[inline(always)]
    pub fn read(&self, address: u64, length: u64, blame: &Blame) {
        self.shadow.for_each_part(address, length, |part, shadow| {
            if self.touch(shadow, part, length, false, blame) == Contents::Mixed
                && let Some(offset) = shadow.first_uninitialised()
            {
                self.report_uninitialised(part + offset, blame);
            }
        });
    }

    #[inline(always)]
    pub fn write(&self, address: u64, length: u64, blame: &Blame) {
        self.shadow.for_each_part(address, length, |part, shadow| {
            if in_heap(part) {
                self.shadow.large.prepare_to_define(shadow);
            }
            match self.touch(shadow, part, length, true, blame) {
                Contents::Initialised => {}
                Contents::Mixed => shadow.fill(0),
                Contents::Unusual if frames::has_returned(part, blame) => {}
                Contents::Unusual => shadow.define(),
            }
        });
    }

    /// The state of each byte goes along with it.
    #[inline(always)]
    pub fn copy(&self, to: u64, from: u64, length: u64, blame: &Blame) {
        match self.shadow.of(from, length) {
            Some(source) if self.touch(source, from, length, false, blame) == Contents::Mixed => {
                self.copy_mixed(to, from, source, blame);
                self.write(to + source.length(), length - source.length(), blame);
            }
            _ => self.write(to, length, blame),
        }
    }

    #[inline(never)]
    fn copy_mixed(&self, to: u64, from: u64, source: Shadow, blame: &Blame) {
        let length = source.length();
        self.injector.loaded_fresh(from);
        if self.settings.reports_loads() {
            self.read(from, length, blame);
        }
        match self.shadow_to_taint(to, length) {
            Some(target) if self.touch(target, to, length, true, blame) != Contents::Unusual => {
                self.carry((to, target), (from, source), blame)
            }
            Some(target) => target.define(),
            None => self.write(to, length, blame),
        }
    }

    /// The shadow of a range that is to be given uninitialised bytes, if it can hold them.
    #[inline(always)]
    pub fn shadow_to_taint(&self, address: u64, length: u64) -> Option<Shadow> {
        let claimed = self.settings.follows_values() && self.shadow.claim(address, length);
        self.shadow.of(address, length).filter(|shadow| claimed && shadow.length() == length)
    }

    /// Copies ordinary states and their origins, as `memmove` would.
    pub fn carry(&self, (to, target): (u64, Shadow), (from, source): (u64, Shadow), blame: &Blame) {
        let length = source.length();
        let step = if length > 2 * PIECE { PIECE } else { 8 };
        if step == PIECE {
            self.origins.start_long_copy();
        }
        // Bytes that are their own origin lie in one block or one frame.
        let mut in_place = None;
        let (first, count) = (to - to % step, (to % step + length).div_ceil(step));
        for index in 0..count {
            let start = first + step * if to.wrapping_sub(from) < length { count - 1 - index } else { index };
            let part = (start.saturating_sub(to) as usize)..(start + step - to).min(length) as usize;
            let Some(offset) = source.part(part.clone()).first_nonzero().map(|offset| part.start as u64 + offset)
            else {
                continue;
            };
            let origin = match source.get(offset as usize) {
                state @ (UNINITIALISED | VACANT) => {
                    let find = || self.origin_at(from + offset, state, blame).map(|it| it.plus(offset.wrapping_neg()));
                    let Some(origin) = *in_place.get_or_insert_with(find) else { return target.fill(0) };
                    origin.plus(offset)
                }
                _ => self.origins.get(from + offset),
            };
            if step == PIECE {
                self.origins.set_piece(to + offset, origin)
            } else {
                self.origins.set(to + offset, origin)
            }
        }
        target.copy_from(source);
        for offset in (0..length as usize).step_by(8) {
            let states = target.word(offset);
            let moved = bytes_equal(states, UNINITIALISED) | bytes_equal(states, VACANT);
            if moved != 0 {
                target.set_word(offset, states & !moved | moved & u64::from_ne_bytes([COPIED; 8]));
            }
        }
    }

    /// The origin of an uninitialised byte. None if it is a local of our own code, whose stores are not followed.
    #[inline(always)]
    pub fn origin_at(&self, address: u64, state: u8, blame: &Blame) -> Option<Origin> {
        let source = match state {
            VACANT => match self.frames.owner(address, blame) {
                Some(pc) if checker::own_code().contains(&(pc as usize)) => return None,
                Some(pc) => Source::Local { pc },
                None => Source::Memory { address },
            },
            _ if state & !WATCHED != UNINITIALISED => return Some(self.origins.get(address)),
            _ => match in_heap(address).then(|| checker::site_at(address as usize)).flatten() {
                Some(site) => Source::Heap { address, site },
                None => Source::Memory { address },
            },
        };
        Some(source.into())
    }
}
