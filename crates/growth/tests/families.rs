//! A process's accounts on a simulated clock, with the deeper stacks that suspicion brings.

use heapwarden_growth::{AccountId, Asking, Holding, Reach, Tracker, UseTest};
use heapwarden_protocol::Resource::{self, Descriptor, Heap};
use heapwarden_report::{Frame, Growth, Memory, Part, Parts, Usage};

const KIB: f64 = 1024.0;
/// A stack is a list of lines, each in a function of its own.
const WRAPPER: u64 = 1;

/// One line's blocks, allocated through [`WRAPPER`]: how many bytes it has allocated and freed by each time.
struct Caller {
    line: u64,
    allocated: fn(f64) -> f64,
    freed: fn(f64) -> f64,
}

const TABLE: Caller = Caller { line: 10, allocated: |_| 20_000.0 * KIB, freed: |_| 0.0 };
const CACHE: Caller = Caller { line: 20, allocated: |t| 500.0 * KIB * t, freed: |t| 500.0 * KIB * (t - 10.0).max(0.0) };
const LEAK: Caller = Caller { line: 30, allocated: |t| 100.0 * KIB * t, freed: |_| 0.0 };

fn declare(tracker: &mut Tracker, resource: Resource, parent: Option<AccountId>, stack: &[u64]) -> AccountId {
    tracker.declare(resource, parent, stack, std::iter::empty())
}

fn holding(bytes: f64) -> Holding {
    Holding { bytes: bytes as u64, count: (bytes / 100.0) as u64, use_test: UseTest::default() }
}

fn run(tracker: &mut Tracker, seconds: u32, mut holdings: impl FnMut(&mut Tracker, f64) -> Vec<(AccountId, Holding)>) {
    for now in (1..=2 * seconds).map(|half| f64::from(half) / 2.0) {
        let (holdings, mut parts) = (holdings(tracker, now), Parts::default());
        parts[Part::HeapInUse] = holdings.iter().map(|(_, holding)| holding.bytes).sum();
        parts[Part::Files] = 1 << 20;
        tracker.record(now, &holdings, parts.total(), Some(parts));
    }
}

fn answer(tracker: &Tracker, has_ended: bool) -> (Vec<Growth>, Memory) {
    let frame = |&line: &u64| Frame {
        function: Some(format!("f{line}")),
        file: Some("a.c".into()),
        line: Some(line as u32),
        ..Frame::default()
    };
    let name = &mut |stack: &[u64]| stack.iter().map(frame).collect();
    let (growth, memory) = tracker.answer(Asking { pid: 1, has_ended, in_detail: true, name });
    (growth, memory.unwrap())
}

/// The callers share one account until that is suspected. The oldest blocks are freed first.
fn behind_a_wrapper(callers: &[Caller], seconds: u32) -> (Vec<Growth>, Memory) {
    let (mut tracker, mut suspected_at) = (Tracker::default(), None);
    let shallow = declare(&mut tracker, Heap, None, &[WRAPPER]);
    run(&mut tracker, seconds, |tracker, now| {
        suspected_at = suspected_at.or(tracker.is_suspect(shallow).then_some(now));
        let mut holdings = Vec::new();
        for Caller { line, allocated, freed } in callers {
            let old = (allocated(suspected_at.unwrap_or(now)) - freed(now)).max(0.0);
            holdings.push((shallow, holding(old)));
            let new = Some(allocated(now) - freed(now) - old).filter(|&new| new > 0.0);
            holdings.extend(new.map(|new| (declare(tracker, Heap, Some(shallow), &[WRAPPER, *line]), holding(new))));
        }
        holdings
    });
    assert!(suspected_at.is_some_and(|seconds| seconds <= 10.0), "suspected at {suspected_at:?}");
    answer(&tracker, false)
}

#[track_caller]
fn assert_only(growth: &[Growth], line: u32, kib_per_second: f64, kib: f64) {
    let [cause] = growth else { panic!("{growth:#?}") };
    let is_near = |found: f64, kib: f64| (0.75..1.25).contains(&(found / KIB / kib));
    let is_right = is_near(cause.bytes_per_second, kib_per_second) && is_near(cause.bytes as f64, kib);
    assert!(is_right && cause.culprit().unwrap().line == Some(line), "{cause:#?}");
}

