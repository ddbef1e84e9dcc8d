//! What each design sees, what it cannot, and what a bug is called.

use heapwarden_model::{AccessKind, BugKind, Design, Event, Window};

use crate::traces::{BASE, access, block, calloc, free, malloc, read, run, run_window, write};

const P: u64 = BASE + 8192;

#[test]
fn each_design_sees_what_its_paper_says() {
    use BugKind::*;
    let grow = Event::Resize(block(P, 64));
    let moved = Event::Move { from: P, to: P + 4096 };
    let huge = 4 << 30;
    let cases: &[(&[Event], Option<BugKind>, Option<BugKind>)] = &[
        (&[malloc(P, 8), write(P, 8), read(P, 8), free(P)], None, None),
        (&[malloc(P, 0), free(P)], None, None),
        (&[malloc(P, 8), write(P + 8, 1)], Some(Overflow), Some(Overflow)),
        (&[malloc(P, 7), write(P + 7, 1)], None, Some(Overflow)),
        (&[malloc(P, 8), write(P - 1, 1)], Some(Underflow), Some(Underflow)),
        (&[calloc(P, 8), read(P, 4), read(P, 4), free(P), read(P, 4)], Some(UseAfterFree), Some(UseAfterFree)),
        (&[malloc(P, 8), read(P, 4)], Some(Uninitialized), None),
        (&[malloc(P, 64), Event::StackPointer(P + 16), read(P + 32, 4)], None, None),
        (&[malloc(P, 8), malloc(P + 32, 64), Event::StackPointer(P + 48), read(P, 4)], Some(Uninitialized), None),
        (&[malloc(P, 8), write(P, 1), read(P + 1, 1)], None, None),
        (&[calloc(P, 8), malloc(P + 4096, 64), moved, read(P + 4096, 8)], None, None),
        (&[calloc(P, 8), grow, read(P + 8, 8)], Some(Uninitialized), None),
        (&[malloc(P, 8), free(P), free(P)], Some(DoubleFree), Some(DoubleFree)),
        (&[malloc(P, 32), free(P + 16)], None, Some(InvalidFree)),
        (&[free(4096)], Some(InvalidFree), Some(InvalidFree)),
        (&[read(P, 1)], Some(WildAccess), Some(WildAccess)),
        (&[calloc(P, 8), read(P, 16)], None, None),
        (&[calloc(P, 8), write(P, 16)], Some(Overflow), Some(Overflow)),
        (&[calloc(P, huge), read(P + huge - 8, 8), read(P + huge, 1), free(P)], Some(Overflow), Some(Overflow)),
    ];
    for (events, heapmon, pesticide) in cases {
        for (design, expected) in [(Design::HeapMon, heapmon), (Design::Pesticide, pesticide)] {
            let kinds: Vec<_> = run(design, "", events).bugs.iter().map(|bug| bug.kind).collect();
            assert_eq!(kinds, expected.as_slice(), "{design} on {events:?}");
        }
    }
}

#[test]
fn a_bug_has_its_threads_callers_and_repeats_fold() {
    let call = |slot, return_address| Event::Call { store: access(AccessKind::Write, slot, 8), return_address };
    let events = [
        malloc(P, 8),
        free(P),
        call(900, 0xa),
        call(800, 0xdead),
        call(700, 0xdead),
        call(800, 0xb), // after a longjmp
        call(700, 0xdead),
        Event::Return(access(AccessKind::Read, 700, 8)),
        Event::Thread(1),
        call(5000, 0xdead),
        Event::Thread(0),
        write(P, 1),
        write(P + 1, 1),
    ];
    let outcome = run_window(&Design::ALL, "", Window::default(), &events);
    let [bug] = &outcome.bugs[..] else { panic!("{:?}", outcome.bugs) };
    assert_eq!((&bug.callers[..], bug.count, &bug.found_by[..]), (&[0xb, 0xa][..], 2, &Design::ALL[..]));
    assert_eq!((bug.block.unwrap().site, bug.freed), (7, Some(9)));
}

#[test]
fn a_window_hides_only_what_is_outside_it() {
    let events = [malloc(P, 8), write(P, 8), write(P - 1, 1), read(P, 8), read(P + 8, 1), free(P), read(P, 1)];
    let outcome = run_window(&Design::ALL, "", Window { skip: 2, limit: Some(2) }, &events);
    assert_eq!(outcome.bugs.iter().map(|bug| bug.kind).collect::<Vec<_>>(), [BugKind::Overflow]);
    assert_eq!((outcome.skipped_accesses, outcome.modelled_accesses, outcome.reached_limit), (2, 2, true));
    assert!(outcome.runs.iter().all(|run| run.get("accesses") == Some(2.0)));
}
