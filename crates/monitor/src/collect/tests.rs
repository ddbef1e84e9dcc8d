//! The collector against a segment that the test writes, sensibly and otherwise.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use heapwarden_fuzz::{fuzz, word};
use heapwarden_protocol::{
    Access, Amount, Block, Detector, Error, ErrorKind, Family, Frame, Note, Pattern, Place, Resource, ScanOutcome,
    Slot, StaleGroup, Step,
};
use heapwarden_report::Report;
use heapwarden_report::text::Renderer;

use super::*;
use crate::shared::Shared;

/// No process has a pid this large.
const PID: u32 = 1 << 30;
const STACK: &[u64] = &[Frame::new(1, 0x5010).0, Frame::new(0, 0x7000).0];
const SOME: Amount = Amount { blocks: 2, bytes: 48 };
const MODULE: Message = Message::Module { id: 1, bias: 0x5000, build_id: &[1], path: b"/missing/a" };
const LEAK: Message =
    Message::Leak { allocated: STACK, direct: SOME, indirect: SOME, dependent: 0, pooled: false, estimate: None };
const SCANNED: Message = Message::ScanEnded { outcome: ScanOutcome::Complete, live: SOME };
const ERROR: Error = Error {
    kind: ErrorKind::Overflow,
    detector: Detector::GuardPage,
    thread: 1,
    address: 0x1018,
    place: Place::Heap,
    access: Some(Access { write: true, size: 1 }),
    block: Some(Block { start: 0x1000, size: 24, pooled: false }),
    fatal_signal: 0,
    at: STACK,
    allocated: STACK,
    freed: &[],
    noticed: &[],
    detail: b"",
};
const STALE: StaleGroup = StaleGroup {
    allocated: STACK,
    pattern: Pattern::Bloat,
    stale: SOME,
    freed_late: SOME,
    live: SOME,
    idle_least: 1,
    idle_most: 2,
    growth_bytes_per_second: 3,
    longest_life: Some(4),
    last_used: STACK,
    history: &[1, 2, 3],
    estimate: None,
    exact: true,
};

fn started(sequence: u64, role: Role) -> Message<'static> {
    Message::Started { pid: PID, parent: 1, pid_namespace: 0, sequence, role, command: b"a\0b\0" }
}

fn exec(sequence: u64) -> Message<'static> {
    Message::Exec { pid: PID, pid_namespace: 0, sequence, path: b"/missing/b", preload: Preload::Passed }
}

fn session() -> (Segment<'static>, Collector<'static>) {
    session_in(Shared::create().unwrap().segment)
}

fn session_in(whole: Segment<'static>) -> (Segment<'static>, Collector<'static>) {
    let segment = Segment { slots: &whole.slots[..4], ..whole };
    (segment, Collector::new(segment, Vec::new(), GuardSites::default()))
}

fn tell<'a>(segment: Segment<'a>, messages: &[Message]) -> &'a Slot {
    let slot = segment.claim(PID).unwrap();
    for message in messages {
        assert!(slot.ring.push(message.encode(&mut [0; MAX_MESSAGE_WORDS]).unwrap()));
    }
    slot
}

fn final_report(collector: &mut Collector) -> Report {
    for _ in 0..3 {
        collector.pump(Census::NoneAttached, &mut []);
    }
    let mut report = Report::default();
    collector.fill(&mut report, 0);
    report
}

#[test]
fn leaks_count_only_when_their_scan_ends() {
    for (messages, leaks) in [(&[MODULE, LEAK][..], 0), (&[MODULE, LEAK, LEAK, SCANNED], 192)] {
        let (segment, mut collector) = session();
        tell(segment, &[&[started(1, Role::Exec)], messages].concat());
        let report = final_report(&mut collector);
        assert_eq!(report.findings.iter().map(|leak| leak.bytes).sum::<u64>(), leaks);
        assert_eq!(report.fully_watched(), leaks > 0);
    }
}

