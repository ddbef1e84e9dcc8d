//! Works out which block is to blame for a changed canary or changed poison.

use core::ops::Range;

use crate::block::{self, CANARY, POISON};
use crate::{Block, Heap, Observer, SpanKind, State};

/// How many slots one overflow is followed through.
const LONGEST_RUN: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DamageKind {
    Overflow,
    Underflow,
    WriteAfterFree,
}

pub struct Damage<'a> {
    pub kind: DamageKind,
    pub block: Block<'a>,
    /// From the first changed byte to the last.
    pub bytes: Range<usize>,
    /// What was given to `free` with the block, for a write after free.
    pub freed_by: usize,
}

/// The bytes of a slot that the program must leave alone, and those of them that it changed.
struct Evidence {
    watched: Range<usize>,
    changed: Range<usize>,
}

impl Evidence {
    fn gather(watched: Range<usize>, expected: u8) -> Option<Self> {
        // SAFETY: callers pass the canary or poison of a block, which is readable.
        let differs = |address: &usize| unsafe { (*address as *const u8).read_volatile() } != expected;
        let changed = watched.clone().find(differs)?..watched.clone().rfind(differs)? + 1;
        Some(Self { watched, changed })
    }

    fn of(block: &Block) -> Option<Self> {
        if block.tag.is_live() {
            Self::gather(block.canary(), CANARY)
        } else if block.tag.is(State::Quarantined) && !block.span.is(SpanKind::Guarded) {
            Self::gather(block.poison(), POISON)
        } else {
            None
        }
    }

    fn starts_at_first_byte(&self) -> bool {
        self.changed.start == self.watched.start
    }

    fn is_total(&self) -> bool {
        self.changed == self.watched
    }
}

fn repair(block: &Block, evidence: Evidence) {
    // SAFETY: the bytes are the block's canary or poison.
    unsafe { block::fill(evidence.changed, if block.tag.is_live() { CANARY } else { POISON }) }
}

impl Heap {
    /// Checks a block's canary or poison. Damage is reported once and repaired.
    ///
    /// # Safety
    /// The block is this heap's as it is now, and its [watched bytes](Block::watched_bytes) can be accessed.
    #[inline]
    pub unsafe fn inspect(&self, block: &Block, freed_by: impl FnOnce() -> usize, observer: &impl Observer) {
        let small_and_live = block.span.is(SpanKind::Small) && block.tag.is_live();
        // SAFETY: the slot is mapped, and at least as long as its slack.
        let whole = || unsafe { block::canary_is_whole(block.start, block.room - block.size, block.room) };
        if self.checked.get() || (small_and_live && whole()) {
            return;
        }
        if block.tag.is_live()
            && let Some(evidence) = Evidence::gather(block.front_canary(), CANARY)
        {
            observer.damaged(Damage {
                kind: DamageKind::Underflow,
                block: *block,
                bytes: evidence.changed.clone(),
                freed_by: 0,
            });
            repair(block, evidence);
        }
        if let Some(evidence) = Evidence::of(block) {
            self.blame(block, evidence, freed_by(), observer);
        }
    }

    #[cold]
    fn blame(&self, block: &Block, evidence: Evidence, freed_by: usize, observer: &impl Observer) {
        let reached_from_before =
            if block.tag.is_live() { evidence.is_total() } else { evidence.starts_at_first_byte() };
        let (block, evidence) =
            reached_from_before.then(|| self.start_of_run(block)).flatten().unwrap_or((*block, evidence));
        let slot_end = block.start + block.room;
        let from_behind = evidence.changed.end == slot_end && !evidence.starts_at_first_byte();
        let follower = self.neighbour(slot_end).filter(|next| from_behind && next.tag.is_live());
        let kind = match follower {
            Some(_) => DamageKind::Underflow,
            None if block.tag.is_live() => DamageKind::Overflow,
            None => DamageKind::WriteAfterFree,
        };
        if kind == DamageKind::Overflow && evidence.is_total() {
            self.repair_run_after(&block, &evidence);
        }
        let bytes = evidence.changed.clone();
        observer.damaged(Damage { kind, block: follower.unwrap_or(block), bytes, freed_by });
        repair(&block, evidence);
    }

    fn neighbour(&self, address: usize) -> Option<Block<'_>> {
        self.block_at(address).filter(|block| !block.span.is(SpanKind::Guarded))
    }

    /// The earliest live block from which one overflow can have run on into `block`.
    fn start_of_run(&self, block: &Block) -> Option<(Block<'_>, Evidence)> {
        let (mut later, mut origin) = (self.neighbour(block.start)?, None);
        for _ in 0..LONGEST_RUN {
            let Some(earlier) = self.neighbour(later.start - 1) else { break };
            if !earlier.tag.is(State::Free) {
                let Some(evidence) = Evidence::of(&earlier).filter(|evidence| runs_on(evidence, &later)) else { break };
                if earlier.tag.is_live() {
                    origin = Some((earlier, evidence));
                }
            }
            later = earlier;
        }
        origin
    }

    /// Repairs the slots that an overflow ran over, so that their blocks are not blamed for it later.
    fn repair_run_after(&self, origin: &Block, evidence: &Evidence) {
        let mut end = origin.start + origin.room;
        if !self.neighbour(end).is_some_and(|next| runs_on(evidence, &next)) {
            return;
        }
        for _ in 0..LONGEST_RUN {
            let Some(block) = self.neighbour(end) else { return };
            if !block.tag.is(State::Free) {
                let Some(evidence) = Evidence::of(&block).filter(Evidence::starts_at_first_byte) else { return };
                let total = evidence.is_total();
                repair(&block, evidence);
                if !total {
                    return;
                }
            }
            end = block.start + block.room;
        }
    }
}

/// Whether the damage looks like a write that went on into the next slot. A one-byte canary alone does not show that,
/// unless the next slot starts with the same byte.
fn runs_on(evidence: &Evidence, next: &Block) -> bool {
    // SAFETY: both bytes are in slots that are mapped and not guarded.
    let byte = |address: usize| unsafe { (address as *const u8).read_volatile() };
    evidence.is_total()
        && (evidence.watched.len() > 1 || !next.tag.is_live() || byte(evidence.watched.start) == byte(next.start))
}
