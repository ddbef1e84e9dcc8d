//! The lock-free parts, with two threads switched at every use of a cell, in every order that needs at most two
//! preemptions. Cells are acquire and release; weaker orders than the program's are not tried.
//!
//! A program of its own, since the handler with which another test stops all threads uses cells too.

use std::cell::RefCell;
use std::rc::Rc;

use heapwarden_heap::{Block, Heap, Local, State, Tag};
use heapwarden_sys::area::Bump;
use heapwarden_sys::interleaving::{self, Point};
use heapwarden_testbed::{Bed, MadeUpStack, Place, Undamaged, leak};
use loom::sync::atomic::{AtomicUsize, Ordering};

thread_local! {
    /// loom runs its threads on the test's own, and may switch them at each use of this.
    static SWITCH: RefCell<Option<Rc<AtomicUsize>>> = const { RefCell::new(None) };
}

fn switch(point: Point) -> bool {
    let Some(switch) = SWITCH.with_borrow(Option::clone) else { return false };
    match point {
        Point::Step => _ = switch.fetch_add(1, Ordering::SeqCst),
        Point::Waiting => loom::thread::yield_now(),
    }
    true
}

/// Runs `round` once for each schedule of its call of [`side_by_side`].
fn explore(round: impl Fn() + Send + Sync + 'static) {
    interleaving::set_hook(switch);
    let (mut model, round) = (loom::model::Builder::new(), std::sync::Arc::new(round));
    (model.preemption_bound, model.max_branches) = (Some(2), 10_000);
    model.check(move || {
        let round = std::sync::Arc::clone(&round);
        loom::thread::Builder::new().stack_size(1 << 15).spawn(move || round()).unwrap().join().unwrap();
    });
}

fn side_by_side<T>(first: impl FnOnce() -> T, second: impl FnOnce() + 'static) -> T {
    SWITCH.set(Some(Rc::new(AtomicUsize::new(0))));
    let second = loom::thread::spawn(second);
    let result = first();
    second.join().unwrap();
    SWITCH.set(None);
    result
}

#[test]
fn no_context_outlives_a_clearing_that_races_with_its_move() {
    const OLD: std::ops::Range<usize> = 0..100;
    let (memory, stack) = (Bed::default().memory, leak(MadeUpStack([7; 32])));
    explore(move || {
        // SAFETY: all zero is valid.
        let contexts = &mut unsafe { memory.take_slice::<heapwarden_stacks::Contexts>(1) }.unwrap()[0];
        contexts.start(memory).unwrap();
        let contexts = &*contexts;
        // More than the table holds, so that another must push one aside.
        OLD.for_each(|class| stack.remember(contexts, class, [], 1));
        side_by_side(
            || (101..104).for_each(|class| stack.remember(contexts, class, [], 2)),
            || contexts.view().clear(),
        );
        assert_eq!(OLD.filter_map(|class| stack.site(contexts, class)).count(), 0);
    });
}

/// A new heap for each schedule, with two threads' states whose quarantines hold four blocks.
fn with_heap(place: Place, work: impl FnOnce(&'static Heap, [&'static Local; 2])) {
    let (heap, memory, mut window) = (leak(Heap::new()), leak(Bump::new()), place.window());
    memory.place(&mut window, 0, 1 << 30);
    heap.start(&place.heap_config(), &mut window).unwrap();
    let local = |()| {
        // SAFETY: all zero is valid.
        let local = &mut unsafe { memory.take_slice::<Local>(1) }.unwrap()[0];
        local.start(0, memory, 4, 1 << 20).unwrap();
        &*local
    };
    work(heap, [(); 2].map(local));
    // SAFETY: the threads have ended, and nothing else refers to the heap.
    unsafe {
        place.clear();
        drop(Box::from_raw(std::ptr::from_ref(heap).cast_mut()));
    }
}

fn allocate(heap: &'static Heap, local: &Local, size: usize) -> Block<'static> {
    let group = heap.class_for(size) as u16;
    // SAFETY: the group is the size's class, and the heap is not lean.
    let take = || unsafe { local.take(false, group, size, Tag::new(1, State::Malloc)) };
    let start = take().or_else(|| local.refill(heap, group, &Undamaged).and_then(|_| take()));
    heap.block_at(start.unwrap()).unwrap()
}

fn free(heap: &Heap, local: &Local, block: &Block, freed_by: usize) {
    // SAFETY: the block is live, and not used again.
    unsafe { local.free(heap, block, freed_by, false, &Undamaged) }
}

#[test]
fn a_reader_of_a_quarantine_never_sees_half_of_an_entry() {
    let place = Place::vacant();
    explore(move || {
        with_heap(place, |heap, [owner, _]| {
            // The newcomer has the same index as the oldest in another span, and takes its place in the ring.
            let [oldest, newcomer] = [24, 100].map(|size| allocate(heap, owner, size));
            assert_eq!(oldest.index, newcomer.index);
            free(heap, owner, &oldest, 1);
            let [second, third, last] = [(); 3].map(|()| allocate(heap, owner, 24));
            [second, third].iter().for_each(|block| free(heap, owner, block, 2));
            let seen = side_by_side(
                || owner.view().freed_by(&oldest),
                move || [last, newcomer].iter().for_each(|block| free(heap, owner, block, 3)),
            );
            assert!(matches!(seen, None | Some(1)), "{seen:?}");
        });
    });
}

#[test]
fn two_quarantines_hand_each_slot_of_a_span_back_once() {
    let place = Place::vacant();
    explore(move || {
        with_heap(place, |heap, [first, second]| {
            let [_kept, one, other] = [(); 3].map(|()| allocate(heap, first, 24));
            first.return_slots(heap, &Undamaged);
            free(heap, first, &one, 1);
            free(heap, second, &other, 2);
            side_by_side(|| first.drain_all(heap, &Undamaged), move || second.drain_all(heap, &Undamaged));
            assert_eq!(Vec::from_iter((0..3).map(|slot| one.span.is_occupied(slot))), [true, false, false]);
            assert_eq!(one.span.occupied_slots(), 1);
        });
    });
}
