//! Feeds one stream of events to any number of configurations.

use std::ops::Range;

use crate::call_stacks::CallStacks;
use crate::diagnosis::{Bug, BugLog, Objectors};
use crate::event::{Access, Block, Event, Site};
use crate::ledger::Ledger;
use crate::monitor::{Monitor, Verdict};
use crate::run::Run;
use crate::settings::{Configuration, Design};

/// A longer range is cut here: a wild length must not keep the cache models busy for hours.
const LONGEST_ACCESS: u64 = 1 << 32;

/// The accesses to model. Blocks from before the window count as initialised, since their writes went unseen.
#[derive(Clone, Copy, Debug, Default)]
pub struct Window {
    pub skip: u64,
    pub limit: Option<u64>,
}

#[derive(Debug)]
pub struct Outcome {
    pub runs: Vec<Run>,
    pub bugs: Vec<Bug>,
    /// Occurrences of further bugs, beyond those that are kept.
    pub dropped: u64,
    pub skipped_accesses: u64,
    pub modelled_accesses: u64,
    pub reached_limit: bool,
}

pub struct Session {
    configurations: Vec<Configuration>,
    monitors: Vec<(Design, Box<dyn Monitor>)>,
    heap: Range<u64>,
    window: Range<u64>,
    accesses: u64,
    ledger: Ledger,
    stacks: CallStacks,
    stack_pointer: u64,
    log: BugLog,
}

impl Session {
    /// `heap` is the range that all blocks lie in; it starts and ends on a page.
    pub fn new(configurations: &[Configuration], heap: Range<u64>, window: Window) -> Self {
        Self {
            configurations: configurations.to_vec(),
            monitors: configurations.iter().map(|it| (it.design, crate::designs::build(it, heap.clone()))).collect(),
            heap,
            window: window.skip..window.skip.saturating_add(window.limit.unwrap_or(u64::MAX)),
            accesses: 0,
            ledger: Ledger::default(),
            stacks: CallStacks::default(),
            stack_pointer: 0,
            log: BugLog::default(),
        }
    }

    /// The session of a child that is forked now: the same heap, and statistics and bugs of its own.
    pub fn fork(&self) -> Self {
        let skipped = self.accesses.min(self.window.start);
        Self {
            configurations: self.configurations.clone(),
            monitors: self.restarted_monitors(),
            heap: self.heap.clone(),
            window: self.window.start - skipped..self.window.end - skipped,
            accesses: 0,
            ledger: self.ledger.clone(),
            stacks: self.stacks.clone(),
            stack_pointer: self.stack_pointer,
            log: BugLog::default(),
        }
    }

    /// Accesses so far, skipped ones included.
    pub fn accesses(&self) -> u64 {
        self.accesses
    }

    /// Whether further events would be ignored.
    pub fn reached_limit(&self) -> bool {
        self.accesses >= self.window.end
    }

    /// The distinct bugs so far, in order of appearance.
    pub fn bugs(&self) -> &[Bug] {
        &self.log.bugs
    }

    #[inline(always)]
    pub fn feed(&mut self, event: &Event) {
        if self.reached_limit() {
            return;
        }
        match *event {
            Event::Access(ref access) => self.access(access),
            Event::Call { ref store, return_address } => {
                self.access(store);
                self.stacks.call(store.address, return_address);
            }
            Event::Return(ref load) => {
                self.stack_pointer = load.address;
                self.stacks.leave(load.address);
                self.access(load);
            }
            Event::StackPointer(top) => {
                self.stack_pointer = top;
                self.stacks.leave(top.saturating_sub(1));
            }
            Event::Allocate { block, zeroed } => self.allocate(block, zeroed),
            Event::Resize(block) => self.resize(block),
            Event::Move { from, to } => self.copy(from, to),
            Event::Free { address, site } => self.free(address, site),
            Event::SystemCall => self.each(|monitor| monitor.system_call()),
            Event::Thread(thread) => self.stacks.switch_to(thread),
            Event::ThreadExit => self.stacks.end_thread(),
        }
    }

    pub fn finish(mut self) -> Outcome {
        if self.skipping() {
            self.monitors = self.restarted_monitors();
        }
        let reached_limit = self.reached_limit();
        let runs = self.configurations.into_iter().zip(&self.monitors);
        Outcome {
            runs: runs.map(|(configuration, (_, it))| Run { configuration, statistics: it.statistics() }).collect(),
            bugs: self.log.bugs,
            dropped: self.log.dropped,
            skipped_accesses: self.accesses.min(self.window.start),
            modelled_accesses: self.accesses.saturating_sub(self.window.start),
            reached_limit,
        }
    }

