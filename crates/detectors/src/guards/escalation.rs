//! Guards the next blocks of a site that has done damage, to catch it in the act.

use heapwarden_heap::{Damage, DamageKind};

use super::Guarding;

/// A site that does damage has this many blocks guarded, and twice as many each time that it is not caught.
const FIRST_ESCALATION: u32 = 64;

const MOST_ESCALATIONS: u8 = 10;

impl Guarding {
    /// Guards the next blocks of a site whose block was found damaged, to catch the writer in the act.
    pub fn escalate(&self, damage: &Damage) {
        let id = self.heap.site_of(&damage.block);
        let site = self.site(id);
        site.underflows.set(damage.kind == DamageKind::Underflow);
        if damage.kind == DamageKind::Overflow {
            site.overflow_offset.set((damage.bytes.start - damage.block.range().end) as u8);
        }
        self.guard_next_blocks(id, MOST_ESCALATIONS);
    }

    /// Guards the next blocks of a site, once, for the whole stack that frees each.
    pub fn escalate_for_stacks(&self, id: u32) {
        self.guard_next_blocks(id, 1);
    }

    fn guard_next_blocks(&self, id: u32, most_escalations: u8) {
        let site = self.site(id);
        if id != 0
            && !self.heap.is_checked()
            && site.escalated_for.get() == 0
            && site.escalations.get() < most_escalations
        {
            site.escalated_for.set(FIRST_ESCALATION << site.escalations.get());
            site.escalations.set(site.escalations.get() + 1);
            self.threads.forget_contexts();
        }
    }

    /// Ends a site's escalation.
    pub fn culprit_named(&self, id: u32) {
        let site = self.site(id);
        site.escalations.set(MOST_ESCALATIONS);
        site.escalated_for.set(0);
        site.watchpoints_used.set(u16::MAX);
    }
}
