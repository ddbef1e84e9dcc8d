//! The requests that ask about the state of bytes, or set it bit by bit.

use heapwarden_protocol::{Access, CHECKED_ON_REQUEST, ErrorKind};
use heapwarden_runtime::checker;
use heapwarden_sys::memory::first_unmapped;
use heapwarden_translator::guest::{peek, poke};

use crate::blame::Blame;
use crate::checker::Checker;

impl Checker {
    /// How many of the bytes are mapped, up to the first that is not.
    fn mapped_part(address: u64, length: u64) -> u64 {
        let unmapped = (length > 0).then(|| first_unmapped(address as usize, length as usize)).flatten();
        unmapped.map_or(length, |first| (first as u64).wrapping_sub(address))
    }

    /// Reports the first byte that is not there, or not `defined`, and returns its address. Zero if there is none.
    pub(super) fn check_on_request(&self, address: u64, length: u64, defined: bool, blame: &Blame) -> u64 {
        let blame = &Blame { detail: CHECKED_ON_REQUEST, ..*blame };
        let mapped = Self::mapped_part(address, length);
        let forbidden = self.first_forbidden(address, mapped);
        let good = forbidden.map_or(mapped, |first| first - address);
        let undefined = defined.then(|| self.first_undefined(address, good)).flatten();
        if undefined.is_some() {
            self.read(address, good, blame);
        }
        let first_bad = address.wrapping_add(good);
        if forbidden.is_some() {
            self.report_bad_access(first_bad, length, false, blame);
        } else if good < length {
            let (access, detail) = (Some(Access { write: false, size: length }), blame.detail.as_bytes());
            checker::report(Some(ErrorKind::WildAccess), first_bad as usize, access, &blame.origin(), detail);
        }
        undefined.unwrap_or(if good < length { first_bad } else { 0 })
    }

    /// Copies the undefined bits of the bytes at `address` to `bits`, or with `sets` from there.
    pub(super) fn exchange_bits(&self, address: u64, bits: u64, length: u64, sets: bool) -> u64 {
        const DONE: u64 = 1;
        const NOT_ADDRESSABLE: u64 = 3;
        let is_there =
            |start| Self::mapped_part(start, length) == length && self.first_forbidden(start, length).is_none();
        if !is_there(address) || !is_there(bits) {
            return NOT_ADDRESSABLE;
        }
        for offset in 0..length {
            if sets {
                self.set_undefined_bits(address + offset, peek(bits + offset).unwrap_or(0));
            } else {
                // SAFETY: the program has asked for the bits there.
                unsafe { poke(bits + offset, self.undefined_bits(address + offset).unwrap_or(0)) };
            }
        }
        if !sets {
            self.shadow.define(bits, length);
        }
        DONE
    }
}
