//! Counts the blocks that are freed only after lying stale.

use heapwarden_heap::{Block, Span};
use heapwarden_sys::time;

use super::rounds::Rounds;

/// How recent the evidence must be for a stale block that is being freed to count as bloat.
const FRESH_MICROS: u64 = 50_000;

/// What those looks may cost beyond the rounds' share of CPU time.
const CONFIRMING_CREDIT_MICROS: u64 = 200_000;

impl Rounds {
    /// A block that is freed after lying stale is bloat, unless the program has just used it.
    pub(super) fn count_late_free(&mut self, block: &Block) {
        let span = block.span;
        if self.watches.idle_time(span).is_none_or(|idle| idle < self.subject.stale_after()) {
            return;
        }
        if !self.watches.is_freeing(span) && !self.confirm(span) {
            return;
        }
        let Some(idle) = self.watches.begin_freeing(span) else { return };
        if let Some(group) = self.group_of(span) {
            let [least, most] = if group.freed_late.blocks == 0 { [idle; 2] } else { group.freed_late_idle };
            group.freed_late_idle = [least.min(idle), most.max(idle)];
            group.freed_late.add_block(block.size);
        }
    }

    /// Looks again before a group's first late free, and now and then during its later ones. If two spans in a row have
    /// just been used, so will the group's others be before they are freed. One may be the processor's speculation.
    fn confirm(&mut self, span: &Span) -> bool {
        let now = time::cpu_micros();
        let affordable = self.cost < CONFIRMING_CREDIT_MICROS + now / 50;
        let Some(group) = self.group_of(span) else { return false };
        if now < group.confirmed_at + FRESH_MICROS || !affordable {
            return now < self.observed_at + FRESH_MICROS;
        }
        group.confirmed_at = now;
        self.observe();
        self.cost += time::cpu_micros().saturating_sub(now);
        let untouched = self.watches.idle_time(span).is_some();
        let Some(group) = self.group_of(span) else { return false };
        let second_in_a_row = core::mem::replace(&mut group.used_before_free, !untouched) && !untouched;
        if !untouched {
            group.confirmed_at = 0;
        }
        if second_in_a_row {
            let subject = self.subject;
            self.watches.drop_those(|other| subject.group_of(other) == subject.group_of(span));
        }
        untouched
    }
}
