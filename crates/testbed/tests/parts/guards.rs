use heapwarden_detectors::guards::{Guarding, Wanted};
use heapwarden_heap::{Damage, DamageKind, State, Tag};
use heapwarden_protocol::{Features, Gap, GuardMode, Message, Note, Options};
use heapwarden_sys::memory::is_readable;
use heapwarden_testbed::{Bed, Undamaged};
use heapwarden_threads::Held;

struct Guarded {
    bed: Bed,
    guarding: Guarding,
    thread: Held,
}

impl Guarded {
    fn new(options: Options) -> Self {
        let bed = Bed::new(Options { seed: Some(1), disabled: Features::WATCHPOINTS, ..options });
        let (guarding, thread) = (Guarding::new(&bed), bed.thread());
        bed.with_window(|window| guarding.start(window));
        guarding.reseed(&thread);
        Self { bed, guarding, thread }
    }

    /// What the allocator's slow path does for a block of 32 bytes.
    fn allocate(&self, frame: u64) -> Option<usize> {
        let tag = Tag::new(self.bed.sites.intern(&[frame]), State::Malloc);
        self.thread.countdown.update(|left| left - 1);
        self.guarding.consider(&self.thread, &Wanted { size: 32, alignment: 16, tag }, false, &Undamaged)
    }

    fn guarded_among(&self, blocks: usize, frame: u64) -> usize {
        (0..blocks).filter_map(|_| self.allocate(frame)).count()
    }
}

#[test]
fn a_guarded_block_ends_at_its_guard_and_is_closed_when_freed() {
    let all = Guarded::new(Options { guard: GuardMode::All, ..Options::DEFAULT });
    let start = all.allocate(1).unwrap();
    assert_eq!([start, start + 31, start + 32].map(is_readable), [true, true, false]);
    // SAFETY: the block is live and guarded, and is not used again.
    unsafe { all.guarding.free(&all.bed.heap.block_at(start).unwrap(), 0, &Undamaged) };
    assert!(!is_readable(start));
}

#[test]
fn samples_come_at_their_rate_until_the_budget_is_spent_which_is_a_gap() {
    let sampled = Guarded::new(Options { guard_rate: 100, guard_budget: 1 << 20, ..Options::DEFAULT });
    assert!((70..130).contains(&sampled.guarded_among(10_000, 1)) && sampled.bed.gaps().is_empty());
    assert!(sampled.guarded_among(100_000, 1) < 200 && sampled.bed.gaps() == [Gap::GuardsRanOut]);
}

#[test]
fn guarding_every_block_says_when_it_stops() {
    let all = Guarded::new(Options { guard: GuardMode::All, guard_budget: 1 << 20, ..Options::DEFAULT });
    let blocks = all.guarded_among(300, 1) as u64;
    assert!(all.bed.messages().contains(&Message::Note { note: Note::GuardBudgetSpent { blocks } }), "{blocks}");
}

#[test]
fn a_damaged_site_is_guarded_twice_as_long_each_time_until_the_writer_is_named() {
    let off = Guarded::new(Options { guard: GuardMode::Off, ..Options::DEFAULT });
    let block = off.bed.allocate(&off.thread, 1, 24);
    let guarded_after_damage = || {
        let bytes = block.range().end..block.range().end + 1;
        off.guarding.escalate(&Damage { kind: DamageKind::Overflow, block, bytes, freed_by: 0 });
        (off.guarded_among(10, 2), off.guarded_among(200, 1))
    };
    assert_eq!([guarded_after_damage(), guarded_after_damage()], [(0, 64), (0, 128)]);
    off.guarding.culprit_named(block.tag.site());
    assert_eq!(guarded_after_damage(), (0, 0));
}
