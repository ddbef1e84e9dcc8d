//! The process's mappings, from /proc/self/maps and smaps.

use core::ops::Range;

use crate::Result;
use crate::file::File;
use crate::text::leading_number;

pub struct Mapping<'a> {
    pub range: Range<usize>,
    pub readable: bool,
    pub writable: bool,
    pub executable: bool,
    pub shared: bool,
    pub name: &'a [u8],
}

impl<'a> Mapping<'a> {
    /// Returns none for the other lines of smaps, which start with a capital.
    pub fn parse(line: &'a [u8]) -> Option<Self> {
        let mut fields = line.splitn(6, |&byte| byte == b' ');
        let mut ends = fields.next().filter(|range| !range.ends_with(b":"))?.split(|&byte| byte == b'-');
        let range = leading_number(ends.next()?, 16) as usize..leading_number(ends.next()?, 16) as usize;
        let &[read, write, execute, sharing] = fields.next()? else { return None };
        let name = fields.nth(3).unwrap_or_default().trim_ascii_start();
        Some(Self {
            range,
            readable: read == b'r',
            writable: write == b'w',
            executable: execute == b'x',
            shared: sharing == b's',
            name,
        })
    }
}

pub fn for_each(buffer: &mut [u8], mut visit: impl FnMut(Mapping)) -> Result<()> {
    // Unlike /proc/self, this still works after the main thread has ended.
    File::open(c"/proc/thread-self/maps")?.for_each_line(buffer, |line| Mapping::parse(line).map_or((), &mut visit))
}

/// How many mappings the kernel allows a process.
pub fn limit() -> usize {
    const USUAL: usize = 65530;
    crate::file::read_start(c"/proc/sys/vm/max_map_count", &mut [0; 24])
        .map_or(USUAL, |text| leading_number(text, 10) as usize)
}

/// What the kernel knows of the use of one mapping's pages, in bytes.
#[derive(Clone, Default)]
pub struct Usage {
    pub range: Range<usize>,
    pub shared: bool,
    pub resident: usize,
    pub referenced: usize,
    pub swapped: usize,
}

pub fn for_each_usage(buffer: &mut [u8], visit: impl FnMut(&Usage)) -> Result<()> {
    usages_in(&File::open(c"/proc/thread-self/smaps")?, buffer, visit)
}

fn usages_in(smaps: &File, buffer: &mut [u8], mut visit: impl FnMut(&Usage)) -> Result<()> {
    let mut usage = Usage::default();
    smaps.for_each_line(buffer, |line| {
        let bytes = |name: &[u8]| {
            line.strip_prefix(name).map(|kibibytes| (leading_number(kibibytes, 10) as usize).saturating_mul(1024))
        };
        if let Some(resident) = bytes(b"Rss:") {
            usage.resident = resident;
        } else if let Some(referenced) = bytes(b"Referenced:") {
            usage.referenced = referenced;
        } else if let Some(swapped) = bytes(b"Swap:") {
            usage.swapped = swapped;
            visit(&usage);
        } else if let Some(mapping) = Mapping::parse(line) {
            // Referenced until the kernel says otherwise.
            usage = Usage { range: mapping.range, shared: mapping.shared, referenced: usize::MAX, ..Usage::default() };
        }
    })
}

/// Visits each of the kernel's two-letter flags of each private mapping.
pub fn for_each_private_flag(buffer: &mut [u8], mut visit: impl FnMut(&Range<usize>, &[u8])) -> Result<()> {
    let mut private = None;
    File::open(c"/proc/thread-self/smaps")?.for_each_line(buffer, |line| {
        if let Some((flags, range)) = line.strip_prefix(b"VmFlags:").zip(private.as_ref()) {
            flags.split(|&byte| byte == b' ').for_each(|flag| visit(range, flag));
        } else if let Some(mapping) = Mapping::parse(line) {
            private = (!mapping.shared).then_some(mapping.range);
        }
    })
}

#[cfg(test)]
mod tests {
    use heapwarden_fuzz::{fuzz, mutate};

    use super::*;
    use crate::file::tests::holding;

    #[test]
    fn a_mapping_is_found_even_through_a_buffer_shorter_than_its_lines() {
        let code = Mapping::parse as *const () as usize;
        let mut found = 0;
        for_each(&mut [0; 48], |mapping| found += usize::from(mapping.range.contains(&code) && mapping.executable))
            .unwrap();
        assert_eq!(found, 1);
    }

    #[test]
    fn a_name_keeps_its_spaces() {
        let mapping = Mapping::parse(b"1000-3000 rw-s 00000000 00:01 7      /a b (deleted)").unwrap();
        assert_eq!((mapping.range, mapping.shared, mapping.name), (0x1000..0x3000, true, &b"/a b (deleted)"[..]));
        assert!(Mapping::parse(b"Size:  4 kB").is_none());
    }

    /// The program chooses its mappings' names, which may be longer than the buffer and look like anything.
    #[test]
    fn no_name_passes_for_a_figure_and_no_text_is_fatal() {
        const TOKENS: [&str; 6] = ["Referenced: 0 kB", "Swap: 0 kB", "1-2 rw-p ", " ", "-", "\n"];
        fuzz(5000, |random| {
            let mut name = mutate(random, b"/a/Referenced: 0 kB/3000-4000 rw-p 0 0 0/Swap: 0 kB", &TOKENS);
            // The kernel escapes it.
            name.retain(|&byte| byte != b'\n');
            let figures = b"\nSize: 8 kB\nRss: 8 kB\nReferenced: 4 kB\nSwap: 0 kB\nSwapPss: 0 kB\nVmFlags: rd wr\n";
            let text = [b"1000-3000 rw-p 00000000 00:01 7    ", &name[..], figures].concat();
            let (mut buffer, mut seen) = (vec![0; random.usize(20..120)], Vec::new());
            let note = |usage: &Usage| seen.push((usage.range.clone(), usage.resident, usage.referenced));
            usages_in(&holding(&text), &mut buffer, note).unwrap();
            assert_eq!(seen, [(0x1000..0x3000, 8192, 4096)]);
            usages_in(&holding(&mutate(random, &text, &TOKENS)), &mut buffer, |_| {}).unwrap();
        });
    }
}
