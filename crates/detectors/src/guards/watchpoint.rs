//! Watches the bytes between a guarded block's end and its guard page, which alignment leaves open.

use heapwarden_errors::Incident;
use heapwarden_heap::Block;
use heapwarden_protocol::{Access, Detector, ErrorKind};

use super::perf::{Trigger, Watchpoint};
use super::{Guarding, SiteGuard};

/// The processor has four; the other two sample last uses.
const CANARY_WATCHES: usize = 2;
const MOST_PER_SITE: u16 = 2048;
/// A block that lives on gives up its watchpoint after this many others have wanted it.
const PATIENCE: u32 = 1000;

struct CanaryWatch {
    block: usize,
    byte: usize,
    watchpoint: Watchpoint,
}

/// A block whose last use is being waited for.
pub(super) struct Sample {
    pub site: u32,
    pub set_at: u32,
    pub watchpoint: Watchpoint,
}

pub struct Watches {
    canaries: [Option<CanaryWatch>; CANARY_WATCHES],
    turned_away: u32,
    pub(super) uses: [Option<Sample>; 2],
}

impl Watches {
    pub(super) const NONE: Self =
        Self { canaries: [const { None }; CANARY_WATCHES], turned_away: 0, uses: [const { None }; 2] };
}

impl Guarding {
    pub(super) fn watch_canary(&self, start: usize, site: &SiteGuard) {
        let Some(block) =
            self.heap.block_at(start).filter(|_| self.has_watchpoints() && site.watchpoints_used.get() < MOST_PER_SITE)
        else {
            return;
        };
        let byte = block.range().end + usize::from(site.overflow_offset.get());
        if byte >= start + block.room {
            return;
        }
        let mut watches = self.watches.lock();
        let mut evicted = None;
        if let Some(place) = watches.canaries.iter_mut().find(|place| place.is_none()) {
            self.has_watched.set(true);
            site.watchpoints_used.set(site.watchpoints_used.get() + 1);
            *place = self.set_watchpoint(byte..byte + 1, Trigger::Write).map(|watchpoint| CanaryWatch {
                block: start,
                byte,
                watchpoint,
            });
        } else {
            watches.turned_away += 1;
            let turn = watches
                .turned_away
                .is_multiple_of(PATIENCE)
                .then_some((watches.turned_away / PATIENCE) as usize % CANARY_WATCHES);
            evicted = turn.and_then(|index| watches.canaries[index].take());
        }
        drop(watches);
        evicted.map(|watch| self.report(watch));
    }

    /// Ends the watch on a block, and returns whether it saw a write.
    pub(super) fn collect_watch(&self, block: &Block) -> bool {
        let take = || {
            self.watches.lock().canaries.iter_mut().find_map(|place| place.take_if(|watch| watch.block == block.start))
        };
        self.has_watched.get() && take().is_some_and(|watch| self.report(watch))
    }

    /// Before the last scan, whose reads must not count as uses.
    pub fn collect_watchpoints(&self) {
        self.collect_last_uses(true);
        let watches = core::mem::take(&mut self.watches.lock().canaries);
        watches.into_iter().flatten().for_each(|watch| _ = self.report(watch));
    }

    fn report(&self, watch: CanaryWatch) -> bool {
        let (Some(hit), Some(block)) = (watch.watchpoint.hits().next(), self.heap.block_at(watch.block)) else {
            return false;
        };
        let incident = Incident::new(ErrorKind::Overflow, Detector::Watchpoint, watch.byte, None);
        self.errors.report_at(
            &Incident { access: Some(Access { write: true, size: 0 }), block: Some(block), ..incident },
            hit.frames(self.walker).as_stack(),
        );
        self.culprit_named(self.heap.site_of(&block));
        true
    }

    /// In a copy of the process, which does not inherit the rings.
    pub fn forget_watchpoints(&self) {
        core::mem::forget(core::mem::replace(&mut *self.watches.lock(), Watches::NONE));
    }
}
