//! Tells from `/proc/PID/maps` which part each range belongs to.

use std::ops::Range;

use heapwarden_report::Part;

/// glibc's heaps for further threads are aligned to this, and reserve this much.
pub const ARENA: u64 = 64 << 20;
const LARGEST_STACK_GUARD: u64 = 64 << 10;

struct Mapping<'a> {
    range: Range<u64>,
    access: &'a str,
    name: &'a str,
}

impl<'a> Mapping<'a> {
    fn parse(line: &'a str) -> Option<Self> {
        let mut fields = line.splitn(6, ' ');
        let (start, end) = fields.next()?.split_once('-')?;
        let range = u64::from_str_radix(start, 16).ok()?..u64::from_str_radix(end, 16).ok()?;
        Some(Self { range, access: fields.next()?, name: fields.nth(3).unwrap_or_default().trim_start() })
    }

    fn is_reserved(&self) -> bool {
        self.access.starts_with("---")
    }

    fn is_file(&self) -> bool {
        let in_memory = ["/memfd:", "/SYSV", "/dev/zero", "/dev/shm/", "/anon_hugepage"];
        self.name.starts_with('/') && !in_memory.iter().any(|prefix| self.name.starts_with(prefix))
    }

    /// `below` and `above` are its neighbours, where they touch it.
    fn part(&self, below: Option<&Self>, above: Option<&Self>) -> Part {
        let is_guard = |it: &Self| it.is_reserved() && it.range.end - it.range.start <= LARGEST_STACK_GUARD;
        let reserved_end = above.filter(|above| above.is_reserved()).map_or(self.range.end, |above| above.range.end);
        match self.name {
            "[heap]" => Part::UnwatchedHeap,
            name if name == "[stack]" || name.starts_with("[anon: glibc: pthread") => Part::Stacks,
            name if self.is_file() || name.starts_with("[v") => Part::Files,
            "" if self.range.start.is_multiple_of(ARENA) && reserved_end - self.range.start == ARENA => {
                Part::UnwatchedHeap
            }
            "" if below.is_some_and(is_guard) && self.access.starts_with("rw") => Part::Stacks,
            // Globals that start as zero.
            "" if below.is_some_and(|below| below.is_file() && below.access == "rw-p") => Part::Files,
            _ => Part::Mappings,
        }
    }
}

/// The accessible ranges in order, each with its part. Neighbours of one part are joined, so that there are few.
pub fn divide(maps: &str, mut claims: Vec<(Range<u64>, Part)>) -> Vec<(Range<u64>, Part)> {
    let mappings: Vec<Mapping> = maps.lines().filter_map(Mapping::parse).collect();
    claims.sort_by_key(|(range, _)| range.start);
    let mut claims = claims.into_iter().peekable();
    let mut pieces: Vec<(Range<u64>, Part)> = Vec::new();
    for (index, mapping) in mappings.iter().enumerate().filter(|(_, mapping)| !mapping.is_reserved()) {
        let below = mappings[..index].last().filter(|below| below.range.end == mapping.range.start);
        let above = mappings.get(index + 1).filter(|above| above.range.start == mapping.range.end);
        let mut at = mapping.range.start;
        while at < mapping.range.end {
            while claims.next_if(|(range, _)| range.end <= at || range.is_empty()).is_some() {}
            let (end, part) = match claims.peek() {
                Some((range, part)) if range.start <= at => (range.end, *part),
                next => (next.map_or(u64::MAX, |(range, _)| range.start), mapping.part(below, above)),
            };
            let end = end.min(mapping.range.end);
            match pieces.last_mut().filter(|last| last.0.end == at && last.1 == part) {
                Some(last) => last.0.end = end,
                None => pieces.push((at..end, part)),
            }
            at = end;
        }
    }
    pieces
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mappings_are_told_by_their_look_unless_claimed() {
        let maps = "1000-2000 r-xp 00000000 08:01 7      /bin/a b\n\
                    2000-3000 rw-p 00001000 08:01 7      /bin/a b\n\
                    3000-4000 rw-p 00000000 00:00 0 \n\
                    5000-6000 rw-p 00000000 00:00 0      [heap]\n\
                    7000-8000 ---p 00000000 00:00 0 \n\
                    8000-c000 rw-p 00000000 00:00 0 \n\
                    d000-e000 rw-s 00000000 00:01 9      /memfd:x (deleted)\n\
                    4000000-4021000 rw-p 00000000 00:00 0 \n\
                    4021000-8000000 ---p 00000000 00:00 0 \n";
        let claims = vec![(0xb000..0xd800, Part::Heapwarden), (0xa000..0xb800, Part::Pools), (0..0, Part::Unknown)];
        let expected = [
            (0x1000..0x4000, Part::Files),
            (0x5000..0x6000, Part::UnwatchedHeap),
            (0x8000..0xa000, Part::Stacks),
            (0xa000..0xb800, Part::Pools),
            (0xb800..0xc000, Part::Heapwarden),
            (0xd000..0xd800, Part::Heapwarden),
            (0xd800..0xe000, Part::Mappings),
            (0x400_0000..0x402_1000, Part::UnwatchedHeap),
        ];
        assert_eq!(divide(maps, claims), expected);
    }
}
