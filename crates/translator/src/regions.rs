//! Which addresses hold code, and whether it can change without a system call.

use alloc::vec::Vec;

use heapwarden_sys::maps::{self, Mapping};
use iced_x86::{Decoder, DecoderOptions, Instruction};

use crate::guest::{PAGE, is_readable};

const LONGEST_INSTRUCTION: u64 = 15;

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(crate) struct Region {
    pub start: u64,
    pub end: u64,
    /// Anonymous, shared or writable: each block compares its bytes before it runs.
    pub volatile: bool,
    /// Some of it has been translated.
    pub used: bool,
}

impl Region {
    pub(crate) fn contains(&self, address: u64) -> bool {
        (self.start..self.end).contains(&address)
    }

    /// The instruction at `pc`, if it is here and cannot change.
    pub(crate) fn decode(&self, pc: u64) -> Option<Instruction> {
        let mut instruction = Instruction::default();
        self.decode_into(pc, &mut instruction).map(|()| instruction)
    }

    /// Quicker, since a copy has to wait for the decoder's narrow stores.
    pub(crate) fn decode_into(&self, pc: u64, instruction: &mut Instruction) -> Option<()> {
        if self.volatile || !self.contains(pc) {
            return None;
        }
        // SAFETY: a stable region is readable and does not change.
        let bytes =
            unsafe { core::slice::from_raw_parts(pc as *const u8, (self.end - pc).min(LONGEST_INSTRUCTION) as usize) };
        Decoder::with_ip(64, bytes, pc, DecoderOptions::NONE).decode_out(instruction);
        Some(())
    }
}

/// Sorted, and without overlaps.
#[derive(Default)]
pub(crate) struct Regions(Vec<Region>);

impl Regions {
    fn position(&self, address: u64) -> Option<usize> {
        let index = self.0.partition_point(|region| region.end <= address);
        self.0.get(index)?.contains(address).then_some(index)
    }

    pub(crate) fn holding(&self, address: u64) -> Option<Region> {
        self.position(address).map(|index| self.0[index])
    }

    /// The region that holds `pc`, which is about to be translated.
    pub(crate) fn claim(&mut self, pc: u64) -> Option<Region> {
        if self.position(pc).is_none() && !self.read_maps() && is_readable(pc) {
            self.add(pc & !(PAGE - 1), (pc | (PAGE - 1)) + 1, true);
        }
        let index = self.position(pc)?;
        self.0[index].used = true;
        let region = self.0[index];
        // An instruction may lie across two mappings, as when the program has made one page of its code writable.
        if region.end - pc < LONGEST_INSTRUCTION && self.position(region.end).is_some() {
            return Some(Region { start: pc, end: pc + LONGEST_INSTRUCTION, volatile: true, used: true });
        }
        Some(region)
    }

    /// The range must be free. Volatile neighbours merge, as an instruction may lie across them.
    pub(crate) fn add(&mut self, start: u64, end: u64, volatile: bool) {
        let index = self.0.partition_point(|region| region.end <= start);
        self.0.insert(index, Region { start, end, volatile, used: false });
        self.0.dedup_by(|next, kept| {
            let merge = kept.volatile && next.volatile && kept.end == next.start;
            kept.end = if merge { next.end } else { kept.end };
            merge
        });
    }

    /// Returns the span of the stable regions whose translations this spoils. Each is spoilt whole, since its blocks
    /// jump straight to one another.
    pub(crate) fn remove(&mut self, start: u64, end: u64) -> Option<(u64, u64)> {
        let first = self.0.partition_point(|region| region.end <= start);
        let last = self.0.partition_point(|region| region.start < end);
        if first >= last || start >= end {
            return None;
        }
        let hit = &self.0[first..last];
        let mut spoilt = hit.iter().filter(|region| region.used && !region.volatile);
        let span = spoilt.next().map(|region| (region.start, spoilt.next_back().unwrap_or(region).end));
        let remains =
            [Region { end: start, used: false, ..hit[0] }, Region { start: end, used: false, ..hit[hit.len() - 1] }];
        self.0.splice(first..last, remains.into_iter().filter(|region| region.start < region.end));
        span
    }

    pub(crate) fn covers(&self, start: u64, end: u64) -> bool {
        self.position(start).is_some_and(|index| end <= self.0[index].end)
    }

    /// Adds the executable mappings that we have not seen being made. False if /proc cannot be read.
    pub(crate) fn read_maps(&mut self) -> bool {
        maps::for_each(&mut [0; 4096], |mapping| {
            let Some(mut region) = code_in(mapping) else { return };
            while region.start < region.end {
                let next = self.0.iter().find(|known| known.end > region.start);
                let (gap_end, after) = next.map_or((region.end, region.end), |known| (known.start, known.end));
                if region.start < gap_end {
                    self.add(region.start, gap_end.min(region.end), region.volatile);
                }
                region.start = after;
            }
        })
        .is_ok()
    }
}

fn code_in(mapping: Mapping) -> Option<Region> {
    let from_file = mapping.name.starts_with(b"/") || mapping.name == b"[vdso]";
    (mapping.readable && mapping.executable).then_some(Region {
        start: mapping.range.start as u64,
        end: mapping.range.end as u64,
        volatile: mapping.writable || mapping.shared || !from_file,
        used: false,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hole_spoils_the_whole_of_a_used_stable_region() {
        let mut regions = Regions::default();
        regions.add(0x1000, 0x9000, false);
        assert_eq!(regions.remove(0x8000, 0xa000), None);
        regions.claim(0x2000);
        assert_eq!(regions.remove(0x4000, 0x5000), Some((0x1000, 0x8000)));
        assert!(regions.covers(0x1000, 0x4000) && regions.covers(0x5000, 0x8000) && !regions.covers(0x4000, 0x4001));
    }

    #[test]
    fn only_private_read_only_files_are_stable() {
        let volatile = |line: &str| Mapping::parse(line.as_bytes()).and_then(code_in).map(|region| region.volatile);
        assert_eq!(volatile("1000-2000 r-xp 00000000 08:01 42   /usr/bin/a b"), Some(false));
        assert_eq!(volatile("1000-2000 r-xs 00000000 08:01 42   /memfd:jit"), Some(true));
        assert_eq!(volatile("1000-2000 r-xp 00000000 00:00 0"), Some(true));
        assert_eq!(volatile("1000-2000 rw-p 00000000 00:00 0"), None);
    }
}
