//! Heap pages that are views of a page of shared memory, their host.
//!
//! Shared memory stays shared across `fork`. So the hosts are copied aside before one, and the child turns each alias
//! back into a private page.

use core::ops::Range;

use heapwarden_heap::{Heap, Span};
use heapwarden_policy::mesh::{GRANULE, Occupancy};
use heapwarden_sys::area::{Area, Window};
use heapwarden_sys::cell::{U16, U32, Usize};
use heapwarden_sys::lock::Lock;
use heapwarden_sys::memory::{self, Hint};
use heapwarden_sys::{PAGE, syscall};

const MOST_HOSTS: usize = 1 << 18;
const HOSTS_PER_MAPPING: usize = 1024;

pub struct Aliases {
    heap: &'static Heap,
    /// Guards the tables below, which a thread that holds every lock may also use.
    pub merged: Lock<()>,
    hosts_start: Usize,
    hosts_mapped: Usize,
    /// No host before this one is vacant.
    first_vacant: Usize,
    tenants: Area<U16>,
    /// For each page of the heap, one more than its host; zero if it is private.
    host_of: Area<U32>,
    saved_pages: Usize,
    copy: Usize,
}

impl Aliases {
    pub const fn new(heap: &'static Heap) -> Self {
        Self {
            heap,
            merged: Lock::new(()),
            hosts_start: Usize::new(0),
            hosts_mapped: Usize::new(0),
            first_vacant: Usize::new(0),
            // SAFETY: zero is a valid count.
            tenants: unsafe { Area::new() },
            // SAFETY: zero is a valid entry.
            host_of: unsafe { Area::new() },
            saved_pages: Usize::new(0),
            copy: Usize::new(0),
        }
    }

    pub fn place(&self, window: &mut Window) {
        self.hosts_start.set(window.take(MOST_HOSTS * PAGE).start);
        self.tenants.place(window, MOST_HOSTS);
        self.host_of.place(window, heapwarden_heap::EXTENT / PAGE);
    }

    pub fn saved_bytes(&self) -> usize {
        self.saved_pages.get() * PAGE
    }

    fn hosts(&self) -> Range<usize> {
        self.hosts_start.get()..self.hosts_start.get() + self.hosts_mapped.get() * PAGE
    }

    fn page_number(&self, page: usize) -> usize {
        (page - self.heap.extent().start) / PAGE
    }

    /// A span's merged pages, each with its entry and its host.
    fn aliases_in(&self, span: &Span) -> impl Iterator<Item = (usize, &U32, usize)> {
        span.range().step_by(PAGE).filter_map(|page| {
            let entry = self.host_of.as_slice().get(self.page_number(page))?;
            Some((page, entry, (entry.get() as usize).checked_sub(1)?))
        })
    }

    fn vacant_host(&self) -> Option<usize> {
        let mapped = self.hosts_mapped.get();
        let host =
            (self.first_vacant.get()..mapped).find(|&host| self.tenants.as_slice()[host].get() == 0).unwrap_or(mapped);
        if host == mapped {
            self.tenants.grow(Some(mapped + HOSTS_PER_MAPPING).filter(|&count| count <= MOST_HOSTS)?)?;
            let (start, bytes) = (self.hosts().end, HOSTS_PER_MAPPING * PAGE);
            let flags = libc::MAP_SHARED | libc::MAP_ANONYMOUS | libc::MAP_FIXED_NOREPLACE;
            // SAFETY: MAP_FIXED_NOREPLACE replaces nothing.
            unsafe { syscall!(SYS_mmap, start, bytes, memory::READ_WRITE, flags, usize::MAX, 0) }
                .ok()
                .filter(|&address| address == start)?;
            self.hosts_mapped.set(mapped + HOSTS_PER_MAPPING);
        }
        self.first_vacant.set(host);
        Some(host)
    }

    /// Lays pages whose blocks do not collide over one host. Other threads are stopped.
    pub(super) fn merge(&self, tenants: impl Iterator<Item = (usize, Occupancy)>) -> Option<()> {
        let _merged = self.merged.lock();
        let host = self.vacant_host()?;
        let (host_page, count) = (self.hosts().start + host * PAGE, &self.tenants.as_slice()[host]);
        for (page, occupancy) in tenants {
            let entry = self.host_of.get_or_grow(self.page_number(page))?;
            // Its holes are now other pages' blocks.
            self.heap.span_at(page)?.frozen.set(true);
            // SAFETY: no thread runs, and the view that replaces the page holds the same bytes wherever there is a block.
            // A length of zero makes `mremap` map the shared page a second time.
            unsafe {
                for offset in occupancy.granules().map(|granule| granule * GRANULE) {
                    ((host_page + offset) as *mut [u8; GRANULE])
                        .write(((page + offset) as *const [u8; GRANULE]).read());
                }
                syscall!(SYS_mremap, host_page, 0, PAGE, libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED, page).ok()?;
            }
            entry.set(host as u32 + 1);
            self.saved_pages.set(self.saved_pages.get() + usize::from(count.get() > 0));
            count.set(count.get() + 1);
        }
        Some(())
    }

