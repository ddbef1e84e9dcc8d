//! Heap pages that are views of a page of shared memory, their host.
//!
//! Shared memory stays shared across `fork`. So the hosts are copied aside before one, and the child turns each alias
//! back into a private page.

use core::ops::Range;

use heapwarden_heap::{Span, U16, U32, Usize};
use heapwarden_policy::mesh::{GRANULE, Occupancy};
use heapwarden_sys::area::{Area, Window};
use heapwarden_sys::lock::Lock;
use heapwarden_sys::memory::{self, Hint};
use heapwarden_sys::{PAGE, syscall};

use crate::HEAP;

const MOST_HOSTS: usize = 1 << 18;
const HOSTS_PER_MAPPING: usize = 1024;

/// Guards the tables below, which a thread that holds every lock may also use.
pub static MERGED: Lock<()> = Lock::new(());
static HOSTS_START: Usize = Usize::new(0);
static HOSTS_MAPPED: Usize = Usize::new(0);
/// No host before this one is vacant.
static FIRST_VACANT: Usize = Usize::new(0);
// SAFETY: zero is a valid count.
static TENANTS: Area<U16> = unsafe { Area::new() };
/// For each page of the heap, one more than its host; zero if it is private.
// SAFETY: zero is a valid entry.
static HOST_OF: Area<U32> = unsafe { Area::new() };
static SAVED_PAGES: Usize = Usize::new(0);
static COPY: Usize = Usize::new(0);

pub fn place(window: &mut Window) {
    HOSTS_START.set(window.take(MOST_HOSTS * PAGE).start);
    TENANTS.place(window, MOST_HOSTS);
    HOST_OF.place(window, heapwarden_heap::EXTENT / PAGE);
}

pub fn saved_bytes() -> usize {
    SAVED_PAGES.get() * PAGE
}

fn hosts() -> Range<usize> {
    HOSTS_START.get()..HOSTS_START.get() + HOSTS_MAPPED.get() * PAGE
}

fn page_number(page: usize) -> usize {
    (page - HEAP.extent().start) / PAGE
}

/// A span's merged pages, each with its entry and its host.
fn aliases_in(span: &Span) -> impl Iterator<Item = (usize, &'static U32, usize)> {
    span.range().step_by(PAGE).filter_map(|page| {
        let entry = HOST_OF.as_slice().get(page_number(page))?;
        Some((page, entry, (entry.get() as usize).checked_sub(1)?))
    })
}

fn vacant_host() -> Option<usize> {
    let mapped = HOSTS_MAPPED.get();
    let host = (FIRST_VACANT.get()..mapped).find(|&host| TENANTS.as_slice()[host].get() == 0).unwrap_or(mapped);
    if host == mapped {
        TENANTS.grow(Some(mapped + HOSTS_PER_MAPPING).filter(|&count| count <= MOST_HOSTS)?)?;
        let (start, bytes) = (hosts().end, HOSTS_PER_MAPPING * PAGE);
        let flags = libc::MAP_SHARED | libc::MAP_ANONYMOUS | libc::MAP_FIXED_NOREPLACE;
        // SAFETY: MAP_FIXED_NOREPLACE replaces nothing.
        unsafe { syscall!(SYS_mmap, start, bytes, memory::READ_WRITE, flags, usize::MAX, 0) }
            .ok()
            .filter(|&address| address == start)?;
        HOSTS_MAPPED.set(mapped + HOSTS_PER_MAPPING);
    }
    FIRST_VACANT.set(host);
    Some(host)
}

/// Lays pages whose blocks do not collide over one host. Other threads are stopped.
pub fn merge(tenants: impl Iterator<Item = (usize, Occupancy)>) -> Option<()> {
    let _merged = MERGED.lock();
    let host = vacant_host()?;
    let (host_page, count) = (hosts().start + host * PAGE, &TENANTS.as_slice()[host]);
    for (page, occupancy) in tenants {
        let entry = HOST_OF.get_or_grow(page_number(page))?;
        // Its holes are now other pages' blocks.
        HEAP.span_at(page)?.frozen.set(true);
        // SAFETY: no thread runs, and the view that replaces the page holds the same bytes wherever there is a block.
        // A length of zero makes `mremap` map the shared page a second time.
        unsafe {
            for offset in occupancy.granules().map(|granule| granule * GRANULE) {
                ((host_page + offset) as *mut [u8; GRANULE]).write(((page + offset) as *const [u8; GRANULE]).read());
            }
            syscall!(SYS_mremap, host_page, 0, PAGE, libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED, page).ok()?;
        }
        entry.set(host as u32 + 1);
        SAVED_PAGES.set(SAVED_PAGES.get() + usize::from(count.get() > 0));
        count.set(count.get() + 1);
    }
    Some(())
}

