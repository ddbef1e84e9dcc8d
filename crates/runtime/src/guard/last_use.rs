//! Sleigh's last-use sites, by sampling: the first word of a suspect site's next block is watched until it is stale.

use super::perf::{self, MOST_HITS, Trigger, Watchpoint};
use super::watchpoint::WATCHES;
use crate::stacks::{modules, sites};
use crate::{HEAP, boot, thread};

pub struct Sample {
    site: u32,
    set_at: u32,
    watchpoint: Watchpoint,
}

pub type Samples = [Option<Sample>; 2];
pub const NONE: Samples = [const { None }; 2];

/// Asks for one of the site's next blocks to be watched, and returns whether that can be done now.
pub fn request(site: u32) -> bool {
    let possible = perf::is_available() && WATCHES.lock().uses.iter().any(Option::is_none);
    let wanted = &sites::get(site).guard.wants_use_sampled;
    if possible && !wanted.get() {
        wanted.set(true);
        thread::forget_contexts();
    }
    possible
}

pub fn consider(site: u32, start: usize, size: usize) {
    let wanted = &sites::get(site).guard.wants_use_sampled;
    if wanted.get() {
        wanted.set(false);
        if let Some(place) = WATCHES.lock().uses.iter_mut().find(|place| place.is_none()) {
            let watchpoint = Watchpoint::set(start..start + if size < 8 { 1 } else { 8 }, Trigger::ReadOrWrite);
            *place = watchpoint.map(|watchpoint| Sample { site, set_at: HEAP.now(), watchpoint });
        }
    }
}

/// Records the last use of each sampled block that has lived long enough to be stale, and ends the samples that have
/// nothing more to tell.
pub fn collect(last: bool) {
    for place in &mut WATCHES.lock().uses {
        let Some(sample) = place else { continue };
        // Our own code touches a block only to free it. A watchpoint that has run out has missed the last use.
        let freed = sample.watchpoint.hits().any(|hit| modules::own_range().contains(&hit.after_instruction));
        let spoilt = freed || sample.watchpoint.hits().count() >= MOST_HITS;
        let ripe = u64::from(HEAP.time_since(sample.set_at)) >= boot::options().stale_after_millis;
        if let Some(hit) = sample.watchpoint.hits().last().filter(|_| ripe && !spoilt) {
            sites::get(sample.site).guard.last_use.set(sites::keep(sites::intern(hit.frames().as_stack())));
        }
        if spoilt || ripe || last {
            *place = None;
        }
    }
}
