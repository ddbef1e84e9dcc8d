use heapwarden_report::{Access, AccessType, Change, Detection, Finding, Frame};

use crate::{in_build, leak, overflow, report, stack, unwatched};

/// The change and bytes of what remains, and the bytes of what is fixed.
fn compare(old: &[Finding], new: &[Finding], tolerance: f64) -> (Vec<(Change, u64)>, Vec<u64>) {
    let mut later = report(new);
    let fixed = later.subtract(&report(old), tolerance);
    assert_eq!(later.known as usize + later.findings.len(), new.len());
    let remaining = later.findings.into_iter().map(|finding| (finding.change.unwrap(), finding.bytes));
    (remaining.collect(), fixed.iter().map(|finding| finding.bytes).collect())
}

#[test]
fn a_fingerprint_survives_what_a_rebuild_or_another_host_changes() {
    let original = leak("copy:3 parse:12 main:40", 10);
    assert_eq!(original.compute_fingerprint(), "c2541dcc5c9f2363", "stored fingerprints must stay valid");
    let mut elsewhere = in_build("ff", leak("copy.isra.0:9 parse:19 parse:22 main:47 _start:1", 999));
    let libc = Frame { module: Some("/lib/libc.so.6".into()), offset: Some(77), ..Frame::default() };
    elsewhere.stacks.allocated.insert(0, libc);
    assert_eq!(elsewhere.compute_fingerprint(), original.compute_fingerprint());
    for other in [leak("copy:3 print:12 main:40", 10), overflow("", "copy:3 parse:12 main:40")] {
        assert_ne!(other.compute_fingerprint(), original.compute_fingerprint());
    }
}

#[test]
fn new_grown_and_fixed_are_told_apart_across_moved_lines() {
    let old = [leak("same:1", 10), leak("grows:2", 20), leak("shrinks:3", 30), leak("goes:4", 40)];
    let new = [leak("same:11", 10), leak("grows:12", 22), leak("shrinks:13", 3), leak("comes:14", 50)];
    assert_eq!(compare(&old, &new, 0.0), (vec![(Change::Grown, 22), (Change::New, 50)], vec![40]));
    assert_eq!(compare(&old, &new, 0.15).0, [(Change::New, 50)]);
}

#[test]
fn a_second_bug_in_the_same_function_is_new() {
    // The old leak has moved, and the new one sits on its old line.
    let (remaining, fixed) = compare(&[leak("f:10", 100)], &[leak("f:10", 8), leak("f:11", 100)], 0.0);
    assert_eq!((remaining, fixed), (vec![(Change::New, 8)], vec![]));
    let old = [overflow("fill:5", "make:1")];
    assert_eq!(compare(&old, &[overflow("fill:9", "make:2")], 0.0).0, []);
    assert_eq!(compare(&old, &[overflow("fill:5", "make:1"), overflow("trim:8", "make:1")], 0.0).0, [(Change::New, 0)]);
    assert!(!compare(&old, &[overflow("fill:5", "make:1"), overflow("fill:6", "make:1")], 0.0).0.is_empty());
}

#[test]
fn within_one_build_another_line_is_another_site() {
    let (old, new) = ([in_build("aa", leak("f:10", 8))], [in_build("aa", leak("f:20", 8))]);
    assert_eq!(compare(&old, &new, 0.0), (vec![(Change::New, 8)], vec![8]));
}

#[test]
fn the_luck_of_sampling_is_no_change() {
    let afterwards = Finding { detected_by: Some(Detection::Canary), ..overflow("", "make:1") };
    let mut caught = Finding { detected_by: Some(Detection::GuardPage), count: 9, ..afterwards.clone() };
    caught.stacks.at = stack("fill:5");
    let both = [afterwards, caught.clone()];
    assert_eq!(compare(&both[..1], &both, 0.0), (vec![], vec![]));
    assert_eq!(compare(&both[1..], &both[..1], 0.0), (vec![], vec![]));
    caught.access = Some(Access { kind: Some(AccessType::Read), ..Access::default() });
    assert_eq!(compare(&both[..1], &[caught], 0.0).0, [(Change::New, 0)], "a read leaves no damage");
}

#[test]
fn a_run_that_was_not_watched_never_passes() {
    assert!(unwatched().saw_less_than(&report([])) && unwatched().saw_less_than(&unwatched()));
    assert!(!report([]).saw_less_than(&unwatched()));
}
