//! Setting tainted registers aside while a function that must preserve them runs, so that it runs at full speed.

use heapwarden_translator::Registers;

use super::places::{FIRST_VECTOR, Places};
use super::state::{Parked, Saved, State};

fn value(registers: &Registers, place: usize) -> u64 {
    place.checked_sub(FIRST_VECTOR).map_or_else(|| registers.general[place], |vector| registers.xmm[vector][0])
}

impl State {
    fn innermost(&self) -> Option<&Parked> {
        (self.parked_count != 0).then(|| &self.parked[usize::from(self.parked_end.wrapping_sub(1)) % self.parked.len()])
    }

    /// A return with the stack pointer here or above must call [`Self::unpark`].
    pub fn parked_at(&self) -> u64 {
        self.innermost().map_or(u64::MAX, |parked| parked.slot)
    }

    /// Of a vector only the first word is kept.
    pub fn park(&mut self, slot: u64, return_address: u64, places: Places, registers: &Registers) {
        let places = self.tainted & places;
        if places.any() {
            let index = usize::from(self.parked_end) % self.parked.len();
            for (count, place) in places.iter().enumerate().take(self.parked[index].saved.len()) {
                let saved =
                    Saved { value: value(registers, place), bits: self.word(place), origin: self.origin(place) };
                self.parked[index].saved[count] = saved;
            }
            let parked = &mut self.parked[index];
            (parked.slot, parked.return_address, parked.places) = (slot, return_address, places);
            self.parked_end = self.parked_end.wrapping_add(1);
            self.parked_count = (self.parked_count + 1).min(self.parked.len() as u8);
            self.keep_only(!places);
        }
    }

    /// Drops what waits for deeper calls, which `longjmp` has passed over. Generated code keeps to conventions of its
    /// own, so a register that has changed is left alone.
    pub fn unpark(&mut self, slot: u64, return_address: u64, registers: &Registers) {
        while let Some(parked) = self.innermost().filter(|parked| parked.slot <= slot) {
            let (places, is_this_call) =
                (parked.places, (parked.slot, parked.return_address) == (slot, return_address));
            (self.parked_end, self.parked_count) = (self.parked_end.wrapping_sub(1), self.parked_count - 1);
            let index = usize::from(self.parked_end) % self.parked.len();
            if is_this_call {
                for (count, place) in places.iter().enumerate().take(self.parked[index].saved.len()) {
                    let saved = self.parked[index].saved[count];
                    if value(registers, place) == saved.value {
                        self.set_word(place, saved.bits, saved.origin);
                    }
                }
            }
        }
    }
}
