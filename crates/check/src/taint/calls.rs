//! Setting tainted registers aside while a function that must preserve them runs, so that it runs at full speed.

use heapwarden_translator::Registers;

use super::places::{FIRST_VECTOR, Places};
use super::state::{Parked, Saved, State};

fn value(registers: &Registers, place: usize) -> u64 {
    place.checked_sub(FIRST_VECTOR).map_or_else(|| registers.general[place], |vector| registers.xmm[vector][0])
}

impl State {
    /// An entry may be pushed out by a deeper call's, which can only lose a report.
    fn entry(&mut self, key: [u64; 2]) -> &mut Parked {
        let length = self.parked.len();
        &mut self.parked[(key[0].wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40) as usize % length]
    }

    /// Returns whether any of `places` was tainted. Of a vector only the first word is kept.
    pub fn park(&mut self, key: [u64; 2], places: Places, registers: &Registers) -> bool {
        let places = self.tainted & places;
        if places.any() {
            let mut parked = Parked { key, places, saved: Default::default() };
            for (saved, place) in parked.saved.iter_mut().zip(places.iter()) {
                *saved = Saved { value: value(registers, place), bits: self.word(place), origin: self.origin(place) };
            }
            *self.entry(key) = parked;
            self.keep_only(!places);
        }
        places.any()
    }

    /// Generated code keeps to conventions of its own, so a register that has changed is left alone.
    pub fn unpark(&mut self, key: [u64; 2], registers: &Registers) {
        let entry = self.entry(key);
        if entry.key == key {
            let parked = core::mem::take(entry);
            for (saved, place) in parked.saved.iter().zip(parked.places.iter()) {
                if value(registers, place) == saved.value {
                    self.set_word(place, saved.bits, saved.origin);
                }
            }
        }
    }
}
