//! Judges as one the sites of a line that show no growth one by one.
//!
//! A script's objects are sampled at many sites inside the libraries that one line calls. And a compiler may copy a
//! call, so that a table is at one site after one doubling and at another after the next.

use std::collections::BTreeMap;

use heapwarden_protocol::Resource;
use heapwarden_report::Frame;

use crate::accounts::{Measure, Scope};
use crate::causes::{Place, place};
use crate::history::level_at;
use crate::strands::{Judge, Member, Rise, Strand};

/// No shorter history has the doublings of a table.
const LEAST_TABLE_SECONDS: f64 = 14.0;
const LEAST_TABLE_BYTES: u64 = 64 << 10;

fn is_undecided(strand: &Strand) -> bool {
    strand.rise.is_none() && matches!(strand.scope, Scope::Family(_))
}

/// Whether it is worth naming the sites to find out, when none of them grows.
pub fn may_grow(judge: &Judge, strands: &[Strand]) -> bool {
    let of = |resource| strands.iter().filter(move |it| judge.accounts.by_id[&it.account].resource == resource);
    let objects = Vec::from_iter(of(Resource::ScriptObjects).filter(|it| it.creeps).map(|it| it.scope));
    let is_table = |strand: &Strand| {
        let is_old = || judge.spans(&[strand.scope], Measure::Bytes).iter().any(|it| it.end >= LEAST_TABLE_SECONDS);
        strand.creeps && strand.count <= 2 && strand.bytes >= LEAST_TABLE_BYTES && is_old()
    };
    !objects.is_empty() && judge.rise(&objects, false).is_some()
        || of(Resource::Heap).any(Strand::is_empty) && of(Resource::Heap).any(is_table)
}

pub fn judge_together(judge: &Judge, members: &mut [Member]) {
    let mut lines = BTreeMap::<(bool, Vec<Place>), Vec<usize>>::new();
    for (index, Member { strand, resource, stack }) in members.iter().enumerate() {
        let frames = match (resource, Frame::first_of_user(stack)) {
            (Resource::ScriptObjects, Some(own)) => &stack[own..=own],
            (Resource::Heap, Some(_)) => &stack[..],
            _ => continue,
        };
        // The flat ones too: a choice of those that happen to have risen would rise by its making.
        if is_undecided(strand) {
            let key = (*resource == Resource::ScriptObjects, frames.iter().map(place).collect());
            lines.entry(key).or_default().push(index);
        }
    }
    let lines = Vec::from_iter(lines.into_iter().map(|((is_sampled, _), line)| (is_sampled, line)));
    for (is_sampled, line) in lines {
        let scopes = Vec::from_iter(line.iter().map(|&index| members[index].strand.scope));
        let sure = (line.len() > 1).then(|| judge.rise(&scopes, false)).flatten();
        let faint = || judge.rise(&scopes, true).filter(|rise| !rise.is_stepped);
        let faint = || is_sampled.then(faint).flatten().map(|rise| Rise { is_faint: true, ..rise });
        let Some(rise) = sure.or_else(faint) else { continue };
        let gain = |scope: &Scope, measure| {
            let spans = judge.spans(&[*scope], measure);
            spans.last().map_or(0.0, |last| (last.mean - level_at(&spans, last.end - rise.seconds)).max(0.0))
        };
        let total = |measure| scopes.iter().map(|scope| gain(scope, measure)).sum::<f64>().max(1.0);
        let (bytes, count) = (total(Measure::Bytes), total(Measure::Count));
        for (&index, scope) in line.iter().zip(&scopes) {
            let bytes_per_second = rise.bytes_per_second * gain(scope, Measure::Bytes) / bytes;
            let count_per_second = rise.count_per_second * gain(scope, Measure::Count) / count;
            members[index].strand.rise =
                (bytes_per_second > 0.0).then_some(Rise { bytes_per_second, count_per_second, ..rise });
        }
    }
}