    fn restarted_monitors(&self) -> Vec<(Design, Box<dyn Monitor>)> {
        self.monitors.iter().map(|(design, monitor)| (*design, monitor.restarted())).collect()
    }

    pub fn skipping(&self) -> bool {
        self.accesses < self.window.start
    }

    fn each(&mut self, mut action: impl FnMut(&mut dyn Monitor)) {
        self.monitors.iter_mut().for_each(|(_, monitor)| action(monitor.as_mut()));
    }

    #[inline(always)]
    fn access(&mut self, access: &Access) {
        if access.size.wrapping_sub(1) >= LONGEST_ACCESS || access.address == u64::MAX {
            return self.odd_access(access);
        }
        self.accesses += 1;
        if self.accesses <= self.window.start {
            if self.accesses == self.window.start {
                self.monitors = self.restarted_monitors();
            }
            return;
        }
        let mut monitors = self.monitors.iter_mut().map(|(_, monitor)| monitor.access(access)).enumerate();
        if let Some((index, verdict)) = monitors.find(|(_, verdict)| *verdict != Verdict::default()) {
            self.objection(access, index, verdict);
        }
    }

    /// The monitor at `index` is the first to object. Those after it have yet to see the access.
    #[cold]
    fn objection(&mut self, access: &Access, index: usize, first: Verdict) {
        let (mut all, mut objectors) = (Verdict::default(), Objectors::default());
        for (later, (design, monitor)) in self.monitors[index..].iter_mut().enumerate() {
            let verdict = if later == 0 { first } else { monitor.access(access) };
            if let Some(address) = verdict.unallocated {
                all.unallocated = Some(all.unallocated.map_or(address, |other| other.min(address)));
                objectors[*design as usize] = true;
            }
            all.uninitialized = all.uninitialized.or(verdict.uninitialized);
        }
        if let Some(address) = all.unallocated {
            self.log.unallocated(access, address, objectors, &self.ledger, &self.stacks);
        } else if let Some(address) = all.uninitialized.filter(|&address| !self.is_on_the_stack(address)) {
            self.log.uninitialized(access, address, &self.ledger, &self.stacks);
        }
    }

    /// A stack can be a heap block. The kernel and the allocator write to it unseen.
    fn is_on_the_stack(&self, address: u64) -> bool {
        self.heap.contains(&self.stack_pointer)
            && self.ledger.holding(self.stack_pointer).is_some_and(|stack| stack.block.bytes().contains(&address))
    }

    #[cold]
    fn odd_access(&mut self, access: &Access) {
        if !access.bytes().is_empty() {
            self.access(&Access { size: LONGEST_ACCESS, ..*access });
        }
    }

    /// Enters a block in the ledger, unless it makes no sense. Blocks in its way are retired first, so that the
    /// monitors never hold two that overlap.
    fn admit(&mut self, block: Block) -> bool {
        let end = block.address.checked_add(block.size.max(block.stride));
        if !self.heap.contains(&block.address) || end.is_none_or(|end| end > self.heap.end) {
            return false;
        }
        while let Err(old) = self.ledger.allocate(block) {
            self.each(|monitor| _ = monitor.free(old.address, Some(old.size)));
        }
        true
    }

    fn allocate(&mut self, block: Block, zeroed: bool) {
        let initialized = zeroed || self.skipping();
        if self.admit(block) {
            self.each(|monitor| monitor.allocate(&block, initialized));
        }
    }

    fn resize(&mut self, block: Block) {
        let Some(old) = self.ledger.free(block.address, block.site) else { return self.allocate(block, true) };
        if !self.skipping() && self.admit(block) {
            return self.each(|monitor| monitor.resize(&old, &block));
        }
        self.each(|monitor| _ = monitor.free(old.address, Some(old.size)));
        self.allocate(block, true);
    }

    fn copy(&mut self, from: u64, to: u64) {
        if let (Some(from), Some(to)) = (self.ledger.holding(from), self.ledger.holding(to))
            && to.freed.is_none()
        {
            self.each(|monitor| monitor.copy(&from.block, &to.block));
        }
    }

    fn free(&mut self, address: u64, site: Site) {
        let size = self.ledger.free(address, site).map(|block| block.size);
        let mut objectors = Objectors::default();
        for (design, monitor) in &mut self.monitors {
            objectors[*design as usize] |= !monitor.free(address, size);
        }
        if objectors.contains(&true) && !self.skipping() {
            self.log.bad_free(address, site, objectors, &self.ledger);
        }
    }
}
