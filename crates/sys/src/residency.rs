//! Which pages hold anything. Reading only those keeps a scan of sparse memory quick, and leaves it sparse.

use core::ops::Range;

use crate::file::File;
use crate::{PAGE, process, syscall};

const PRESENT: u64 = 1 << 63;
const SWAPPED: u64 = 1 << 62;
const FILE_OR_SHARED: u64 = 1 << 61;
const GUARD_REGION: u64 = 1 << 58;
const BATCH: usize = 512;
/// A longer shared mapping is taken for a database, most of which the process has never touched.
const LONGEST_SHARED: usize = 1 << 30;
/// Reading a hole in shared memory fills it.
const LONGEST_READ_BLINDLY: usize = 16 << 20;

pub struct Residency {
    /// A process that has changed its user may not open it.
    pagemap: Option<File>,
    mincore_serves: bool,
}

/// `mincore` cannot tell a swapped page from an untouched one, and systemd's filters kill for it.
fn mincore_serves() -> bool {
    !process::is_filtered() && process::system_information().is_some_and(|system| system.freeswap == system.totalswap)
}

impl Residency {
    pub fn open() -> Self {
        let pagemap = File::open(c"/proc/thread-self/pagemap").ok();
        Self { mincore_serves: pagemap.is_none() && mincore_serves(), pagemap }
    }

    /// Whether pages that still equal their file can be told from written ones.
    pub fn knows_written_pages(&self) -> bool {
        self.pagemap.is_some()
    }

    fn read(&self, first_page: usize, entries: &mut [u64]) {
        if self.pagemap.as_ref().is_some_and(|pagemap| pagemap.read_words(first_page, entries) == Ok(entries.len())) {
            return;
        }
        let mut resident = [1u8; BATCH];
        if self.mincore_serves {
            // SAFETY: the kernel writes one byte for each page, and there are no more than the buffer holds.
            let _ = unsafe { syscall!(SYS_mincore, first_page * PAGE, entries.len() * PAGE, resident.as_mut_ptr()) };
        }
        entries.iter_mut().zip(resident).for_each(|(entry, byte)| *entry = u64::from(byte & 1) * PRESENT);
    }

    /// For a shared mapping, whose pages can hold data without being in this process's page tables: a fork does not copy
    /// those, and `MADV_DONTNEED` empties them.
    pub fn for_each_shared_run(&self, range: Range<usize>, visit: impl FnMut(Range<usize>)) {
        let by_contents = Self { pagemap: None, mincore_serves: mincore_serves() };
        let longest = if by_contents.mincore_serves { LONGEST_SHARED } else { LONGEST_READ_BLINDLY };
        if range.len() <= longest { &by_contents } else { self }.for_each_run(range, true, visit);
    }

    /// Visits the parts of a range that may hold data; all of it if there is no telling. Unless the memory is
    /// `shared`, pages that only mirror a file are left out.
    pub fn for_each_run(&self, range: Range<usize>, shared: bool, mut visit: impl FnMut(Range<usize>)) {
        let ignored = GUARD_REGION | if shared { 0 } else { FILE_OR_SHARED };
        let holds_data = |entry: &u64| entry & (PRESENT | SWAPPED) != 0 && entry & ignored == 0;
        let (pages, mut entries) = (range.start / PAGE..range.end.div_ceil(PAGE), [0; BATCH]);
        for mut page in pages.clone().step_by(BATCH) {
            let entries = &mut entries[..BATCH.min(pages.end - page)];
            self.read(page, entries);
            for run in entries.chunk_by(|a, b| holds_data(a) == holds_data(b)) {
                if holds_data(&run[0]) {
                    visit(range.start.max(page * PAGE)..range.end.min((page + run.len()) * PAGE));
                }
                page += run.len();
            }
        }
    }
}
