//! Cuts each family of accounts into strands that grow and strands that do not.

use heapwarden_protocol::Resource;
use heapwarden_report::Frame;

use crate::accounts::{AccountId, Accounts, Measure, Scope};
use crate::floor::Floor;
use crate::history::{Span, sum};
use crate::judge::{Threshold, Trend, before_teardown, doubling, trend};

const KIB: f64 = 1024.0;
/// Threads, descriptors or mappings.
const LEAST_COUNT: f64 = 4.0;
/// A child that is only suspected of growing is passed over unless it has this share of its siblings' growth.
const LEAST_SHARE: f64 = 0.1;

#[derive(Clone, Copy)]
pub struct Rise {
    pub bytes_per_second: f64,
    pub count_per_second: f64,
    pub seconds: f64,
    /// It is flat now, and has doubled at ever longer intervals.
    pub is_stepped: bool,
    /// It is too little to be reported, unless as part of a cause that is.
    pub is_faint: bool,
}

impl Rise {
    /// What is compared: bytes, or their number for things that have none.
    pub fn speed(&self) -> f64 {
        if self.bytes_per_second > 0.0 { self.bytes_per_second } else { self.count_per_second }
    }
}

pub struct Strand {
    /// Whose stack it is shown with.
    pub account: AccountId,
    pub scope: Scope,
    pub bytes: u64,
    pub count: u64,
    /// The part of `bytes` that the first of its family holds for it.
    pub inherited: u64,
    pub rise: Option<Rise>,
    /// It has gained of late, although too little or too unevenly to be said to grow.
    pub creeps: bool,
}

impl Strand {
    pub fn is_empty(&self) -> bool {
        self.bytes == 0 && self.count == 0
    }
}

/// A strand whose stack has been named.
pub struct Member {
    pub strand: Strand,
    pub resource: Resource,
    pub stack: Vec<Frame>,
}

pub struct Judge<'a> {
    pub accounts: &'a Accounts,
    pub has_ended: bool,
}

