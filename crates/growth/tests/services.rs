//! Whole services on a simulated clock, with the stacks and the sampling that real ones have.

use heapwarden_growth::{Asking, Holding, Tracker};
use heapwarden_protocol::Resource::{self, Descriptor, Heap, ScriptObjects};
use heapwarden_report::{Frame, Growth};

const KIB: f64 = 1024.0;
const LOOP: &str = "lib.run:1 lib.once:2 lib.forever:3 py.main:12";

/// A stack such as `so.open main:3`, and its bytes and count at each time. A stack that starts with `+` is a deeper one
/// under the site before it.
struct Site(Resource, String, Box<dyn Fn(f64) -> (f64, f64)>);

fn site(resource: Resource, stack: &str, holding: impl Fn(f64) -> (f64, f64) + 'static) -> Site {
    Site(resource, stack.into(), Box::new(holding))
}

fn steady(resource: Resource, stack: &str, per_second: f64, size: f64) -> Site {
    site(resource, stack, move |t| ((per_second * t).floor() * size, per_second * t))
}

fn frame(word: &str) -> Frame {
    let (name, line) = word.split_once(':').map_or((word, None), |(name, line)| (name, line.parse().ok()));
    let (kind, function) = name.split_once('.').unwrap_or(("c", name));
    let (file, module) = match kind {
        "py" => (Some("a.py"), None),
        "lib" => (Some("/usr/lib/python3.11/a.py"), None),
        "so" => (None, Some("/usr/lib/libsqlite3.so.0")),
        "libc" => (None, Some("/usr/lib/libc.so.6")),
        "vm" => (None, Some("/usr/bin/python3")),
        _ => (Some("a.c"), Some("/srv/a")),
    };
    let (function, file, module) = (Some(function.into()), file.map(Into::into), module.map(Into::into));
    Frame { function, script: module.is_none(), file, module, line, ..Frame::default() }
}

/// The answer at each second from `from` to `to`.
fn answers(sites: &[Site], from: u32, to: u32, has_ended: bool) -> Vec<(u32, Vec<Growth>)> {
    let (mut tracker, mut ids, mut answers) = (Tracker::default(), vec![None; sites.len()], Vec::new());
    for half in 1..=2 * to {
        let (now, mut holdings) = (f64::from(half) / 2.0, Vec::new());
        for (index, Site(resource, stack, holding)) in sites.iter().enumerate() {
            let (bytes, count) = holding(now);
            if ids[index].is_none() && count >= 1.0 {
                let parent = stack.starts_with('+').then(|| ids[index - 1]).flatten();
                ids[index] = Some(tracker.declare(*resource, parent, &[index as u64], std::iter::empty()));
            }
            let holding = Holding { bytes: bytes as u64, count: count as u64, ..Holding::default() };
            holdings.extend(ids[index].map(|id| (id, holding)));
        }
        tracker.record(now, &holdings, 1, None);
        let name = &mut |stack: &[u64]| {
            sites[stack[0] as usize].1.trim_start_matches('+').split_whitespace().map(frame).collect()
        };
        if half % 2 == 0 && half / 2 >= from {
            answers.push((half / 2, tracker.answer(Asking { pid: 1, has_ended, in_detail: false, name }).0));
        }
    }
    answers
}

fn line(growth: &Growth) -> u32 {
    let line = growth.culprit().unwrap().line;
    assert!(growth.stacks.allocated.iter().any(|frame| frame.line == line), "{growth:#?}");
    line.unwrap_or(0)
}

fn lines_after_a_minute(sites: &[Site]) -> Vec<u32> {
    answers(sites, 60, 60, false)[0].1.iter().map(line).collect()
}

/// Each pair is a time and the KiB held from then on.
fn table(steps: &'static [(f64, f64)]) -> Site {
    site(Heap, "insert:3", |t| {
        let kib = steps.iter().rfind(|step| step.0 <= t).map_or(0.0, |step| step.1);
        (kib * KIB, kib.min(1.0))
    })
}

#[track_caller]
fn assert_grows_between(sites: &[Site], from: u32, to: u32) {
    for (second, growth) in answers(sites, from, 2 * to, false) {
        assert!(second > to || growth.len() == 1, "missed at {second} s");
        assert!(second < 2 * to || growth.is_empty(), "still grows at {second} s");
    }
}

#[test]
fn a_table_grows_although_a_doubling_is_seen_late_or_with_the_old_table() {
    let unasked = &[(2.0, 34.0), (3.6, 68.0), (7.2, 136.0), (14.4, 272.0), (28.8, 1632.0), (57.6, 2176.0)];
    assert_grows_between(&[table(unasked)], 30, 115);
    let asked =
        &[(3.6, 68.0), (7.2, 136.0), (11.0, 272.0), (21.0, 544.0), (28.8, 1632.0), (31.0, 1088.0), (57.6, 2176.0)];
    assert_grows_between(&[table(asked)], 58, 110);
}

