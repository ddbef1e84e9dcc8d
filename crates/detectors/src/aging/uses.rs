//! Tests chosen sites' blocks for use in wall time. Rounds go by CPU time, and are hours apart in a quiet service.

use heapwarden_heap::{Span, SpanKind};
use heapwarden_sys::time;

use super::subject::Subject;
use super::{Aging, watches};
use crate::UseTest;

/// Clearing the marks of a longer span takes too long.
const LONGEST_SPAN: usize = 4 << 20;

fn site_of(subject: &Subject, span: &Span) -> u32 {
    match span.is(SpanKind::Large) {
        true => subject.heap.lone_block(span).map_or(0, |(_, site)| site),
        false => subject.heap.group(span.group()).site.get(),
    }
}

impl Aging {
    pub fn test_use(&self, test: &mut dyn UseTest) {
        let (subject, mut rounds) = (self.subject, self.rounds.lock());
        if !subject.may_watch() {
            return;
        }
        let (heap, now) = (subject.heap, time::wall_micros() / 1000);
        rounds.observe_telling(|span| test.touched(site_of(&subject, span), subject.live_bytes(span)));
        for (span, since) in rounds.watches.watched_since() {
            test.idle(site_of(&subject, span), subject.live_bytes(span), now.saturating_sub(since));
        }
        // Each test starts elsewhere, so that old and new spans get their turns.
        let first = (now as usize).wrapping_mul(0x9e37_79b9) % heap.span_count();
        for span in (first..heap.span_count()).chain(0..first).map(|id| heap.span(id as u32)) {
            let is_ready = subject.live_bytes(span) > 0 && !heap.is_filling(span) && !heap.is_inherited(span);
            if is_ready
                && !watches::is_watched(span)
                && span.range().len() <= LONGEST_SPAN
                && test.wants_another(site_of(&subject, span))
            {
                rounds.watches.add(span);
            }
        }
        rounds.watches.start_new_ones(|| subject.advance_clock() / 1000 + 1);
    }
}
