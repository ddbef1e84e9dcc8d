//! One bug makes many errors: an instruction runs over block after block, and others trip over the same block.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use crate::{AccessType, Detection, Finding, Frame, Kind, Report};

fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

fn places(frames: &[Frame]) -> u64 {
    hash(frames.iter().map(|frame| (&frame.module, frame.offset)).collect::<Vec<_>>())
}

impl Finding {
    /// Finer than a fingerprint, which leaves lines out, and unchanged by the folding of repeats. Never stored.
    pub fn identity(&self) -> u64 {
        let stacks = [&self.stacks.at, &self.stacks.allocated, &self.stacks.freed].map(|frames| places(frames));
        hash((&self.kind, stacks, self.pid, self.detected_by.as_ref().map(std::mem::discriminant), self.address))
    }

    /// This finding and those that are folded into it.
    pub fn with_related(&self) -> impl Iterator<Item = &Self> {
        [self].into_iter().chain(&self.related)
    }

    fn is_write(&self) -> bool {
        self.access.as_ref().is_some_and(|access| access.kind == Some(AccessType::Write))
    }

    /// Its instruction with all its callers, and its block. An overflow and a later use after free are two bugs.
    fn ties(&self) -> [Option<u64>; 2] {
        let trouble = match self.kind {
            _ if self.detected_by != Some(Detection::Translator) || self.injected.is_some() => return [None; 2],
            Kind::Overflow | Kind::Underflow => Kind::Overflow,
            Kind::UseAfterFree | Kind::WildAccess | Kind::Uninitialized => self.kind.clone(),
            _ => return [None; 2],
        };
        let instruction = hash((self.pid, trouble == Kind::Uninitialized, places(&self.stacks.at)));
        let block = self.block.as_ref().and_then(|block| block.address);
        let block = block.map(|address| hash((self.pid, &trouble, address, places(&self.stacks.allocated))));
        [(!self.stacks.at.is_empty()).then_some(instruction), block]
    }
}

/// Sorts errors into groups, in the order in which they happened.
#[derive(Default)]
pub struct Grouping {
    by_tie: HashMap<u64, usize>,
    has_write: Vec<bool>,
}

impl Grouping {
    /// The finding's group, and whether it now leads it: the first write does, or else the first of all.
    pub fn place(&mut self, finding: &Finding) -> (usize, bool) {
        let ties = finding.ties().into_iter().flatten();
        let known = ties.clone().filter_map(|tie| self.by_tie.get(&tie).copied()).min();
        let group = known.unwrap_or(self.has_write.len());
        self.has_write.extend(known.is_none().then_some(false));
        ties.for_each(|tie| _ = self.by_tie.entry(tie).or_insert(group));
        let is_first_write = finding.is_write() && !std::mem::replace(&mut self.has_write[group], true);
        (group, known.is_none() || is_first_write)
    }
}

impl Report {
    /// Folds the errors that one instruction or one block causes into one, in the place of the first.
    pub fn fold_related(&mut self) {
        let (mut grouping, mut heads) = (Grouping::default(), Vec::<Finding>::new());
        for finding in std::mem::take(&mut self.findings) {
            match grouping.place(&finding) {
                (group, _) if group == heads.len() => heads.push(finding),
                (group, true) => {
                    let mut earlier = std::mem::replace(&mut heads[group], finding);
                    let rest = std::mem::take(&mut earlier.related);
                    heads[group].related.extend([earlier].into_iter().chain(rest));
                }
                (group, false) => heads[group].related.push(finding),
            }
        }
        self.findings = heads;
    }

    /// Undoes [`Self::fold_related`], so that a filter judges each error by itself. Tells whether there was any.
    pub fn unfold_related(&mut self) -> bool {
        let related: Vec<_> =
            self.findings.iter_mut().flat_map(|finding| std::mem::take(&mut finding.related)).collect();
        let were_folded = !related.is_empty();
        if were_folded {
            self.findings.extend(related);
            self.findings.sort_by_key(Finding::rank);
        }
        were_folded
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Access, Block, Stacks};

    fn error(order: u64, kind: Kind, access: AccessType, instruction: u64, block: u64) -> Finding {
        Finding {
            order: Some(order),
            detected_by: Some(Detection::Translator),
            access: Some(Access { kind: Some(access), ..Access::default() }),
            block: Some(Block { address: Some(block), ..Block::default() }),
            stacks: Stacks { at: vec![Frame { offset: Some(instruction), ..Frame::default() }], ..Stacks::default() },
            ..Finding::new(kind)
        }
    }

    #[test]
    fn the_first_write_leads_what_shares_an_instruction_or_a_block() {
        let findings = vec![
            error(0, Kind::Overflow, AccessType::Read, 1, 100),
            error(1, Kind::Overflow, AccessType::Read, 9, 900),
            error(2, Kind::Overflow, AccessType::Write, 2, 100),
            error(3, Kind::UseAfterFree, AccessType::Write, 2, 200),
            error(4, Kind::UseAfterFree, AccessType::Read, 3, 100),
        ];
        let mut report = Report { findings: findings.clone(), ..Report::default() };
        report.fold_related();
        let orders = |head: &Finding| head.with_related().filter_map(|error| error.order).collect::<Vec<_>>();
        assert_eq!(report.findings.iter().map(orders).collect::<Vec<_>>(), [vec![2, 0, 3], vec![1], vec![4]]);
        assert!(report.unfold_related());
        assert_eq!(report.findings, findings);
    }
}
