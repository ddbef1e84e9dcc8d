//! Reads one process's ledger and its resident memory into a [`Tracker`].

use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::time::{Duration, Instant};

use heapwarden_growth::{AccountId, Holding, Reach, Tracker, UseTest};
use heapwarden_protocol::{ACCOUNTS, Resource, Slot};
use heapwarden_report::{Part, Parts};
use heapwarden_resident::Probe;

/// The ledger names the old place of a block that has moved until the next survey.
const LONGEST_FALSE_DIP: Duration = Duration::from_millis(2500);
/// A survey that is under way at this many samples in a row is not waited for.
const MAX_RETRIES: u8 = 5;
/// No process holds more, so sums of such figures cannot overflow.
const MOST_BYTES: u64 = 1 << 47;

/// What an account's extents came to.
#[derive(Clone, Copy, Default)]
struct Extents {
    length: u64,
    resident: u64,
    dipped_at: Option<Instant>,
}

#[derive(Default)]
pub struct Ledger {
    pub tracker: Tracker,
    /// By index, each with its serial number.
    places: HashMap<u32, (u32, AccountId)>,
    extents: HashMap<AccountId, Extents>,
    retries: u8,
}

impl Ledger {
    pub fn declare(&mut self, index: u32, serial: u32, resource: Resource, parent: Option<u32>, stack: &[u64]) {
        if (index as usize) < ACCOUNTS {
            let parent = parent.and_then(|parent| self.places.get(&parent)).map(|&(_, id)| id);
            let id = self.tracker.declare(resource, parent, stack, self.places.values().map(|&(_, id)| id));
            self.places.insert(index, (serial, id));
        }
    }

    pub fn scanned(&mut self, index: u32, serial: u32, reach: Reach) {
        self.account(index, serial).into_iter().for_each(|id| self.tracker.scanned(id, reach.clone()));
    }

    /// Takes a sample, and tells the process what is suspected. None if it must be tried again.
    /// `divide` is given the means to tell the parts of resident memory, if it thinks that worth the time.
    pub fn sample(
        &mut self,
        slot: &Slot,
        probe: &mut Probe,
        seconds: f64,
        divide: impl FnOnce(&mut dyn FnMut() -> Option<Parts>) -> Option<Parts>,
    ) -> Option<u64> {
        let surveys = slot.totals.surveys.load(Acquire);
        let (mut holdings, is_declared) = self.holdings(slot);
        let extents = self.listed_extents(slot);
        let live_bytes = figure(&slot.totals.live_bytes);
        let is_whole = is_declared && surveys.is_multiple_of(2) && slot.totals.surveys.load(Acquire) == surveys;
        if !is_whole && self.retries < MAX_RETRIES {
            self.retries += 1;
            return None;
        }
        self.retries = 0;
        self.measure(&extents, probe);
        holdings.extend(self.unrecorded_descriptors(&holdings, probe));
        let mut absent = 0u64;
        for (&id, extents) in &self.extents {
            holdings.push((id, Holding { bytes: extents.resident, ..Holding::default() }));
            if self.tracker.resource(id) == Some(Resource::Heap) {
                absent = absent.saturating_add(extents.length.saturating_sub(extents.resident));
            }
        }
        // The last entry of an account has its use test.
        holdings.reverse();
        let parts = divide(&mut || self.parts(slot, probe, &extents, live_bytes.saturating_sub(absent)));
        let resident = probe.resident()?;
        self.tracker.record(seconds, &holdings, resident, parts);
        for (&index, &(serial, id)) in &self.places {
            let suspect = if self.tracker.is_suspect(id) { serial } else { 0 };
            slot.ledger.accounts[index as usize].suspect.store(suspect, Relaxed);
        }
        Some(resident)
    }

    /// Those that came by a call that is not interposed, such as a bare system call, or in a message.
    fn unrecorded_descriptors(
        &mut self,
        known: &[(AccountId, Holding)],
        probe: &Probe,
    ) -> Option<(AccountId, Holding)> {
        let recorded = known.iter().filter(|(id, _)| self.tracker.resource(*id) == Some(Resource::Descriptor));
        let count = recorded.fold(probe.descriptors()?, |rest, (_, holding)| rest.saturating_sub(holding.count));
        let id = self.tracker.declare(Resource::Descriptor, None, &[], self.places.values().map(|&(_, id)| id));
        Some((id, Holding { count, ..Holding::default() }))
    }

