use heapwarden_detectors::scan::{Marker, Probing, Scanner};
use heapwarden_heap::Block;
use heapwarden_protocol::Message;
use heapwarden_sys::residency::Residency;
use heapwarden_testbed::Bed;

fn point(from: &Block, to: usize) {
    // SAFETY: the test's blocks are live, and hold a word at least.
    unsafe { (from.start as *mut usize).write(to) }
}

/// Each site's frame, with its directly and indirectly lost blocks, when `held` is all that points into the heap.
fn leaks(bed: &Bed, held: &[usize]) -> Vec<(u64, u64, u64)> {
    let scanner = Scanner::new(bed);
    let scanned = bed.while_stopped(|_| {
        let (probing, residency) = (Probing::begin(), Residency::open());
        let mut marker = Marker::new(&scanner, &probing, &residency, &[], false, false)?;
        marker.enrol(|_| {});
        marker.mark_values(held);
        scanner.send_leaks(&mut marker)
    });
    scanned.unwrap();
    let lost = |message| match message {
        Message::Leak { allocated, direct, indirect, .. } => Some((allocated[0], direct.blocks, indirect.blocks)),
        _ => None,
    };
    bed.messages().into_iter().filter_map(lost).collect()
}

#[test]
fn a_pointer_into_a_block_or_just_past_it_keeps_it_and_what_it_points_to() {
    let bed = Bed::default();
    let thread = bed.thread();
    let [first, second, large] =
        [(1, 24), (2, 24), (3, 200_000)].map(|(frame, size)| bed.allocate(&thread, frame, size));
    point(&first, large.start + 100_000);
    point(&large, second.start);
    assert_eq!(leaks(&bed, &[first.start + 24]), []);
    assert_eq!(leaks(&bed, &[first.start + 25, large.start]), [(1, 1, 0)]);
    assert_eq!(leaks(&bed, &[]), [(1, 1, 0), (2, 0, 1), (3, 0, 1)]);
}

#[test]
fn a_lost_cycle_has_one_direct_block_and_a_child_answers_for_none() {
    let bed = Bed::default();
    let thread = bed.thread();
    let ring = [(); 5].map(|()| bed.allocate(&thread, 1, 40));
    (0..5).for_each(|index| point(&ring[index], ring[(index + 3) % 5].start));
    assert_eq!(leaks(&bed, &[]), [(1, 1, 4)]);
    bed.heap.begin_generation();
    assert_eq!(leaks(&bed, &[]), []);
}
