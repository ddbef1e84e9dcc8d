//! Folds strands into causes, and describes each that grows.

use std::cmp::Reverse;

use heapwarden_protocol::Resource;
use heapwarden_report::{self as report, Frame, Growth, Holder, Usage};

use crate::accounts::{Account, Accounts, Scope};
use crate::causes::{Site, fold};
use crate::companions::Cause;
use crate::lines;
use crate::strands::{Judge, Member, Rise, Strand};

/// The flat strands that are named, the largest first. They are part of a cause, or show a wrapper for what it is.
const MAX_FLAT: usize = 300;
/// Those that hold nothing now. A table may have moved on from one.
const MAX_EMPTIED: usize = 32;
const MAX_GROWING: usize = 200;
const MAX_SITES: usize = 5;
/// Not being touched for less than this says nothing.
const LEAST_IDLE_SECONDS: f64 = 3.0;

/// The causes that grow, the fastest first. Nothing is named unless something may grow, since that takes time.
pub fn causes(judge: &Judge, mut strands: Vec<Strand>, name: &mut dyn FnMut(&[u64]) -> Vec<Frame>) -> Vec<Cause> {
    let accounts = judge.accounts;
    let growing = strands.iter().filter(|strand| strand.rise.is_some() && !strand.is_empty()).count();
    if growing == 0 && !lines::may_grow(judge, &strands) {
        return Vec::new();
    }
    let mut emptied = Vec::from_iter(strands.extract_if(.., |strand| strand.is_empty()));
    let rose_at = |strand: &Strand| accounts.families[&accounts.by_id[&strand.account].root].rose_at;
    emptied.sort_by(|a, b| rose_at(b).total_cmp(&rose_at(a)));
    let speed = |strand: &Strand| strand.rise.map(|rise| (rise.bytes_per_second == 0.0, rise.speed() as u64));
    strands.sort_by_key(|strand| Reverse((speed(strand), strand.bytes)));
    strands.drain(growing.min(MAX_GROWING)..growing);
    strands.truncate(growing.min(MAX_GROWING) + MAX_FLAT);
    let members = strands.into_iter().chain(emptied.into_iter().take(MAX_EMPTIED)).map(|strand| {
        let Account { resource, stack, .. } = &accounts.by_id[&strand.account];
        Member { strand, resource: *resource, stack: name(stack) }
    });
    let mut members = Vec::from_iter(members);
    lines::judge_together(judge, &mut members);
    members.retain(|member| !member.strand.is_empty());
    members.sort_by_key(|member| Reverse((speed(&member.strand), member.strand.bytes)));
    let mut groups: [Vec<Member>; 3] = Default::default();
    for member in members {
        match member.resource {
            Resource::Thread => groups[0].push(member),
            Resource::Descriptor => groups[1].push(member),
            Resource::Heap | Resource::Mapping | Resource::ScriptObjects => groups[2].push(member),
            Resource::ScriptPools => {}
        }
    }
    let mut causes = Vec::<Cause>::new();
    for cause in groups.into_iter().flat_map(|members| fold_members(accounts, members)) {
        match causes.iter_mut().find(|other| cause.is_part_of(other)) {
            Some(counted) => {
                counted.growth.bytes = counted.growth.bytes.saturating_add(cause.growth.bytes);
                counted.growth.bytes_per_second += cause.growth.bytes_per_second;
                counted.members.extend(cause.members);
            }
            None => causes.push(cause),
        }
    }
    let total: f64 = causes.iter().map(|cause| cause.growth.bytes_per_second).sum();
    let has_counted = causes.iter().any(|cause| cause.growth.what.is_counted());
    causes.retain(|cause| !cause.is_by_product(total, has_counted));
    causes.sort_by(|a, b| b.growth.bytes_per_second.total_cmp(&a.growth.bytes_per_second));
    causes
}

fn fold_members(accounts: &Accounts, members: Vec<Member>) -> Vec<Cause> {
    let sites: Vec<Site> = members
        .iter()
        .map(|Member { strand, stack, resource }| Site {
            stack,
            rise: strand.rise,
            is_flat: strand.rise.is_none() && !strand.creeps,
            // A sample that is put down to a later line than its first has no native frames.
            is_recycled: *resource == Resource::ScriptObjects && stack.first().is_some_and(|frame| frame.script),
        })
        .collect();
    let folded = fold(&sites);
    let named: Vec<Vec<Frame>> =
        folded.iter().map(|cause| members[cause.named_after.0].stack[cause.named_after.1..].to_vec()).collect();
    let mut members: Vec<Option<Member>> = members.into_iter().map(Some).collect();
    let causes = folded.into_iter().zip(named).filter_map(|(cause, named)| {
        let members: Vec<Member> = cause.members.iter().filter_map(|&index| members[index].take()).collect();
        Some(Cause { growth: describe(accounts, &members, cause.shown, named)?, members })
    });
    let mut causes = Vec::from_iter(causes);
    causes.sort_by(|a, b| b.growth.bytes_per_second.total_cmp(&a.growth.bytes_per_second));
    causes
}

