//! All that is known of one process's growth.

use std::cmp::Reverse;
use std::collections::HashMap;

use heapwarden_protocol::Resource;
use heapwarden_report::{self as report, Frame, Growth, Holder, Memory, Part, Parts, Peak, describe, growth_words};

use crate::accounts::{AccountId, Accounts, Holding, Measure, Reach, Scope};
use crate::answer;
use crate::companions::Cause;
use crate::history::level_at;
use crate::residence::{Cutout, Residence};
use crate::strands::Judge;

/// In seconds. Suspicion outlasts a pause in the load, so that the evidence is not thrown away.
const SUSPICION_INTERVAL: f64 = 1.5;
const SUSPICION_LASTS: f64 = 20.0;
/// Deep stacks and use tests cost the process time, so only the fastest families get them.
const MAX_SUSPECTS: usize = 16;
const MAX_ACCOUNTS: usize = 2 * heapwarden_protocol::ACCOUNTS;
const PEAK_HOLDERS: usize = 8;
const GROWING_LAYERS: usize = 6;
const FLAT_LAYERS: usize = 3;

pub struct Asking<'a> {
    pub pid: u32,
    /// What it freed at the very end is then not held against its growth.
    pub has_ended: bool,
    /// Whether the peak's holders are worth the time that naming them takes, even if nothing grows.
    pub in_detail: bool,
    pub name: &'a mut dyn FnMut(&[u64]) -> Vec<Frame>,
}

/// What a family held at the peak. Its accounts may be forgotten by the time that anyone asks.
struct Held {
    root: AccountId,
    resource: Resource,
    stack: Vec<u64>,
    bytes: u64,
    count: u64,
}

#[derive(Default)]
pub struct Tracker {
    accounts: Accounts,
    residence: Residence,
    now: f64,
    peak: Peak,
    at_peak: Vec<Held>,
    judged_at: f64,
    /// For each family: its speed, and when it was last seen to grow.
    suspects: HashMap<AccountId, (f64, f64)>,
}

impl Tracker {
    /// `in_ledger` are the accounts that the process still has. The others may be forgotten to make room.
    pub fn declare(
        &mut self,
        resource: Resource,
        parent: Option<AccountId>,
        stack: &[u64],
        in_ledger: impl Iterator<Item = AccountId>,
    ) -> AccountId {
        if self.accounts.by_id.len() >= MAX_ACCOUNTS {
            self.accounts.keep_only(in_ledger);
            self.suspects.retain(|root, _| self.accounts.families.contains_key(root));
        }
        self.accounts.declare(resource, parent, stack)
    }

    pub fn record(&mut self, seconds: f64, holdings: &[(AccountId, Holding)], resident: u64, parts: Option<Parts>) {
        self.now = seconds;
        self.accounts.record(seconds, holdings);
        self.residence.record(seconds, resident, parts);
        if resident >= self.peak.resident {
            (self.peak.resident, self.peak.seconds, self.at_peak) = (resident, seconds, self.largest());
        }
        if seconds >= self.judged_at + SUSPICION_INTERVAL {
            self.renew_suspects();
        }
    }

    pub fn is_suspect(&self, id: AccountId) -> bool {
        self.accounts.by_id.get(&id).is_some_and(|account| self.suspects.contains_key(&account.root))
    }

    /// Whether an answer may have growth in it.
    pub fn has_suspects(&self) -> bool {
        !self.suspects.is_empty()
    }

    pub fn resource(&self, id: AccountId) -> Option<Resource> {
        self.accounts.by_id.get(&id).map(|account| account.resource)
    }

    pub fn scanned(&mut self, id: AccountId, reach: Reach) {
        self.accounts.by_id.entry(id).and_modify(|account| account.reach = Some(reach));
    }

    /// The causes that are still growing, the fastest first, and the account of resident memory.
    pub fn answer(&self, Asking { pid, has_ended, in_detail, name }: Asking) -> (Vec<Growth>, Option<Memory>) {
        let judge = Judge { accounts: &self.accounts, has_ended };
        let strands = self.accounts.families.keys().flat_map(|&root| judge.strands(root));
        let mut causes = answer::causes(&judge, strands.collect(), name);
        let mut memory = self.residence.memory(pid, has_ended);
        if let Some(memory) = &mut memory {
            self.add_parts(&mut causes, memory, has_ended);
            let named = self.at_peak.iter().filter(|_| in_detail || !causes.is_empty());
            let holder = |held: &Held| Holder {
                bytes: held.bytes,
                count: held.count,
                allocated: name(&held.stack),
                ..Holder::default()
            };
            let holders: Vec<Holder> = named.map(holder).collect();
            memory.timeline = self.residence.timeline(self.cutouts(&causes, &holders));
            (memory.seconds, memory.peak) = (self.now, Some(Peak { holders: by_line(holders), ..self.peak.clone() }));
        }
        (causes.into_iter().map(|cause| Growth { pid: Some(pid), ..cause.growth }).collect(), memory)
    }

    fn largest(&self) -> Vec<Held> {
        let holds_memory = |root: &AccountId| self.resource(*root) != Some(Resource::ScriptPools);
        let mut families: Vec<_> =
            self.accounts.families.iter().filter(|(root, family)| family.bytes > 0 && holds_memory(root)).collect();
        families.sort_by_key(|(_, family)| Reverse(family.bytes));
        let held = families.into_iter().take(PEAK_HOLDERS).map(|(&root, family)| {
            let account = &self.accounts.by_id[&self.accounts.spokesman(root)];
            let (resource, stack) = (account.resource, account.stack.clone());
            Held { root, resource, stack, bytes: family.bytes, count: family.count }
        });
        held.collect()
    }

