//! Which site has which account, and the sums of one survey. The ledger is a copy: nothing is read back from it but
//! the monitor's suspicions.

use core::sync::atomic::Ordering::{Relaxed, Release};

use heapwarden_heap::MAX_SITES;
use heapwarden_link::Link;
use heapwarden_policy::pace::Pace;
use heapwarden_protocol::{ACCOUNTS, Message, Resource, Slot};
use heapwarden_stacks::Sites;
use heapwarden_sys::area::{Area, Window};

use super::ranges::Owner;
use super::spikes::Spikes;
use crate::{Layers, UseTest};

const RESOURCES: [Resource; 6] = {
    use Resource::*;
    [Heap, Mapping, Thread, Descriptor, ScriptObjects, ScriptPools]
};
/// What a thread or a descriptor counts for, when accounts are given out.
const ITEM_BYTES: i64 = 8 << 10;
const WORTH_AN_ACCOUNT: i64 = 16 << 10;
const MOST_EVICTIONS: usize = 16;
const WATCHED_SPANS: u8 = 24;
const NEW_SPANS: u8 = 8;

/// Other threads run during a survey, so a sum can come out a little below zero.
#[derive(Clone, Copy, Default)]
pub struct Sum {
    pub bytes: i64,
    pub count: i64,
}

/// All zero is a site with nothing.
struct Tally {
    sum: Sum,
    /// The site that this survey came upon before it.
    previous: u32,
    account: u16,
    resource: Resource,
    is_listed: bool,
}

/// The first few are for what no site is known for, one to a resource.
#[derive(Clone, Copy)]
pub struct Entry {
    pub owner: Owner,
    pub serial: u32,
    pub is_suspect: bool,
    is_parent: bool,
    is_announced: bool,
    /// How many more spans the current use test may watch, and how many it found idle.
    allowance: u8,
    idle_spans: u8,
    sum: Sum,
    /// By the last survey, extents included.
    worth: i64,
    extent_bytes: i64,
    idle_bytes: u64,
    idle_millis: u64,
    touched_bytes: u64,
}

pub struct Books {
    sites: &'static Sites,
    link: &'static Link,
    tallies: Area<Tally>,
    last_listed: u32,
    entries: Area<Entry>,
    count: usize,
    serial: u32,
    /// In this survey: the searches for an account to give up, and the least that the last of them found.
    evictions: usize,
    least_worth: i64,
    pub(super) surveys: Pace,
    pub(super) spikes: Spikes,
    pub(super) use_tests: Pace,
    /// A survey is urgent once the heap's spans take more than this.
    pub(super) grown_from: usize,
    pub(super) peak_bytes: u64,
    /// Those of a parent process.
    pub(super) inherited_allocations: u64,
    /// Surveys until deep stacks may be taken again.
    pub(super) rest: u8,
    /// Whether the blocks in pages that sites share are put down to their own sites.
    pub(super) reads_tags: bool,
}

impl Books {
    pub const fn new(layers: &Layers) -> Self {
        // SAFETY: all zero is valid for both, zero being a resource.
        let (tallies, entries) = unsafe { (Area::new(), Area::new()) };
        Self {
            sites: layers.sites,
            link: layers.link,
            tallies,
            last_listed: 0,
            entries,
            count: 0,
            serial: 0,
            evictions: 0,
            least_worth: 0,
            surveys: Pace::every(1_000_000),
            spikes: Spikes::NEW,
            use_tests: Pace::every(2_000_000),
            grown_from: 2 << 20,
            peak_bytes: 0,
            inherited_allocations: 0,
            rest: 0,
            reads_tags: false,
        }
    }

    pub fn place(&self, window: &mut Window) {
        self.tallies.place(window, MAX_SITES);
        self.entries.place(window, ACCOUNTS);
    }

    pub fn entries(&self) -> &[Entry] {
        &self.entries.as_slice()[..self.count]
    }

    fn entries_mut(&mut self) -> &mut [Entry] {
        // SAFETY: the area has its address, that many are mapped, and `self` is borrowed exclusively.
        unsafe { core::slice::from_raw_parts_mut(self.entries.as_ptr(), self.count) }
    }

    fn tally(&mut self, site: u32) -> Option<&mut Tally> {
        self.tallies.grow(site as usize + 1).filter(|()| site != 0)?;
        // SAFETY: the element is mapped, and `self` is borrowed exclusively.
        Some(unsafe { &mut *self.tallies.as_ptr().add(site as usize) })
    }