impl Judge<'_> {
    pub fn strands(&self, root: AccountId) -> Vec<Strand> {
        let children = &self.accounts.families[&root].children;
        let whole = self.strand(Scope::Family(root), self.accounts.spokesman(root), false);
        let mut strands: Vec<Strand> =
            children.iter().map(|&id| self.strand(Scope::Alone(id), id, whole.rise.is_some())).collect();
        let total: f64 = strands.iter().filter_map(|strand| strand.rise).map(|rise| rise.speed()).sum();
        for strand in &mut strands {
            strand.rise = strand.rise.filter(|rise| match whole.rise {
                Some(_) => rise.speed() >= LEAST_SHARE * total || self.rise(&[strand.scope], false).is_some(),
                None => !rise.is_stepped && !self.takes_over(strand.account, rise),
            });
        }
        if strands.iter().all(|strand| strand.rise.is_none()) {
            return vec![whole];
        }
        let mut first = Strand { rise: None, ..self.strand(Scope::Alone(root), root, false) };
        whole.rise.into_iter().for_each(|rise| share_out(rise, &mut first, &mut strands));
        strands.push(first);
        strands
    }

    /// By a lower standard than for being reported.
    pub fn suspicion(&self, root: AccountId) -> Option<Rise> {
        let children = &self.accounts.families[&root].children;
        let of_child = || children.iter().find_map(|&id| self.rise(&[Scope::Alone(id)], false));
        self.rise(&[Scope::Family(root)], true).or_else(of_child)
    }

    fn strand(&self, scope: Scope, account: AccountId, lenient: bool) -> Strand {
        let latest = |measure| self.spans(&[scope], measure).last().map_or(0, |span| span.high as u64);
        let (bytes, count) = (latest(Measure::Bytes), latest(Measure::Count));
        let spans = self.spans(&[scope], Measure::Bytes);
        let creeps = Floor::of(&spans).is_some_and(|floor| {
            let (now, level) = (floor.last().seconds, floor.last().level);
            floor.at(spans[0].start.midpoint(now)) < 0.8 * level
                && floor.swings.iter().all(|it| it.height < level / 2.0)
        });
        Strand { account, scope, bytes, count, inherited: 0, rise: self.rise(&[scope], lenient), creeps }
    }

    /// Of their sum.
    pub fn spans(&self, scopes: &[Scope], measure: Measure) -> Vec<Span> {
        let each = scopes.iter().map(|&scope| self.accounts.history.spans(&(scope, measure)));
        let mut spans = each.reduce(sum).unwrap_or_default();
        if let [Scope::Alone(_)] = scopes {
            // Its family's time before it is no part of its own history.
            spans.drain(..spans.iter().take_while(|span| span.high == 0.0).count().saturating_sub(1));
        }
        if self.has_ended { before_teardown(spans) } else { spans }
    }

    /// Of their sum. They are all of one resource.
    pub fn rise(&self, scopes: &[Scope], lenient: bool) -> Option<Rise> {
        let (Scope::Family(id) | Scope::Alone(id)) = *scopes.first()?;
        let least = |rise| if lenient { Threshold::of(rise).lowered() } else { Threshold::of(rise) };
        let of_count = || trend(&self.spans(scopes, Measure::Count), least(LEAST_COUNT));
        let counted = |Trend { per_second, seconds }| Rise {
            bytes_per_second: 0.0,
            count_per_second: per_second,
            seconds,
            is_stepped: false,
            is_faint: false,
        };
        let of_bytes = |rise| {
            let spans = self.spans(scopes, Measure::Bytes);
            let steady = trend(&spans, least(rise));
            let Trend { per_second, seconds } = steady.or_else(|| doubling(&spans, least(rise)))?;
            let count_per_second = of_count().map_or(0.0, |count| count.per_second);
            let is_stepped = steady.is_none();
            Some(Rise { bytes_per_second: per_second, count_per_second, seconds, is_stepped, is_faint: false })
        };
        match self.accounts.by_id[&id].resource {
            // A site is counted here until it holds enough for an account of its own.
            Resource::Heap if self.accounts.by_id[&id].stack.is_empty() => of_bytes(64.0 * KIB),
            Resource::Heap => of_bytes(16.0 * KIB),
            // An estimate moves by a whole sample at a time.
            Resource::ScriptObjects => of_bytes(256.0 * KIB),
            Resource::Mapping => of_bytes(64.0 * KIB).or_else(|| of_count().map(counted)),
            Resource::Thread | Resource::Descriptor => of_count().map(counted),
            Resource::ScriptPools => None,
        }
    }

    /// Whether a child only gains what the rest of its family loses, as when a cache replaces its old entries.
    fn takes_over(&self, child: AccountId, rise: &Rise) -> bool {
        let root = self.accounts.by_id[&child].root;
        let measure = if rise.bytes_per_second > 0.0 { Measure::Bytes } else { Measure::Count };
        let others = [&root].into_iter().chain(&self.accounts.families[&root].children).filter(|&&id| id != child);
        let others = Vec::from_iter(others.map(|&id| self.accounts.history.spans(&(Scope::Alone(id), measure))));
        // Quarters of the rise are counted back from now. The first of a family has no history of its own before a child.
        let born = self.spans(&[Scope::Alone(child)], measure).get(2).map_or(0.0, |span| span.start);
        let lowest = |spans: &[Span], quarter: f64| {
            let from = born.max(spans.last().map_or(0.0, |span| span.end) - quarter * rise.seconds / 4.0);
            let within = spans.iter().filter(|span| span.end >= from && span.start <= from + rise.seconds / 4.0);
            within.map(|span| span.low).reduce(f64::min).unwrap_or(0.0)
        };
        let losses = |quarter| others.iter().map(move |spans| lowest(spans, quarter) - lowest(spans, 1.0));
        let gain = rise.speed() * rise.seconds;
        // The others may have run out of old entries a while ago.
        losses(2.0).map(|loss| loss.max(0.0)).sum::<f64>() >= gain / 8.0 || losses(4.0).sum::<f64>() >= gain / 5.0
    }
}

/// The children that grow stand for all of their family's growth, that before the deep stacks included.
fn share_out(whole: Rise, first: &mut Strand, children: &mut [Strand]) {
    let growing = || children.iter().filter_map(|strand| Some((strand, strand.rise?)));
    let total: f64 = growing().map(|(_, rise)| rise.speed()).sum();
    let held: f64 =
        growing().map(|(it, _)| if whole.bytes_per_second > 0.0 { it.bytes } else { it.count } as f64).sum();
    let first_holds = if whole.bytes_per_second > 0.0 { first.bytes } else { first.count };
    // The rest of the first account may be a table from start-up that shares its short stack.
    let grown = ((whole.speed() * whole.seconds - held) / first_holds.max(1) as f64).max(0.0);
    let grown = if grown > 0.4 { 1.0 } else { grown };
    let (bytes, count) = (first.bytes as f64 * grown, first.count as f64 * grown);
    for strand in children {
        let Some(rise) = strand.rise else { continue };
        let share = rise.speed() / total;
        let (bytes_per_second, count_per_second) = (whole.bytes_per_second * share, whole.count_per_second * share);
        strand.rise = Some(Rise { bytes_per_second, count_per_second, ..whole });
        let (bytes, count) = (first.bytes.min((bytes * share) as u64), first.count.min((count * share) as u64));
        (strand.bytes, strand.count) = (strand.bytes.saturating_add(bytes), strand.count.saturating_add(count));
        (first.bytes, first.count, strand.inherited) = (first.bytes - bytes, first.count - count, bytes);
    }
}
