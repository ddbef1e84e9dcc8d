use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;
use std::time::Duration;

use heapwarden_sys::{process, tasks};
use heapwarden_testbed::{Bed, Undamaged};
use heapwarden_threads::Held;

#[test]
fn a_call_that_interrupts_another_borrows_a_spare_state() {
    let bed = Bed::default();
    let in_new_thread = || {
        bed.threads.put_back(bed.thread());
        let own = Held::idle().unwrap();
        assert!(Held::idle().is_none());
        let borrowed = bed.thread();
        assert_eq!((own.is_own(), borrowed.is_own(), bed.threads.in_use()), (true, false, 2));
        bed.threads.put_back(borrowed);
        assert!(Held::idle().is_none() && bed.threads.in_use() == 1);
    };
    thread::scope(|scope| _ = scope.spawn(in_new_thread));
}

#[test]
fn the_next_thread_takes_over_the_quarantine_of_one_that_ended() {
    let bed = Bed::default();
    let first = || {
        let thread = bed.thread();
        let block = bed.allocate(&thread, 1, 24);
        // SAFETY: the block is live, and not used again.
        unsafe { thread.local.free(bed.heap, &block, 77, false, &Undamaged) };
        bed.threads.put_back(thread);
        bed.threads.retire(|_| {});
        block
    };
    let block = thread::scope(|scope| scope.spawn(first).join().unwrap());
    assert_eq!(bed.thread().local.view().freed_by(&block), Some(77));
    assert_eq!(bed.threads.all().count(), 1);
}

#[test]
fn a_stopped_thread_makes_no_progress_and_its_wait_goes_on_unharmed() {
    let (bed, steps, done, sleeper) = (Bed::default(), AtomicU64::new(0), AtomicBool::new(false), AtomicU64::new(0));
    let mut ends = [0; 2];
    // SAFETY: the call fills the array.
    assert_eq!(unsafe { libc::pipe(ends.as_mut_ptr()) }, 0);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(SeqCst) {
                steps.fetch_add(1, SeqCst);
                thread::yield_now();
            }
        });
        let waiting = scope.spawn(|| {
            sleeper.store(process::thread_id().into(), SeqCst);
            // SAFETY: the call is given one entry.
            unsafe { libc::poll(&mut libc::pollfd { fd: ends[0], events: libc::POLLIN, revents: 0 }, 1, -1) }
        });
        let sleeps = |id| tasks::read(id, "stat", &mut [0; 256]).windows(3).any(|part| part == b") S");
        while steps.load(SeqCst) == 0 || !sleeps(sleeper.load(SeqCst) as u32) {
            thread::yield_now();
        }
        let seen = bed.while_stopped(|stopped| {
            let before = steps.load(SeqCst);
            thread::sleep(Duration::from_millis(20));
            let has_sleeper = stopped.threads().any(|(other, _)| u64::from(other.id.get()) == sleeper.load(SeqCst));
            (stopped.outcome, steps.load(SeqCst) - before, has_sleeper)
        });
        done.store(true, SeqCst);
        // SAFETY: the descriptor is this test's own.
        unsafe { libc::close(ends[1]) };
        assert_eq!((seen, waiting.join().unwrap()), ((Ok(()), 0, true), 1));
    });
}