    pub fn account_of(&self, site: u32) -> Option<usize> {
        Some(usize::from(self.tallies.as_slice().get(site as usize)?.account)).filter(|&index| index != 0)
    }

    /// A new slot has heard of no account.
    pub fn forget_announcements(&mut self) {
        self.entries_mut().iter_mut().for_each(|entry| (entry.is_announced, entry.is_suspect) = (false, false));
    }

    pub fn begin(&mut self) -> Option<()> {
        self.entries.grow(ACCOUNTS)?;
        for resource in RESOURCES.into_iter().skip(self.count) {
            self.count += 1;
            self.assign(self.count - 1, Owner { site: 0, resource });
        }
        (self.evictions, self.least_worth) = (0, 0);
        Some(())
    }

    fn assign(&mut self, index: usize, owner: Owner) {
        self.serial += 1;
        // SAFETY: all zero is valid.
        let empty = unsafe { core::mem::zeroed() };
        self.entries_mut()[index] = Entry { owner, serial: self.serial, worth: i64::MAX, ..empty };
    }

    pub fn add(&mut self, owner: Owner, bytes: i64, count: i64) {
        let previous = self.last_listed;
        let sum = match self.tally(owner.site).filter(|tally| !tally.is_listed || tally.resource == owner.resource) {
            Some(tally) if !tally.is_listed => {
                (tally.is_listed, tally.previous, tally.resource) = (true, previous, owner.resource);
                tally.sum = Sum { bytes, count };
                return self.last_listed = owner.site;
            }
            Some(tally) => &mut tally.sum,
            None => &mut self.entries_mut()[owner.resource as usize].sum,
        };
        (sum.bytes, sum.count) = (sum.bytes + bytes, sum.count + count);
    }

    /// Returns the account that the extent belongs to.
    pub fn add_extent(&mut self, owner: Owner, bytes: usize, count: i64) -> usize {
        let index = self.account(owner, bytes as i64);
        let entry = &mut self.entries_mut()[index];
        (entry.extent_bytes, entry.sum.count) = (entry.extent_bytes + bytes as i64, entry.sum.count + count);
        index
    }

    /// The site's own, which is opened if it holds enough; or else its parent's, or the one for unknown sites.
    fn account(&mut self, owner: Owner, worth: i64) -> usize {
        // A deep stack was asked for, and a slow leak would take long to earn it an account.
        let least = if self.sites.plain(owner.site) == owner.site { WORTH_AN_ACCOUNT } else { WORTH_AN_ACCOUNT / 8 };
        let own = self.account_of(owner.site).or_else(|| (worth >= least).then(|| self.open(owner, worth))?);
        let own = own.or_else(|| self.account_of(self.sites.plain(owner.site)));
        own.filter(|&index| self.entries()[index].owner.resource == owner.resource).unwrap_or(owner.resource as usize)
    }

    fn open(&mut self, owner: Owner, worth: i64) -> Option<usize> {
        self.tally(owner.site)?;
        if let parent = self.sites.plain(owner.site)
            && parent != owner.site
        {
            let index = self.account_of(parent).or_else(|| self.open(Owner { site: parent, ..owner }, worth))?;
            self.entries_mut()[index].is_parent = true;
        }
        let index = if self.count < ACCOUNTS { self.count } else { self.evict(worth)? };
        self.count = self.count.max(index + 1);
        self.assign(index, owner);
        self.tally(self.sites.keep(owner.site))?.account = index as u16;
        Some(index)
    }

    /// Makes room for a site that holds twice what the least does. An account that has extents in this survey stays.
    fn evict(&mut self, worth: i64) -> Option<usize> {
        (self.evictions < MOST_EVICTIONS && worth / 2 > self.least_worth).then_some(())?;
        self.evictions += 1;
        let entries = self.entries().iter().zip(0..).skip(RESOURCES.len());
        let dispensable = entries.filter(|(entry, _)| !entry.is_suspect && !entry.is_parent && entry.extent_bytes == 0);
        let (&least, index) = dispensable.min_by_key(|(entry, _)| entry.worth)?;
        self.least_worth = least.worth;
        (least.worth < worth / 2).then_some(())?;
        self.tally(least.owner.site)?.account = 0;
        Some(index)
    }

