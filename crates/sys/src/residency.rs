//! Which pages hold anything. Reading only those keeps a scan of sparse memory quick, and leaves it sparse.

use core::ops::Range;

use crate::file::File;
use crate::{PAGE, process, syscall};

const PRESENT: u64 = 1 << 63;
const SWAPPED: u64 = 1 << 62;
const FILE_OR_SHARED: u64 = 1 << 61;
const GUARD_REGION: u64 = 1 << 58;
const BATCH: usize = 512;

pub struct Residency {
    /// A process that has changed its user may not open it.
    pagemap: Option<File>,
    /// `mincore` cannot tell a swapped page from an untouched one, and systemd's filters kill for it.
    mincore_serves: bool,
}

impl Residency {
    pub fn open() -> Self {
        let pagemap = File::open(c"/proc/thread-self/pagemap").ok();
        let no_swap = || process::system_information().is_some_and(|system| system.freeswap == system.totalswap);
        Self { mincore_serves: pagemap.is_none() && !process::is_filtered() && no_swap(), pagemap }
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