    /// Gives an empty span private pages again. Returns false if it must stay out of use.
    pub fn thaw(&self, span: &Span) -> bool {
        let _merged = self.merged.lock();
        // SAFETY: the span holds no blocks.
        if unsafe { memory::replace(span.range()) }.is_err() {
            return false;
        }
        let _ = memory::hint(span.range(), Hint::NoHugePages);
        for (_, entry, host) in self.aliases_in(span) {
            entry.set(0);
            let count = &self.tenants.as_slice()[host];
            count.set(count.get() - 1);
            if count.get() > 0 {
                self.saved_pages.set(self.saved_pages.get() - 1);
            } else {
                let host_page = self.hosts().start + host * PAGE;
                // SAFETY: no page is a view of this host any more.
                let _ = unsafe { memory::advise(host_page..host_page + PAGE, libc::MADV_REMOVE) };
                self.first_vacant.set(self.first_vacant.get().min(host));
            }
        }
        true
    }

    /// Makes the next use of a merged page visible, as `MADV_COLD` does for a private one.
    pub(super) fn unmap_aliases(&self, span: &Span) {
        if span.frozen.get() {
            let _merged = self.merged.lock();
            // SAFETY: the lock keeps the page a view of shared memory, which holds on to its contents.
            unsafe {
                self.aliases_in(span)
                    .for_each(|(page, _, _)| _ = memory::advise(page..page + PAGE, libc::MADV_DONTNEED))
            };
        }
    }

    /// Before a fork, while no other thread can merge or thaw.
    pub fn copy_aside(&self) {
        let copy = (!self.hosts().is_empty())
            .then(|| memory::map(self.hosts().len(), memory::PRIVATE | libc::MAP_NORESERVE).ok())
            .flatten();
        self.copy.set(copy.unwrap_or(0));
        for host in
            (0..self.hosts_mapped.get()).filter(|&host| copy.is_some() && self.tenants.as_slice()[host].get() > 0)
        {
            copy_page(self.hosts().start + host * PAGE, self.copy.get() + host * PAGE);
        }
    }

    pub fn drop_copy(&self) {
        if self.copy.get() != 0 {
            // SAFETY: the copy is ours, and done with.
            unsafe { memory::unmap(self.copy.get()..self.copy.get() + self.hosts().len()) };
            self.copy.set(0);
        }
    }

    /// In the child of a fork, before anything touches the heap.
    pub fn make_private(&self) {
        if self.hosts().is_empty() {
            return;
        }
        let source = if self.copy.get() != 0 { self.copy.get() } else { self.hosts().start };
        for span in self.heap.spans().filter(|span| span.frozen.get()) {
            let mut private_until = 0;
            for (page, entry, host) in self.aliases_in(span) {
                if page >= private_until {
                    let run = self
                        .aliases_in(span)
                        .skip_while(|alias| alias.0 < page)
                        .zip((page..).step_by(PAGE))
                        .take_while(|(alias, next)| alias.0 == *next);
                    private_until = page + run.count() * PAGE;
                    // SAFETY: the contents are copied back in below, and the child has one thread.
                    let replaced = unsafe { memory::replace(page..private_until) };
                    assert!(replaced.is_ok(), "no memory for a child's own pages");
                    let _ = memory::hint(page..private_until, Hint::NoHugePages);
                    let _ = memory::hint(page..private_until, Hint::Populate);
                }
                copy_page(source + host * PAGE, page);
                entry.set(0);
            }
        }
        self.drop_copy();
        // SAFETY: no page of this process is a view of them any more.
        unsafe { memory::unmap(self.hosts()) };
        self.tenants.as_slice().iter().take(self.hosts_mapped.get()).for_each(|count| count.set(0));
        [&self.hosts_mapped, &self.first_vacant, &self.saved_pages].into_iter().for_each(|cell| cell.set(0));
    }
}

fn copy_page(from: usize, to: usize) {
    // SAFETY: callers pass two different, mapped pages, of which the second is theirs to fill.
    unsafe { core::ptr::copy_nonoverlapping(from as *const u8, to as *mut u8, PAGE) }
}