    /// Moves the sites' sums to their accounts, and copies those to the ledger.
    pub fn publish(&mut self, slot: &Slot) {
        let worth = |sum: Sum| if sum.bytes == 0 { sum.count * ITEM_BYTES } else { sum.bytes };
        while let (site, Some(tally)) = (self.last_listed, self.tally(self.last_listed)) {
            let (sum, owner) = (tally.sum, Owner { site, resource: tally.resource });
            tally.is_listed = false;
            self.last_listed = tally.previous;
            let index = self.account(owner, worth(sum));
            let total = &mut self.entries_mut()[index].sum;
            (total.bytes, total.count) = (total.bytes + sum.bytes, total.count + sum.count);
        }
        for (index, account) in slot.ledger.accounts.iter().enumerate().take(self.count) {
            let entry = &mut self.entries_mut()[index];
            let sum = core::mem::take(&mut entry.sum);
            entry.worth = worth(sum).saturating_add(core::mem::take(&mut entry.extent_bytes));
            entry.is_suspect = entry.is_announced && account.suspect.load(Relaxed) == entry.serial;
            account.serial.store(entry.serial, Relaxed);
            account.bytes.store(sum.bytes.max(0) as u64, Relaxed);
            account.count.store(sum.count.max(0) as u64, Relaxed);
            account.idle_bytes.store(entry.idle_bytes, Relaxed);
            account.idle_millis.store(entry.idle_millis, Relaxed);
            account.touched_bytes.store(entry.touched_bytes, Relaxed);
            if sum.count > 0 {
                self.announce(index);
            }
        }
        slot.totals.accounts.store(self.count as u32, Release);
        self.spread_suspicion();
    }

    fn parent_of(&self, entry: &Entry) -> Option<usize> {
        Some(self.sites.plain(entry.owner.site))
            .filter(|&site| site != entry.owner.site)
            .and_then(|site| self.account_of(site))
    }

    fn announce(&mut self, index: usize) {
        let entry = self.entries()[index];
        if !entry.is_announced {
            let parent = self.parent_of(&entry).inspect(|&parent| self.announce(parent)).map(|parent| parent as u32);
            let (Entry { serial, owner, .. }, stack) = (entry, self.sites.whole_stack(entry.owner.site));
            self.link.queue(
                &[stack],
                &Message::Account { index: index as u32, serial, resource: owner.resource, parent, stack },
            );
            self.entries_mut()[index].is_announced = true;
        }
    }

    /// A suspect's parent must go on making variants.
    fn spread_suspicion(&mut self) {
        for index in 0..self.count {
            if let Some(parent) =
                Some(&self.entries()[index]).filter(|entry| entry.is_suspect).and_then(|entry| self.parent_of(entry))
            {
                self.entries_mut()[parent].is_suspect = true;
            }
        }
    }

    /// The account of a site whose blocks are under suspicion.
    pub fn suspect(&self, site: u32) -> Option<usize> {
        let is_suspect =
            |&index: &usize| self.entries()[index].is_suspect && self.entries()[index].owner.resource == Resource::Heap;
        self.account_of(site).filter(is_suspect)
    }

    pub fn has_suspect_blocks(&self) -> bool {
        self.entries().iter().any(|entry| self.suspect(entry.owner.site).is_some())
    }

    /// What was found touched fades, and what is idle is counted afresh.
    pub fn begin_use_test(&mut self) {
        for entry in self.entries_mut() {
            entry.touched_bytes -= entry.touched_bytes.div_ceil(4);
            (entry.idle_bytes, entry.idle_millis, entry.idle_spans, entry.allowance) = (0, 0, 0, NEW_SPANS);
        }
    }

    fn suspect_mut(&mut self, site: u32) -> Option<&mut Entry> {
        self.suspect(site).map(|index| &mut self.entries_mut()[index])
    }
}

impl UseTest for Books {
    fn touched(&mut self, site: u32, bytes: u64) {
        self.suspect_mut(site).into_iter().for_each(|entry| entry.touched_bytes += bytes);
    }

    fn idle(&mut self, site: u32, bytes: u64, millis: u64) {
        if let Some(entry) = self.suspect_mut(site) {
            (entry.idle_bytes, entry.idle_millis) = (entry.idle_bytes + bytes, entry.idle_millis.max(millis));
            entry.idle_spans = entry.idle_spans.saturating_add(1);
        }
    }

    fn wants_another(&mut self, site: u32) -> bool {
        let entry = self.suspect_mut(site).filter(|entry| entry.allowance > 0 && entry.idle_spans < WATCHED_SPANS);
        entry.map(|entry| entry.allowance -= 1).is_some()
    }
}