#[test]
fn an_exec_is_matched_whichever_slot_is_read_first() {
    let slots = [&[started(1, Role::Fork)][..], &[exec(2)], &[started(3, Role::Exec), SCANNED]];
    for order in [[0, 1, 2], [2, 1, 0], [1, 2, 0], [2, 0, 1]] {
        let (segment, mut collector) = session();
        order.into_iter().for_each(|index| _ = tell(segment, slots[index]));
        let report = final_report(&mut collector);
        assert!(report.fully_watched() && report.processes.len() == 1, "{:#?}", report.processes);
        assert!(segment.header.owners.iter().all(|owner| owner.load(Relaxed) == 0));
    }
}

#[test]
fn an_exec_that_nothing_follows_is_not_watched_unless_it_failed() {
    for (messages, watched) in [(&[exec(2)][..], false), (&[exec(2), Message::ExecFailed], true)] {
        let (segment, mut collector) = session();
        tell(segment, &[started(1, Role::Exec)]);
        tell(segment, messages);
        let processes = final_report(&mut collector).processes;
        assert_eq!(processes.iter().map(|process| process.watched).collect::<Vec<_>>(), [watched]);
    }
}

#[test]
fn damage_that_a_snapshot_saw_first_is_counted_once() {
    let (segment, mut collector) = session();
    let error = Message::Error { counter: 0, error: ERROR };
    for sequence in [2, 3] {
        tell(segment, &[started(sequence, Role::Snapshot { of: PID, pause_micros: 1 }), MODULE, error, LEAK, SCANNED]);
    }
    tell(segment, &[started(1, Role::Exec), MODULE, error, SCANNED]).repeats[0].store(4, Relaxed);
    let findings = final_report(&mut collector).findings;
    assert_eq!(findings.iter().map(|finding| finding.count).collect::<Vec<_>>(), [5]);
    assert_eq!((findings[0].access.as_ref().unwrap().offset, findings[0].stacks.at[0].offset), (Some(24), Some(0x10)));
}

#[test]
fn a_smashed_canary_joins_the_write_that_was_caught_but_not_a_read() {
    for (write, counts) in [(true, &[2][..]), (false, &[1, 1])] {
        let (segment, mut collector) = session();
        let trace = Message::Error { counter: 0, error: Error { detector: Detector::Canary, at: &[], ..ERROR } };
        let caught = Message::Error { counter: 1, error: Error { access: Some(Access { write, size: 1 }), ..ERROR } };
        tell(segment, &[started(1, Role::Exec), MODULE, trace, caught]);
        let findings = final_report(&mut collector).findings;
        assert_eq!(findings.iter().map(|finding| finding.count).collect::<Vec<_>>(), counts);
        assert!(!findings[0].stacks.at.is_empty());
    }
}

#[test]
fn a_process_does_not_stop_for_an_error_that_a_hook_hides() {
    struct HideAll;
    impl Hook for HideAll {
        fn keep(&mut self, _: &Finding) -> bool {
            false
        }
    }
    for (mut hooks, answer) in [(vec![], 7), (vec![Box::new(HideAll) as Box<dyn Hook>], 6)] {
        let (segment, mut collector) = session();
        let slot = tell(
            segment,
            &[started(1, Role::Exec), Message::Error { counter: 0, error: ERROR }, Message::AskStop { ticket: 3 }],
        );
        collector.pump(Census::Skip, &mut hooks);
        assert_eq!(slot.answer.load(Relaxed), answer);
    }
}

#[test]
fn any_figures_in_a_ledger_are_survived() {
    let (slot, pid) = (&Shared::create().unwrap().segment.slots[0], std::process::id());
    let resources = [Resource::Heap, Resource::Mapping, Resource::Thread, Resource::ScriptPools];
    fuzz(10, |random| {
        let (mut ledger, totals) = (ledger::Ledger::default(), &slot.totals);
        let mut probe = heapwarden_resident::Probe::open(pid).unwrap();
        [&totals.accounts, &totals.blocks, &totals.mappings].iter().for_each(|count| count.store(8, Relaxed));
        for second in 0..40 {
            let (index, parent) = (random.u32(..9), Some(random.u32(..16)));
            ledger.declare(index, 0, resources[random.usize(..4)], parent, &[random.u64(..3)]);
            let (account, extent) = (&slot.ledger.accounts[index as usize], &slot.ledger.blocks[index as usize]);
            let figures = [&account.bytes, &account.count, &account.idle_bytes, &extent.start, &extent.length];
            for figure in figures.into_iter().chain([&totals.live_bytes]).chain(&totals.heap) {
                figure.fetch_add(word(random), Relaxed);
            }
            ledger.sample(slot, &mut probe, second.into(), |divide| divide());
        }
        let name = &mut |_: &[u64]| Vec::new();
        let asking = heapwarden_growth::Asking { pid, has_ended: random.bool(), in_detail: true, name };
        let memory = ledger.tracker.answer(asking).1.unwrap();
        assert_eq!(memory.parts.values().sum::<u64>(), memory.resident);
    });
}

