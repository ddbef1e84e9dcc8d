//! Periodic work. There is no thread for it, so the allocator's slow paths drive it.

use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use heapwarden_arch::stack::without_traces_in;
use heapwarden_sys::cell::{U64, Usize};
use heapwarden_sys::time;

use crate::parts::{AGING, COMPACTION, ERRORS, GROWTH, GUARDING, HEAP, LINK, MODULES, locks_come_free};
use crate::{hooks, start};

/// The program may do nothing more for a long time, so a change of this many bytes does not wait for the next survey.
const LARGE_CHANGE: usize = 1 << 20;

/// No lock may be held.
#[inline]
pub fn poll() {
    if AGING.is_poll_due() {
        do_due_work();
    }
}

/// As [`poll`], after so many bytes have come or gone at once.
#[inline]
pub fn after_change(bytes: usize) {
    if bytes >= LARGE_CHANGE {
        consider_survey(time::wall_micros(), true);
    }
    poll();
}

/// As [`after_change`], in a call that the program may make while its other threads are suspended.
#[inline]
pub fn after_change_without_waiting(bytes: usize) {
    if (bytes >= LARGE_CHANGE || AGING.is_poll_due()) && locks_come_free(0) {
        after_change(bytes);
    }
}

#[cold]
fn do_due_work() {
    ERRORS.notice_raw_fork();
    let Some(polled) = AGING.poll() else { return };
    if polled.ran_a_round {
        sample_last_uses();
    }
    COMPACTION.consider(polled.now);
    consider_survey(polled.wall, false);
}

#[cold]
fn consider_survey(wall_micros: u64, is_urgent: bool) {
    if LINK.is_open() && GROWTH.is_survey_due(wall_micros, is_urgent) && LINK.is_own_process() {
        // Not on the work stack, where signals are blocked: a survey waits for locks, whose holder a garbage collector
        // may have suspended until this thread has taken its signal too.
        survey();
        // Copies of blocks' addresses on the program's stack would hide leaks.
        without_traces_in::<2048>(0);
    }
}

/// Tells the monitor which addresses are the heap's and which are ours.
pub fn publish_ranges() {
    let Some(totals) = LINK.slot().map(|slot| &slot.totals) else { return };
    let mut places = [&totals.heap].into_iter().chain(&totals.own);
    let mut publish = |range: Range<usize>| {
        let bounds = places.next().into_iter().flatten().zip([range.start, range.end]);
        bounds.for_each(|(place, address)| place.store(address as u64, Relaxed));
    };
    [HEAP.extent(), start::window(), MODULES.own_range(), LINK.segment_range()].into_iter().for_each(&mut publish);
    hooks::installed().inspect(|hooks| (hooks.own_ranges)(&mut publish));
}

#[inline(never)]
fn survey() {
    publish_ranges();
    GROWTH.renew(|test| AGING.test_use(test));
}

/// On the work stack. In a large process each step is a pause of its own: this then returns false, and goes on from there
/// when the monitor asks again.
pub fn before_snapshot(has_own_time: bool) -> bool {
    const LONG_MICROS: u64 = 3000;
    const FRESH_MICROS: u64 = 5_000_000;
    static STEPS_DONE: Usize = Usize::new(0);
    static BROKE_OFF_AT: U64 = U64::new(0);

    let steps: [&dyn Fn(); 2] = [&survey, &|| AGING.on_request(has_own_time).then(sample_last_uses).unwrap_or(())];
    let (began, is_fresh) =
        (time::thread_micros(), time::wall_micros().wrapping_sub(BROKE_OFF_AT.get()) < FRESH_MICROS);
    for (done, step) in (1..).zip(steps).skip(if is_fresh { STEPS_DONE.get() } else { 0 }) {
        step();
        if time::thread_micros().saturating_sub(began) > LONG_MICROS {
            STEPS_DONE.set(done);
            BROKE_OFF_AT.set(time::wall_micros());
            return false;
        }
    }
    STEPS_DONE.set(0);
    true
}

fn sample_last_uses() {
    GUARDING.collect_last_uses(false);
    AGING.offer_suspects(|site| GUARDING.request_last_use(site));
}
