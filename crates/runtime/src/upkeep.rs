//! Periodic work. There is no thread for it, so the allocator's slow paths drive it.

use crate::parts::{AGING, COMPACTION, ERRORS, GUARDING};

/// No lock may be held.
#[inline]
pub fn poll() {
    if AGING.is_poll_due() {
        do_due_work();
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
}

pub fn before_snapshot() {
    if AGING.on_request() {
        sample_last_uses();
    }
}

fn sample_last_uses() {
    GUARDING.collect_last_uses(false);
    AGING.offer_suspects(|site| GUARDING.request_last_use(site));
}