#[test]
fn a_parent_and_its_only_child_are_one_unbroken_cause() {
    let (growth, _) = behind_a_wrapper(&[LEAK], 15);
    assert_only(&growth, 1, 100.0, 1500.0);
    assert_eq!(growth[0].stacks.allocated.len(), 2);
}

#[test]
fn a_wrapper_is_split_by_what_its_callers_do() {
    let (growth, memory) = behind_a_wrapper(&[TABLE, CACHE, LEAK], 60);
    assert_only(&growth, 30, 100.0, 6000.0);
    let layers = memory.timeline.unwrap().layers;
    assert_eq!((layers[0].name.as_str(), layers[0].growing), ("f30 (a.c:30)", true));
    assert_eq!(layers.iter().map(|layer| layer.bytes.last().unwrap()).sum::<u64>(), memory.resident);
}

#[test]
fn a_cache_that_slowly_replaces_its_first_entries_does_not_grow() {
    let slow = Caller {
        line: 20,
        allocated: |t| 500.0 * KIB * t.min(10.0) + 10.0 * KIB * (t - 10.0).max(0.0),
        freed: |t| 10.0 * KIB * (t - 10.0).max(0.0),
    };
    let callers = [TABLE, slow];
    [40, 60, 300].into_iter().for_each(|seconds| assert_eq!(behind_a_wrapper(&callers, seconds).0, []));
}

#[test]
fn what_was_freed_at_the_very_end_still_grew_and_held_the_peak() {
    let mut tracker = Tracker::default();
    let id = declare(&mut tracker, Heap, None, &[7]);
    run(&mut tracker, 13, |_, now| vec![(id, holding(if now <= 12.0 { 900.0 * KIB * now } else { 0.0 }))]);
    assert_eq!(answer(&tracker, false).0, []);
    let (growth, memory) = answer(&tracker, true);
    assert_only(&growth, 7, 900.0, 10_800.0);
    let peak = memory.peak.unwrap();
    assert_eq!((peak.seconds, peak.holders[0].bytes), (12.0, 10_800 << 10));
}

#[test]
fn a_table_that_doubles_grows_unless_its_entries_have_stopped() {
    for (entries_stop, rows) in [(None, 1), (Some(35.0), 0)] {
        let mut tracker = Tracker::default();
        let [table, entries] = [Resource::Mapping, Heap].map(|resource| declare(&mut tracker, resource, None, &[7]));
        run(&mut tracker, 60, |_, now| {
            let of_entries = entries_stop.map(|stop| (entries, holding(200.0 * KIB * now.min(stop))));
            [(table, holding(64.0 * KIB * now.log2().floor().exp2()))].into_iter().chain(of_entries).collect()
        });
        assert_eq!(answer(&tracker, false).0.len(), rows);
    }
}

#[test]
fn a_streams_buffer_is_part_of_its_descriptor() {
    let mut tracker = Tracker::default();
    let [descriptors, buffers] = [Descriptor, Heap].map(|resource| declare(&mut tracker, resource, None, &[7]));
    run(&mut tracker, 30, |_, now| {
        vec![(descriptors, Holding { count: now as u64, ..Holding::default() }), (buffers, holding(4.0 * KIB * now))]
    });
    let (growth, _) = answer(&tracker, false);
    assert_only(&growth, 7, 4.0, 120.0);
    assert_eq!((growth[0].what.name(), growth[0].count), ("descriptor", 30));
}

#[test]
fn the_evidence_is_that_of_most_of_the_bytes() {
    let test = |idle_bytes, touched_bytes| UseTest { idle_bytes, idle_seconds: 9.0, touched_bytes };
    for (use_test, lost_bytes, usage) in [
        (UseTest::default(), 0, Usage::Unknown),
        (test(9, 1), 1, Usage::Idle),
        (test(1, 9), 1, Usage::InUse),
        (test(9, 1), 9, Usage::Lost),
    ] {
        let mut tracker = Tracker::default();
        let id = declare(&mut tracker, Heap, None, &[7]);
        run(&mut tracker, 20, |_, now| vec![(id, Holding { use_test, ..holding(50.0 * KIB * now) })]);
        tracker.scanned(id, Reach { lost_bytes, kept_bytes: 5, root_path: Vec::new() });
        assert_eq!(answer(&tracker, false).0[0].usage, usage);
    }
}