#[test]
fn a_table_grows_although_it_moves_between_two_copies_of_a_call() {
    let even = table(&[(3.6, 136.0), (7.2, 0.0), (14.4, 544.0), (28.8, 0.0), (57.6, 2176.0)]);
    let odd = table(&[(1.8, 68.0), (3.6, 0.0), (7.2, 272.0), (14.4, 0.0), (28.8, 1088.0), (57.6, 0.0)]);
    assert_grows_between(&[even, odd], 30, 110);
}

#[test]
fn the_nodes_of_a_cache_that_has_filled_do_not_grow_under_their_deeper_stack() {
    // Every 5 s, the entries that are over 20 s old expire. Those from 26 s on have the deeper stack.
    let oldest = |t: f64| ((t / 5.0).floor() * 5.0 - 20.0).max(0.0);
    let holding = |seconds: f64| (2.0 * KIB * seconds.max(0.0), 4.0 * seconds.max(0.0));
    let sites = [
        site(Heap, "add:3", move |t| holding(t.min(26.0) - oldest(t))),
        site(Heap, "+add:3 main:9", move |t| holding(t - oldest(t).max(26.0))),
    ];
    for has_ended in [false, true] {
        for (second, growth) in answers(&sites, 40, 120, has_ended) {
            assert!(growth.is_empty(), "at {second} s, ended: {has_ended}");
        }
    }
}

#[test]
fn leaked_tasks_go_to_the_line_that_starts_them_and_not_to_the_loop() {
    let under_loop = |stack, per_second, size| steady(ScriptObjects, &format!("{stack} {LOOP}"), per_second, size);
    let sites = [
        under_loop("vm.new lib.wait:200 py.wait:5", 150.0, 600.0),
        under_loop("vm.new lib.create_task:436 py.accept:10", 150.0, 200.0),
        under_loop("vm.new py.audit:20", 20.0, 1000.0),
        under_loop("vm.new", 150.0, 80.0),
    ];
    assert_eq!(lines_after_a_minute(&sites), [10, 20]);
}

#[test]
fn what_a_descriptor_gets_on_first_use_is_part_of_it_and_another_leak_beside_it_is_not() {
    let opened = |stack| steady(Descriptor, stack, 5.0, 0.0);
    let buffers = steady(Heap, "libc._IO_file_doallocate libc.fgets serve:52", 5.0, 4096.0);
    assert_eq!(
        lines_after_a_minute(&[opened("serve:51"), steady(Heap, "libc.fopen serve:51", 5.0, 480.0), buffers]),
        [51]
    );
    assert_eq!(
        lines_after_a_minute(&[opened("serve:51"), steady(Heap, "libc.strdup serve:52", 5.0, 4096.0)]),
        [52, 51]
    );
    let connections = [
        opened("so.open serve:48"),
        steady(Heap, "so.malloc so.exec serve:49", 5.0, 80.0 * KIB),
        steady(Heap, "so.malloc so.insert", 45.0, 48.0),
    ];
    assert_eq!(lines_after_a_minute(&connections), [48]);
}

#[test]
fn the_sampled_sites_of_one_line_add_up() {
    let sites =
        Vec::from_iter((100..108).map(|at| steady(ScriptObjects, &format!("vm.new lib.f:{at} py.h:11"), 20.0, 48.0)));
    let [(_, growth)] = &answers(&sites, 60, 60, false)[..] else { panic!() };
    assert_eq!((growth.len(), line(&growth[0])), (1, 11));
    assert!((0.9..1.1).contains(&(growth[0].bytes_per_second / (8.0 * 20.0 * 48.0))), "{growth:#?}");
    assert!(lines_after_a_minute(&sites[..3]).is_empty());
}

#[test]
fn recycled_objects_go_to_the_function_that_grows_with_them() {
    let dicts = || steady(ScriptObjects, "py.serve:6", 100.0, 96.0);
    let (strings, counters) = ("vm.new py.handle:29 py.serve:5", "vm.new py.serve:4");
    let sites = [dicts(), steady(ScriptObjects, strings, 50.0, 64.0), steady(ScriptObjects, counters, 50.0, 32.0)];
    assert_eq!(lines_after_a_minute(&sites), [29]);
    assert_eq!(lines_after_a_minute(&[dicts(), steady(ScriptObjects, strings, 10.0, 500.0)]), [6, 29]);
}
