//! Moving taint between the shadow and one instruction's memory operand.

use crate::access::Contents;
use crate::action::Access;
use crate::blame::Blame;
use crate::checker::Checker;
use crate::frames;
use crate::origins::{Origin, Source};
use crate::shadow::{SPECIAL, Shadow, VACANT, WATCHED, is_forbidden};
use crate::taint::{self, Bytes, Loaded, low_bits};

/// Word-at-a-time code reads past the end of its data, but not with loads that are narrower than this.
const NARROWEST_WORD: u64 = 4;

pub struct Outcome {
    pub is_clear: bool,
    pub is_reported: bool,
}

impl Checker {
    /// Fills in the bits and the origin of `loaded`.
    #[inline(always)]
    pub fn load(&self, access: &Access, loaded: &mut Loaded, blame: &Blame) -> Outcome {
        let (address, size) = (loaded.address, u64::from(access.operand.size));
        let Some(shadow) = self.shadow.of(address, size) else {
            self.shadow.note_stray_stop();
            return Outcome { is_clear: true, is_reported: false };
        };
        let summary = shadow.summary();
        let is_reported = summary & SPECIAL != 0 && self.load_special(shadow, loaded, blame);
        let is_clear = summary == 0;
        if is_clear || is_reported || loaded.origin.is_outside() || size as usize > size_of::<Bytes>() {
            return Outcome { is_clear, is_reported };
        }
        for (index, bits) in loaded.bits.as_chunks_mut().0.iter_mut().take(size.div_ceil(8) as usize).enumerate() {
            *bits = self.shadow.patterns.bits_of_word(shadow.word(8 * index)).to_le_bytes();
        }
        let origin = taint::first_set(&loaded.bits).and_then(|offset| match self.settings.follows_values() {
            true => self.origin_of_load(access, address, offset, shadow.get(offset as usize), blame),
            false => self.load_unfollowed(shadow, address + offset, blame),
        });
        match origin {
            Some(origin) => loaded.origin = origin,
            None => loaded.bits = Bytes::default(),
        }
        Outcome { is_clear, is_reported }
    }

    #[cold]
    fn load_unfollowed(&self, shadow: Shadow, first: u64, blame: &Blame) -> Option<Origin> {
        if self.settings.reports_loads() {
            self.report_uninitialised(first, &Blame { detail: "load", ..*blame });
        } else {
            shadow.define();
        }
        None
    }

    /// Returns whether the load has been reported.
    fn load_special(&self, shadow: Shadow, loaded: &mut Loaded, blame: &Blame) -> bool {
        let (address, size) = (loaded.address, shadow.length());
        if shadow.is_ordinary() {
            return shadow.get(0) == VACANT
                && frames::has_returned(address, blame)
                && self.touch(shadow, address, size, false, blame) == Contents::Unusual;
        }
        if shadow.mask(|state| state & SPECIAL == WATCHED) != 0 {
            self.staleness.used(&self.shadow, address, blame);
        }
        let forbidden = shadow.mask(is_forbidden);
        let is_word = size >= NARROWEST_WORD && size.is_power_of_two() && address.is_multiple_of(size);
        if forbidden != 0 && !(is_word && u64::from(forbidden.count_ones()) < size) {
            self.report_bad_access(address + u64::from(forbidden.trailing_zeros()), size, false, blame);
            return true;
        }
        if forbidden != 0 {
            loaded.bits = core::array::from_fn(|byte| (forbidden >> byte & 1) as u8 * 0xff);
            loaded.origin = Source::Outside { address }.into();
        }
        false
    }

    #[inline(always)]
    pub fn store(&self, address: u64, size: u32, bits: &Bytes, origin: Origin, blame: &Blame) {
        let size = u64::from(size);
        let is_tainted =
            size as usize <= size_of::<Bytes>() && taint::first_set(bits).is_some_and(|first| first < size);
        let Some(shadow) = is_tainted.then(|| self.shadow_to_taint(address, size)).flatten() else {
            return self.write(address, size, blame);
        };
        if self.touch(shadow, address, size, true, blame) == Contents::Unusual {
            return shadow.define();
        }
        for offset in (0..size).step_by(16) {
            let word =
                |at: u64| taint::word_of(bits, at as usize / 8) & low_bits(8 * size.saturating_sub(at).min(8) as u32);
            let part = shadow.part(offset as usize..size.min(offset + 16) as usize);
            self.store_pair(part, address + offset, [word(offset), word(offset + 8)], origin.plus(offset));
        }
    }
}