#[test]
fn any_bytes_in_the_segment_are_survived() {
    let mismatch = ErrorKind::MismatchedFree { allocated_by: Family::Malloc, freed_by: Family::Malloc };
    let samples = [
        MODULE,
        LEAK,
        SCANNED,
        exec(5),
        Message::ExecFailed,
        Message::Exiting,
        Message::Error { counter: 3, error: ERROR },
        Message::Error {
            counter: 4,
            error: Error { kind: mismatch, block: None, place: Place::Module { address: STACK[0] }, ..ERROR },
        },
        Message::Stale { group: STALE },
        Message::Path { step: Step::Block { allocated: STACK, size: 1, offset: 2, blocks: 3 } },
        Message::Path { step: Step::Global { address: STACK[0] } },
        Message::AskGuard { ticket: 1, allocated: STACK },
        Message::Paused { thread: 1, instruction: 2, stack_pointer: 3 },
        Message::Note { note: Note::GuardBudgetSpent { blocks: 1 } },
        Message::ScanProgress { done: 1, total: 2 },
        Message::Statistic { name: b"n", value: 1 },
        Message::Account { index: 1, serial: 1, resource: Resource::Heap, parent: Some(1), stack: STACK },
        Message::Reach { index: 1, serial: 1, lost: SOME, kept: SOME },
    ];
    let (mut findings, mut losses) = (0, 0);
    let whole = Shared::create().unwrap().segment;
    fuzz(200, |random| {
        let (segment, mut collector) = session_in(whole);
        // SAFETY: the range is the header and the four slots, all of which are atomics.
        let words: &[AtomicU64] =
            unsafe { std::slice::from_raw_parts(std::ptr::from_ref(segment.header).cast(), Segment::bytes(4) / 8) };
        words.iter().for_each(|place| place.store(0, Relaxed));
        for _ in 0..50 {
            let slot = segment.claim(PID).unwrap_or(&segment.slots[random.usize(..4)]);
            let role = [Role::Exec, Role::Fork, Role::Snapshot { of: PID, pause_micros: 1 }][random.usize(..3)];
            for index in 0..random.usize(..30) {
                let message =
                    if index == 0 { started(random.u64(..9), role) } else { samples[random.usize(..samples.len())] };
                let mut record = message.encode(&mut [0; MAX_MESSAGE_WORDS]).unwrap().to_vec();
                for _ in 0..random.usize(..3) {
                    *random.choice(&mut record).unwrap() = word(random);
                }
                slot.ring.push(&record);
            }
            let (start, length) = (random.usize(..words.len()), [1, 100, words.len()][random.usize(..3)]);
            words[start..].iter().take(length * random.usize(..2)).for_each(|place| place.store(word(random), Relaxed));
            collector.pump([Census::Skip, Census::Take, Census::NoneAttached][random.usize(..3)], &mut []);
        }
        let mut report = final_report(&mut collector);
        report.finish();
        assert!(!Renderer::plain().report(&report).contains('\x1b'));
        assert_eq!(Report::from_json(report.to_json().as_bytes()).unwrap().findings.len(), report.findings.len());
        (findings, losses) = (findings + report.findings.len(), losses + report.losses.len());
    });
    assert!(
        findings > 1000 && losses >= 200,
        "sense and nonsense both got through: {findings} findings, {losses} losses"
    );
}
