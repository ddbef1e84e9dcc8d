//! Whether there is room for another guard, in memory and in mappings.

use heapwarden_protocol::{Gap, Note};
use heapwarden_sys::{cgroup, maps, process};

use super::{Guarding, LEAST_RECOUNT_GAP, SAMPLING_BUDGET};

/// Guards stop, and freed ones are given up, when the process has fewer mappings than this left.
const SPARE_MAPPINGS: usize = 4096;

/// The machine's memory, or the control group's.
pub(super) fn memory_limit() -> usize {
    let machine = process::system_information().map_or(1 << 30, |system| system.totalram * u64::from(system.mem_unit));
    let address_space = process::limit(libc::RLIMIT_AS).map(|limit| limit.rlim_cur / 4);
    [cgroup::memory_limit(), address_space].into_iter().flatten().fold(machine, u64::min) as usize
}

impl Guarding {
    /// For a block that is due a guard, so that going without one is a gap.
    pub(super) fn claim_room(&self, percent: usize, allowance: usize) -> Option<()> {
        if self.has_room(percent, allowance) {
            return Some(());
        }
        self.link.note_gap(Gap::GuardsRanOut);
        None
    }

    /// Whether guards take less than this percentage of the budget, besides `allowance` bytes. When `--guard all` runs out,
    /// it turns to sampling.
    pub(super) fn has_room(&self, percent: usize, allowance: usize) -> bool {
        let blocks = self.heap.guards.live_blocks();
        let spent = match () {
            () if self.mappings_are_scarce()
                || !self.heap.guards.uses_regions() && blocks >= self.most_blocks() / 150 * percent =>
            {
                Note::GuardMappingsSpent { blocks: blocks as u64 }
            }
            () if self.heap.guards.overhead_bytes().saturating_sub(allowance) / percent >= self.budget.get() / 100 => {
                Note::GuardBudgetSpent { blocks: blocks as u64 }
            }
            () => return true,
        };
        if self.every_block.get() {
            self.every_block.set(false);
            // Samples need room of their own.
            self.budget.set(self.budget.get() + SAMPLING_BUDGET.min(self.budget.get() / 4));
            self.most_blocks.set(self.most_blocks().saturating_add(self.most_blocks() / 8));
            self.link.note(spent);
        }
        false
    }

    /// Without guard regions each live block takes two mappings, and the program needs some too.
    fn most_blocks(&self) -> usize {
        if self.most_blocks.get() == 0 {
            self.most_blocks.set(maps::limit() / 4);
        }
        self.most_blocks.get()
    }

    fn mappings_are_scarce(&self) -> bool {
        if let Some(left) = self.until_recount.get().checked_sub(1) {
            self.until_recount.set(left);
            return self.mappings_are_scarce.get();
        }
        let mut count = 0;
        let _ = maps::for_each(&mut [0; 1024], |_| count += 1);
        let spare = maps::limit().saturating_sub(count);
        // Counting takes longer the more there are.
        self.until_recount.set(if spare < SPARE_MAPPINGS { count } else { (spare / 8).max(LEAST_RECOUNT_GAP) });
        self.mappings_are_scarce.set(spare < SPARE_MAPPINGS);
        if spare < SPARE_MAPPINGS {
            self.heap.empty_guarded_quarantine();
        }
        spare < SPARE_MAPPINGS
    }
}
