//! Sleigh's last-use sites, by sampling: the first word of a suspect site's next block is watched until it is stale.

use super::Guarding;
use super::perf::{MOST_HITS, Trigger};
use super::watchpoint::Sample;

impl Guarding {
    /// Asks for one of the site's next blocks to be watched, and returns whether that can be done now.
    pub fn request_last_use(&self, site: u32) -> bool {
        let possible = self.has_watchpoints() && self.watches.lock().uses.iter().any(Option::is_none);
        let wanted = &self.site(site).wants_use_sampled;
        if possible && !wanted.get() {
            wanted.set(true);
            self.threads.forget_contexts();
        }
        possible
    }

    pub fn consider_last_use(&self, site: u32, start: usize, size: usize) {
        let wanted = &self.site(site).wants_use_sampled;
        if wanted.get() {
            wanted.set(false);
            if let Some(place) = self.watches.lock().uses.iter_mut().find(|place| place.is_none()) {
                let watchpoint = self.set_watchpoint(start..start + if size < 8 { 1 } else { 8 }, Trigger::ReadOrWrite);
                *place = watchpoint.map(|watchpoint| Sample { site, set_at: self.heap.now(), watchpoint });
            }
        }
    }

    /// Records the last use of each sampled block that has lived long enough to be stale, and ends the samples that have
    /// nothing more to tell.
    pub fn collect_last_uses(&self, last: bool) {
        for place in &mut self.watches.lock().uses {
            let Some(sample) = place else { continue };
            // Our own code touches a block only to free it. A watchpoint that has run out has missed the last use.
            let freed = sample.watchpoint.hits().any(|hit| self.modules.own_range().contains(&hit.after_instruction));
            let spoilt = freed || sample.watchpoint.hits().count() >= MOST_HITS;
            let ripe = u64::from(self.heap.time_since(sample.set_at)) >= self.options.stale_after_millis;
            if let Some(hit) = sample.watchpoint.hits().last().filter(|_| ripe && !spoilt) {
                self.sites
                    .get(self.sites.plain(sample.site))
                    .last_use
                    .set(self.sites.keep(self.sites.intern(hit.frames(self.walker).as_stack())));
            }
            if spoilt || ripe || last {
                *place = None;
            }
        }
    }
}