    fn renew_suspects(&mut self) {
        let judge = Judge { accounts: &self.accounts, has_ended: false };
        for (&root, family) in &self.accounts.families {
            let is_worth_a_look = family.rose_at > self.judged_at || self.suspects.contains_key(&root);
            if let Some(rise) = is_worth_a_look.then(|| judge.suspicion(root)).flatten() {
                // Threads and descriptors are few, and never crowded out.
                let speed = if rise.bytes_per_second > 0.0 { rise.bytes_per_second } else { f64::MAX };
                self.suspects.insert(root, (speed, self.now));
            }
        }
        self.judged_at = self.now;
        let mut suspects: Vec<_> = self.suspects.drain().filter(|it| self.now - it.1.1 < SUSPICION_LASTS).collect();
        suspects.sort_by(|(_, a), (_, b)| b.1.total_cmp(&a.1).then(b.0.total_cmp(&a.0)));
        self.suspects.extend(suspects.into_iter().take(MAX_SUSPECTS));
    }

    /// Gives threads the stacks that they keep, and makes a cause of mappings that no site is known for.
    fn add_parts(&self, causes: &mut Vec<Cause>, memory: &Memory, has_ended: bool) {
        let is_thread = |growth: &Growth| growth.what == report::Resource::Thread;
        let threads: f64 = causes.iter().filter(|it| is_thread(&it.growth)).map(|it| it.growth.count_per_second).sum();
        let size = |part: Part| memory.parts.get(part.name()).copied().unwrap_or(0);
        if let Some(stacks) = memory.growing_parts.get(Part::Stacks.name()) {
            for growth in causes.iter_mut().map(|cause| &mut cause.growth).filter(|growth| is_thread(growth)) {
                growth.bytes_per_second += stacks * growth.count_per_second / threads;
                let bytes = size(Part::Stacks).min((stacks / threads * growth.count as f64) as u64);
                growth.bytes = growth.bytes.saturating_add(bytes);
            }
        }
        let members = causes.iter().flat_map(|cause| &cause.members);
        let known = members.filter(|it| it.resource == Resource::Mapping).filter_map(|it| it.strand.rise);
        let known: f64 = known.map(|rise| rise.bytes_per_second).sum();
        let mappings = self.residence.trend(Some(Part::Mappings), has_ended);
        if let Some(trend) = mappings.filter(|trend| known < trend.per_second / 4.0) {
            let growth = Growth {
                what: report::Resource::Mapping,
                bytes: size(Part::Mappings),
                bytes_per_second: trend.per_second - known,
                seconds: trend.seconds,
                ..Growth::default()
            };
            causes.push(Cause { growth, members: Vec::new() });
        }
        causes.sort_by(|a, b| b.growth.bytes_per_second.total_cmp(&a.growth.bytes_per_second));
    }

    /// The causes, then what else was large at the peak.
    fn cutouts(&self, causes: &[Cause], holders: &[Holder]) -> Vec<Cutout> {
        let times = self.residence.times();
        let add = |bytes: &mut [Parts], scope, resource, inherited: u64| {
            let spans = self.accounts.history.spans(&(scope, Measure::Bytes));
            let born = spans.iter().find(|span| span.high > 0.0).map_or(self.now, |span| span.start);
            let part = match resource {
                Resource::Mapping => Part::Mappings,
                Resource::ScriptObjects | Resource::ScriptPools => Part::Pools,
                Resource::Heap | Resource::Thread | Resource::Descriptor => Part::HeapInUse,
            };
            for (parts, &time) in bytes.iter_mut().zip(&times) {
                let held = level_at(&spans, time) + inherited as f64 * (time / born).min(1.0);
                parts[part] = parts[part].saturating_add(held as u64);
            }
        };
        let blank = || vec![Parts::default(); times.len()];
        let mut cutouts = Vec::new();
        for Cause { growth, members } in causes.iter().take(GROWING_LAYERS) {
            let mut bytes = blank();
            members.iter().for_each(|it| add(&mut bytes, it.strand.scope, it.resource, it.strand.inherited));
            cutouts.push(Cutout { name: growth_words::site(growth), growing: true, bytes });
        }
        let members = || causes.iter().flat_map(|cause| &cause.members);
        let is_flat = |held: &Held| members().all(|it| self.accounts.by_id[&it.strand.account].root != held.root);
        let (shows, most) = (|held: &Held| held.bytes >= self.peak.resident / 50, cutouts.len() + FLAT_LAYERS);
        for (held, holder) in self.at_peak.iter().zip(holders).filter(|(held, _)| is_flat(held) && shows(held)) {
            let name = describe::calls(&holder.allocated, 2);
            let index = cutouts.iter().position(|cutout| cutout.name == name).unwrap_or_else(|| {
                cutouts.push(Cutout { name, growing: false, bytes: blank() });
                cutouts.len() - 1
            });
            add(&mut cutouts[index].bytes, Scope::Family(held.root), held.resource, 0);
        }
        cutouts.truncate(most);
        cutouts
    }
}

/// Adds up the sites that differ only below the user's line, as a vector's array and its strings do.
fn by_line(holders: Vec<Holder>) -> Vec<Holder> {
    let (mut lines, calls) = (Vec::<Holder>::new(), |holder: &Holder| describe::calls(&holder.allocated, 3));
    for holder in holders {
        match lines.iter_mut().find(|line| calls(line) == calls(&holder)) {
            Some(line) => {
                line.bytes = line.bytes.saturating_add(holder.bytes);
                line.count = line.count.saturating_add(holder.count);
            }
            None => lines.push(holder),
        }
    }
    lines.sort_by_key(|line| Reverse(line.bytes));
    lines
}