/// None unless it grows. Its stack is that of one of the first `shown` members.
fn describe(accounts: &Accounts, members: &[Member], shown: usize, named_after: Vec<Frame>) -> Option<Growth> {
    let rising_of = |count| members.iter().take(count).filter_map(|member| Some((member, member.strand.rise?)));
    let rising = || rising_of(usize::MAX);
    rising().find(|(_, rise)| !rise.is_faint)?;
    let (fastest, _) = rising_of(shown).max_by(|a, b| a.1.speed().total_cmp(&b.1.speed()))?;
    let sum = |of: fn(&Strand) -> u64| members.iter().fold(0u64, |sum, member| sum.saturating_add(of(&member.strand)));
    let rate = |of: fn(Rise) -> f64| rising().map(|(_, rise)| of(rise)).sum();
    // The buckets of a map whose entries have stopped coming will not double again.
    let (bytes, growing_bytes) = (sum(|strand| strand.bytes), sum(|strand| strand.rise.map_or(0, |_| strand.bytes)));
    if rising().all(|(_, rise)| rise.is_stepped) && growing_bytes < bytes - bytes / 4 {
        return None;
    }
    let mut growth = Growth {
        what: match fastest.resource {
            Resource::Heap | Resource::ScriptObjects => report::Resource::Heap,
            Resource::Mapping | Resource::ScriptPools => report::Resource::Mapping,
            Resource::Thread => report::Resource::Thread,
            Resource::Descriptor => report::Resource::Descriptor,
        },
        bytes,
        count: sum(|strand| strand.count),
        bytes_per_second: rate(|rise| rise.bytes_per_second),
        count_per_second: rate(|rise| rise.count_per_second),
        seconds: rising().map(|(_, rise)| rise.seconds).fold(0.0, f64::max),
        cause: named_after,
        sites: sites(members),
        ..Growth::default()
    };
    growth.stacks.allocated = fastest.stack.clone();
    growth.sampled = fastest.resource == Resource::ScriptObjects;
    // The stack that is shown says the rest, if it passes through the same line.
    if let Some(index) = fastest.stack.iter().position(|frame| frame.is_same_place(growth.cause.first())) {
        let is_plain = Frame::first_of_user(&fastest.stack) == Some(index);
        growth.cause = if is_plain { Vec::new() } else { fastest.stack[index..].to_vec() };
    }
    add_evidence(&mut growth, accounts, rising().map(|(member, _)| &member.strand).collect());
    Some(growth)
}

/// Those that differ only in far callers count as one.
fn sites(members: &[Member]) -> Vec<Holder> {
    let mut sites = Vec::<Holder>::new();
    let inner = |stack: &[Frame]| stack[..Frame::first_of_user(stack).map_or(0, |own| own + 1)].to_vec();
    for Member { strand, stack, .. } in members.iter().filter(|member| member.strand.bytes > 0) {
        let own = inner(stack);
        let index = sites.iter().position(|site| inner(&site.allocated) == own).unwrap_or_else(|| {
            sites.push(Holder { allocated: stack.clone(), ..Holder::default() });
            sites.len() - 1
        });
        sites[index].bytes = sites[index].bytes.saturating_add(strand.bytes);
        sites[index].count = sites[index].count.saturating_add(strand.count);
    }
    sites.sort_by_key(|site| Reverse(site.bytes));
    sites.truncate(if sites.len() > 1 { MAX_SITES } else { 0 });
    sites
}

/// Each strand votes with its bytes, by what was found of its accounts.
fn add_evidence(growth: &mut Growth, accounts: &Accounts, mut strands: Vec<&Strand>) {
    let (mut lost, mut kept, mut idle, mut touched, mut idle_seconds) = (0.0, 0.0, 0.0, 0.0, 0.0f64);
    strands.sort_by_key(|strand| Reverse(strand.bytes));
    for strand in strands {
        let root = accounts.by_id[&strand.account].root;
        let ids = match strand.scope {
            Scope::Family(_) => [root].iter().chain(&accounts.families[&root].children).copied().collect(),
            // The first of the family has the oldest blocks, but perhaps those of others too.
            Scope::Alone(id) if strand.inherited >= accounts.by_id[&root].holding.bytes / 2 => vec![id, root],
            Scope::Alone(id) => vec![id],
        };
        let own = || ids.iter().map(|id| &accounts.by_id[id]);
        let vote = |of: &dyn Fn(&Account) -> Option<(u64, u64)>, yes: &mut f64, no: &mut f64| {
            let (a, b) = own().filter_map(of).fold((0.0, 0.0), |sum, (a, b)| (sum.0 + a as f64, sum.1 + b as f64));
            let weight = strand.bytes as f64 / (a + b).max(1.0);
            (*yes, *no) = (*yes + a * weight, *no + b * weight);
        };
        vote(&|it| it.reach.as_ref().map(|reach| (reach.lost_bytes, reach.kept_bytes)), &mut lost, &mut kept);
        vote(&|it| Some((it.holding.use_test.idle_bytes, it.holding.use_test.touched_bytes)), &mut idle, &mut touched);
        let tests = own().map(|account| account.holding.use_test).filter(|test| test.idle_bytes > 0);
        idle_seconds = tests.map(|test| test.idle_seconds).fold(idle_seconds, f64::max);
        let mut paths = own().filter_map(|account| Some(&account.reach.as_ref()?.root_path));
        if let Some(path) = paths.find(|path| !path.is_empty()).filter(|_| growth.root_path.is_empty()) {
            growth.root_path = path.clone();
        }
    }
    if lost > kept {
        (growth.usage, growth.root_path) = (Usage::Lost, Vec::new());
    } else if touched > idle {
        growth.usage = Usage::InUse;
    } else if idle_seconds >= LEAST_IDLE_SECONDS {
        (growth.usage, growth.idle_seconds) = (Usage::Idle, Some(idle_seconds));
    }
}
