//! Watches the bytes between a guarded block's end and its guard page, which alignment leaves open.

use heapwarden_heap::{Block, Flag};
use heapwarden_protocol::{Access, Detector, ErrorKind};
use heapwarden_sys::lock::Lock;

use super::perf::{self, Trigger, Watchpoint};
use super::{SiteGuard, last_use};
use crate::HEAP;
use crate::errors::{self, Incident};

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

pub struct Watches {
    canaries: [Option<CanaryWatch>; CANARY_WATCHES],
    turned_away: u32,
    pub(super) uses: last_use::Samples,
}

pub static WATCHES: Lock<Watches> =
    Lock::new(Watches { canaries: [const { None }; CANARY_WATCHES], turned_away: 0, uses: last_use::NONE });
static EVER_USED: Flag = Flag::new(false);

pub fn watch_canary(start: usize, site: &SiteGuard) {
    let Some(block) =
        HEAP.block_at(start).filter(|_| perf::is_available() && site.watchpoints_used.get() < MOST_PER_SITE)
    else {
        return;
    };
    let byte = block.range().end + usize::from(site.overflow_offset.get());
    if byte >= start + block.room {
        return;
    }
    let mut watches = WATCHES.lock();
    let mut evicted = None;
    if let Some(place) = watches.canaries.iter_mut().find(|place| place.is_none()) {
        EVER_USED.set(true);
        site.watchpoints_used.set(site.watchpoints_used.get() + 1);
        *place = Watchpoint::set(byte..byte + 1, Trigger::Write).map(|watchpoint| CanaryWatch {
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
    evicted.map(report);
}

/// Ends the watch on a block, and returns whether it saw a write.
pub fn collect(block: &Block) -> bool {
    let take =
        || WATCHES.lock().canaries.iter_mut().find_map(|place| place.take_if(|watch| watch.block == block.start));
    EVER_USED.get() && take().is_some_and(report)
}

/// Before the last scan, whose reads must not count as uses.
pub fn collect_all() {
    last_use::collect(true);
    let watches = core::mem::take(&mut WATCHES.lock().canaries);
    watches.into_iter().flatten().for_each(|watch| _ = report(watch));
}

fn report(watch: CanaryWatch) -> bool {
    let (Some(hit), Some(block)) = (watch.watchpoint.hits().next(), HEAP.block_at(watch.block)) else { return false };
    let incident = Incident::new(ErrorKind::Overflow, Detector::Watchpoint, watch.byte, None);
    errors::report_at(
        &Incident { access: Some(Access { write: true, size: 0 }), block: Some(block), ..incident },
        hit.frames().as_stack(),
    );
    super::culprit_named(HEAP.site_of(&block));
    true
}

/// In a copy of the process, which does not inherit the rings.
pub fn forget_all() {
    let mut watches = WATCHES.lock();
    core::mem::forget(core::mem::take(&mut watches.canaries));
    core::mem::forget(core::mem::replace(&mut watches.uses, last_use::NONE));
}
