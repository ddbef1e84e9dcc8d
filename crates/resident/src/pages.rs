//! Counts the resident pages of a range.

use std::fs::File;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::Path;

/// The kernel holds the process's mapping lock for one call, which therefore covers no more pages than this.
const PAGES_A_CALL: u64 = 8192;
const PAGEMAP_SCAN: u32 = 0xc060_6610;
const IS_PRESENT: u64 = 1 << 3;
const IS_ZERO_PAGE: u64 = 1 << 5;

/// The kernel's `pm_scan_arg`.
#[repr(C)]
#[derive(Default)]
struct ScanRequest {
    size: u64,
    flags: u64,
    start: u64,
    end: u64,
    walk_end: u64,
    runs: u64,
    room: u64,
    max_pages: u64,
    inverted: u64,
    all_of: u64,
    any_of: u64,
    returned: u64,
}

pub fn size() -> u64 {
    // SAFETY: no pointer is passed.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as u64 }
}

pub struct Pages {
    pagemap: File,
}

impl Pages {
    pub fn open(pagemap: &Path) -> Option<Self> {
        File::open(pagemap).ok().map(|pagemap| Self { pagemap })
    }

    /// In bytes, and never more than the length: a block may share its first and last pages.
    pub fn resident(&self, range: Range<u64>) -> Option<u64> {
        let pages = range.start / size()..range.end.div_ceil(size());
        let bytes = self.scan(pages.clone()).or_else(|| self.read(pages))?;
        Some(bytes.min(range.end.saturating_sub(range.start)))
    }

    /// Linux 6.7 and later skip what has no page tables.
    fn scan(&self, pages: Range<u64>) -> Option<u64> {
        let mut runs = [[0u64; 3]; 128];
        let (mut start, end, mut bytes) = (pages.start * size(), pages.end.checked_mul(size())?, 0);
        while start < end {
            let mut request = ScanRequest {
                size: size_of::<ScanRequest>() as u64,
                start,
                end,
                runs: runs.as_mut_ptr() as u64,
                room: runs.len() as u64,
                max_pages: PAGES_A_CALL,
                inverted: IS_ZERO_PAGE,
                all_of: IS_PRESENT | IS_ZERO_PAGE,
                returned: IS_PRESENT,
                ..ScanRequest::default()
            };
            // SAFETY: the kernel writes the request, and at most `room` runs of three words each.
            let found = unsafe { libc::ioctl(self.pagemap.as_raw_fd(), PAGEMAP_SCAN as _, &raw mut request) };
            bytes += runs.get(..usize::try_from(found).ok()?)?.iter().map(|[from, to, _]| to - from).sum::<u64>();
            start = Some(request.walk_end).filter(|&reached| reached > start)?;
        }
        Some(bytes)
    }

    /// Older kernels give a word for every page. A long empty stretch is crossed in growing strides, which is exact
    /// for a reservation that fills from its start, and falls short for one that is used here and there.
    fn read(&self, pages: Range<u64>) -> Option<u64> {
        const EMPTY_BEFORE_STRIDING: u64 = 16 * PAGES_A_CALL;
        let mut words = vec![0; 8 * pages.end.saturating_sub(pages.start).min(PAGES_A_CALL) as usize];
        let (mut next, mut empty_from, mut count) = (pages.start, pages.start, 0);
        while next < pages.end {
            let length = (pages.end - next).min(PAGES_A_CALL);
            let words = &mut words[..8 * length as usize];
            self.pagemap.read_exact_at(words, next * 8).ok()?;
            let present = words.as_chunks().0.iter().filter(|&&word| u64::from_ne_bytes(word) >> 63 == 1).count();
            (next, count) = (next + length, count + present as u64);
            if present > 0 {
                empty_from = next;
            }
            next += (next - empty_from).saturating_sub(EMPTY_BEFORE_STRIDING) / 2;
        }
        Some(count * size())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_ways_count_the_written_pages_of_a_vast_reservation() {
        const LENGTH: usize = 1 << 38;
        const WRITTEN: usize = 10_000;
        let (access, kind) =
            (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE);
        // SAFETY: the mapping is new, and the writes stay inside it.
        let start = unsafe {
            let start = libc::mmap(std::ptr::null_mut(), LENGTH, access, kind, -1, 0);
            assert_ne!(start, libc::MAP_FAILED);
            libc::madvise(start, LENGTH, libc::MADV_NOHUGEPAGE);
            (0..WRITTEN / 10).for_each(|page| start.cast::<u8>().add(10 * page * size() as usize).write_volatile(1));
            start as u64
        };
        let pages = Pages::open(Path::new("/proc/self/pagemap")).unwrap();
        let expected = Some(WRITTEN as u64 / 10 * size());
        assert_eq!(pages.resident(start..start + LENGTH as u64), expected);
        assert_eq!(pages.read(start / size()..(start + LENGTH as u64) / size()), expected);
        assert_eq!(pages.resident(start + 8..start + 108), Some(100));
        assert_eq!(pages.resident(u64::MAX - 5000..u64::MAX), None);
    }
}
