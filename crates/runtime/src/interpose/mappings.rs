//! Notes who makes each mapping and each thread.

use core::ops::Range;

use heapwarden_arch::Call;
use heapwarden_detectors::growth::Owner;
use heapwarden_heap::SpanKind;
use heapwarden_host::{next, thread_stacks};
use heapwarden_protocol::Resource;
use heapwarden_sys::PAGE;
use heapwarden_sys::memory::is_readable;

use super::buffers::Arguments;
use super::python;
use super::resources::{Real, always, pass_on, recorded_calls, records_are_free, with_site};
use crate::parts::{GROWTH, HEAP, HOST};

const FAILED: usize = usize::MAX;

recorded_calls! {
    mmap c"mmap", always, map;
    mmap64 c"mmap64", always, map;
    munmap c"munmap", unmapping, pass_on;
    mremap c"mremap", always, remap;
    brk c"brk", always, move_break;
    sbrk c"sbrk", |arguments: &Arguments| arguments[0] != 0, move_break;
    pthread_create c"pthread_create", always, start_thread;
}

fn pages(start: usize, length: usize) -> Range<usize> {
    start..start.saturating_add(length.checked_next_multiple_of(PAGE).unwrap_or(usize::MAX))
}

fn record(range: Range<usize>, resource: Resource, call: &Call) {
    with_site(call, range.len(), |site| GROWTH.mapped(range.clone(), Owner { site, resource }));
}

fn forget(range: Range<usize>) -> Option<Owner> {
    records_are_free().then(|| GROWTH.unmapping(range))?
}

fn map(&[_, length, ..]: &Arguments, call: &Call, real: Real) -> usize {
    let start = real();
    if start != FAILED {
        let resource = if python::is_arena(length, call) { Resource::ScriptPools } else { Resource::Mapping };
        record(pages(start, length), resource, call);
    }
    start
}

fn unmapping(&[start, length, ..]: &Arguments) -> bool {
    forget(pages(start, length));
    false
}

fn remap(&[old, old_length, length, flags, ..]: &Arguments, call: &Call, real: Real) -> usize {
    let stays = flags as i32 & libc::MREMAP_DONTUNMAP != 0;
    let owner = (!stays).then(|| forget(pages(old, old_length))).flatten();
    let start = real();
    match owner {
        _ if start != FAILED => record(pages(start, length), Resource::Mapping, call),
        Some(owner) => GROWTH.mapped(pages(old, old_length), owner),
        None => {}
    }
    start
}

fn move_break(_: &Arguments, call: &Call, real: Real) -> usize {
    // SAFETY: the type is that of `sbrk`, which changes nothing when it is given zero.
    let end = || pages(0, unsafe { next!(fn(isize) -> usize, c"sbrk")(0) }).end;
    let (before, result, after) = (end(), real(), end());
    if after > before {
        record(before..after, Resource::Mapping, call);
    } else {
        forget(after..before);
    }
    result
}

fn start_thread(&[place, ..]: &Arguments, call: &Call, real: Real) -> usize {
    // The new thread may at once free the place that its id is stored in, so that is read only where it stays mapped.
    let stays = HEAP.span_at(place).is_some_and(|span| span.is(SpanKind::Small))
        || thread_stacks::own().contains(&place)
        || HOST.find(place).is_some();
    let error = real();
    if error as i32 == 0 && stays && is_readable(place) {
        // SAFETY: as just said. A wrong value is dropped by the next survey.
        let descriptor = unsafe { (place as *const usize).read_volatile() };
        with_site(call, 0, |site| GROWTH.started_thread(descriptor, site));
    }
    error
}