    fn account(&self, index: u32, serial: u32) -> Option<AccountId> {
        self.places.get(&index).filter(|place| place.0 == serial).map(|place| place.1)
    }

    /// With whether the message of every account that holds something has been read.
    fn holdings(&self, slot: &Slot) -> (Vec<(AccountId, Holding)>, bool) {
        let (mut holdings, mut is_declared) = (Vec::new(), true);
        for (index, account) in (0..).zip(slot.accounts_in_use()) {
            let use_test = UseTest {
                idle_bytes: figure(&account.idle_bytes),
                idle_seconds: figure(&account.idle_millis) as f64 / 1000.0,
                touched_bytes: figure(&account.touched_bytes),
            };
            let holding = Holding { bytes: figure(&account.bytes), count: figure(&account.count), use_test };
            match self.account(index, account.serial.load(Relaxed)) {
                Some(id) => holdings.push((id, holding)),
                None => is_declared &= holding.count == 0,
            }
        }
        (holdings, is_declared)
    }

    fn listed_extents(&self, slot: &Slot) -> Vec<(Range<u64>, AccountId)> {
        let listed = slot.extents_in_use().filter_map(|extent| {
            let length = Some(extent.length.load(Acquire).min(MOST_BYTES)).filter(|&length| length > 0)?;
            let (start, index) = (figure(&extent.start), u32::try_from(extent.account.load(Relaxed)).ok()?);
            Some((start..start + length, self.places.get(&index)?.1))
        });
        listed.collect()
    }

    fn measure(&mut self, listed: &[(Range<u64>, AccountId)], probe: &mut Probe) {
        let mut measured = HashMap::<AccountId, Extents>::new();
        for (range, id) in listed {
            let (sum, length) = (measured.entry(*id).or_default(), range.end - range.start);
            // Where pages cannot be seen, a block is taken to be in use, and a mapping may be a mere reservation.
            let unseen = if self.tracker.resource(*id) == Some(Resource::Heap) { length } else { 0 };
            sum.resident += probe.resident_in(range.clone()).unwrap_or(unseen);
            sum.length += length;
        }
        for (id, now) in &mut measured {
            let before = self.extents.get(id).filter(|before| before.length <= now.length);
            if let Some(before) = before.filter(|before| before.resident > now.resident) {
                let dipped_at = before.dipped_at.unwrap_or_else(Instant::now);
                if dipped_at.elapsed() < LONGEST_FALSE_DIP {
                    (now.resident, now.dipped_at) = (before.resident, Some(dipped_at));
                }
            }
        }
        self.extents = measured;
    }

    fn parts(&self, slot: &Slot, probe: &mut Probe, listed: &[(Range<u64>, AccountId)], in_use: u64) -> Option<Parts> {
        let range = |[start, end]: &[AtomicU64; 2]| figure(start)..figure(end);
        let mut claims = vec![(range(&slot.totals.heap), Part::HeapFree)];
        claims.extend(slot.totals.own.iter().map(|own| (range(own), Part::Heapwarden)));
        claims.extend(listed.iter().filter_map(|(range, id)| match self.tracker.resource(*id)? {
            Resource::Mapping => Some((range.clone(), Part::Mappings)),
            Resource::ScriptPools => Some((range.clone(), Part::Pools)),
            _ => None,
        }));
        let mut parts = probe.parts(claims)?;
        // Until the process has said where its heap is, that looks like any other mapping.
        if range(&slot.totals.heap).is_empty() {
            parts[Part::Unknown] += std::mem::take(&mut parts[Part::Mappings]);
        }
        parts[Part::HeapInUse] = in_use.min(parts[Part::HeapFree]);
        parts[Part::HeapFree] -= parts[Part::HeapInUse];
        Some(parts)
    }
}

fn figure(word: &AtomicU64) -> u64 {
    word.load(Relaxed).min(MOST_BYTES)
}