/// Gives an empty span private pages again. Returns false if it must stay out of use.
pub fn thaw(span: &Span) -> bool {
    let _merged = MERGED.lock();
    // SAFETY: the span holds no blocks.
    if unsafe { memory::replace(span.range()) }.is_err() {
        return false;
    }
    let _ = memory::hint(span.range(), Hint::NoHugePages);
    for (_, entry, host) in aliases_in(span) {
        entry.set(0);
        let count = &TENANTS.as_slice()[host];
        count.set(count.get() - 1);
        if count.get() > 0 {
            SAVED_PAGES.set(SAVED_PAGES.get() - 1);
        } else {
            let host_page = hosts().start + host * PAGE;
            // SAFETY: no page is a view of this host any more.
            let _ = unsafe { memory::advise(host_page..host_page + PAGE, libc::MADV_REMOVE) };
            FIRST_VACANT.set(FIRST_VACANT.get().min(host));
        }
    }
    true
}

/// Makes the next use of a merged page visible, as `MADV_COLD` does for a private one.
pub fn unmap_aliases(span: &Span) {
    if span.frozen.get() {
        let _merged = MERGED.lock();
        // SAFETY: the lock keeps the page a view of shared memory, which holds on to its contents.
        aliases_in(span).for_each(|(page, _, _)| _ = unsafe { memory::advise(page..page + PAGE, libc::MADV_DONTNEED) });
    }
}

/// Before a fork, while no other thread can merge or thaw.
pub fn copy_aside() {
    let copy =
        (!hosts().is_empty()).then(|| memory::map(hosts().len(), memory::PRIVATE | libc::MAP_NORESERVE).ok()).flatten();
    COPY.set(copy.unwrap_or(0));
    for host in (0..HOSTS_MAPPED.get()).filter(|&host| copy.is_some() && TENANTS.as_slice()[host].get() > 0) {
        copy_page(hosts().start + host * PAGE, COPY.get() + host * PAGE);
    }
}

pub fn drop_copy() {
    if COPY.get() != 0 {
        // SAFETY: the copy is ours, and done with.
        unsafe { memory::unmap(COPY.get()..COPY.get() + hosts().len()) };
        COPY.set(0);
    }
}

/// In the child of a fork, before anything touches the heap.
pub fn make_private() {
    if hosts().is_empty() {
        return;
    }
    let source = if COPY.get() != 0 { COPY.get() } else { hosts().start };
    for span in HEAP.spans().filter(|span| span.frozen.get()) {
        let mut private_until = 0;
        for (page, entry, host) in aliases_in(span) {
            if page >= private_until {
                let run = aliases_in(span)
                    .skip_while(|alias| alias.0 < page)
                    .zip((page..).step_by(PAGE))
                    .take_while(|(alias, next)| alias.0 == *next);
                private_until = page + run.count() * PAGE;
                // SAFETY: the contents are copied back in below, and the child has one thread.
                assert!(unsafe { memory::replace(page..private_until) }.is_ok(), "no memory for a child's own pages");
                let _ = memory::hint(page..private_until, Hint::NoHugePages);
                let _ = memory::hint(page..private_until, Hint::Populate);
            }
            copy_page(source + host * PAGE, page);
            entry.set(0);
        }
    }
    drop_copy();
    // SAFETY: no page of this process is a view of them any more.
    unsafe { memory::unmap(hosts()) };
    TENANTS.as_slice().iter().take(HOSTS_MAPPED.get()).for_each(|count| count.set(0));
    [&HOSTS_MAPPED, &FIRST_VACANT, &SAVED_PAGES].into_iter().for_each(|cell| cell.set(0));
}

fn copy_page(from: usize, to: usize) {
    // SAFETY: callers pass two different, mapped pages, of which the second is theirs to fill.
    unsafe { core::ptr::copy_nonoverlapping(from as *const u8, to as *mut u8, PAGE) }
}
