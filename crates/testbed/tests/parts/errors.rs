use std::sync::atomic::Ordering::Relaxed;

use heapwarden_errors::{Incident, freed_by_site};
use heapwarden_protocol::{COUNTERS, Detector, ErrorKind, Gap, Message, Place};
use heapwarden_testbed::{Bed, Undamaged};

#[test]
fn an_error_is_described_once_with_all_its_stacks_and_then_counted() {
    let bed = Bed::default();
    let thread = bed.thread();
    let block = bed.allocate(&thread, 11, 24);
    // SAFETY: the block is live, and not used again.
    unsafe { thread.local.free(bed.heap, &block, freed_by_site(bed.sites.intern(&[22])), false, &Undamaged) };
    let incident = Incident::new(ErrorKind::DoubleFree, Detector::RefusedFree, block.start, None);
    (0..3).for_each(|_| bed.errors.report_at(&Incident { block: bed.heap.block_at(block.start), ..incident }, &[33]));
    let [Message::Error { counter, error }] = bed.messages()[..] else { panic!("not one error") };
    assert_eq!([error.allocated, error.freed, error.at], [[11], [22], [33]]);
    assert_eq!((error.block.unwrap().size, bed.segment.slots[0].repeats[counter as usize].load(Relaxed)), (24, 2));
}

#[test]
fn past_the_limit_there_is_a_gap_and_only_a_fatal_error_is_described() {
    let bed = Bed::default();
    let incident = Incident::new(ErrorKind::WildAccess, Detector::Signal, 0, None);
    for frame in 1..COUNTERS as u64 {
        bed.errors.report_at(&incident, &[frame]);
        assert!(matches!(bed.messages()[..], [Message::Error { .. }]));
    }
    bed.errors.report_at(&incident, &[5000]);
    assert_eq!(bed.gaps(), [Gap::TooManyErrors]);
    bed.errors.report_at(&incident, &[5001]);
    bed.errors.report_at(&Incident { fatal_signal: libc::SIGSEGV, ..incident }, &[5002]);
    assert!(matches!(bed.messages()[..], [Message::Error { error, .. }] if error.at == [5002]));
}

#[test]
fn an_address_outside_any_block_has_a_place() {
    let (bed, local) = (Bed::default(), 0u8);
    let place = |address| bed.errors.place_of(address, 0);
    assert_eq!(
        [8, bed.heap.extent().start, &raw const local as usize, 1 << 39].map(place),
        [Place::NearNull, Place::Heap, Place::Stack, Place::Unmapped]
    );
    assert!(matches!(place(heapwarden_host::libc_address()), Place::Module { .. }));
}
