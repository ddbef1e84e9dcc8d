use super::*;
use crate::strands::Rise;

fn rise(rate: f64) -> Rise {
    Rise { bytes_per_second: rate, count_per_second: rate, seconds: 60.0, is_stepped: false, is_faint: false }
}

/// Each site is a stack such as `xmalloc:3 parse:12`, and its rate. Returns the causes that grow, with their names.
fn causes(sites: &[(&str, Option<f64>)]) -> Vec<(String, Vec<usize>)> {
    let frame = |word: &str| {
        let (function, line) = word.rsplit_once(':').unwrap();
        let file = if function.starts_with("std::") { "/usr/include/c++/12/map" } else { "a.cpp" };
        Frame { function: Some(function.into()), file: Some(file.into()), line: line.parse().ok(), ..Frame::default() }
    };
    let stacks: Vec<Vec<Frame>> =
        sites.iter().map(|(stack, _)| stack.split_whitespace().map(frame).collect()).collect();
    let sites: Vec<Site> = stacks
        .iter()
        .zip(sites)
        .map(|(stack, &(_, rate))| Site { stack, rise: rate.map(rise), is_flat: rate.is_none(), is_recycled: false })
        .collect();
    let named = |Cause { mut members, named_after: (site, frame), .. }| {
        members.sort();
        (stacks[site].get(frame).map(Frame::name).unwrap_or_default(), members)
    };
    let grows = |cause: &Cause| cause.members.iter().any(|&site| sites[site].rise.is_some());
    fold(&sites).into_iter().filter(grows).map(named).collect()
}

#[test]
fn nodes_values_and_buckets_are_one_cause_and_a_wrappers_other_callers_are_not() {
    let sites = [
        ("std::node:1 remember:8 main:2", Some(50.0)),
        ("xmalloc:3 remember:8 main:2", Some(100.0)),
        ("std::rehash:1 remember:8 main:2", None),
        ("xmalloc:3 load:5 main:1", None),
        ("xmalloc:3 audit:6 main:3", Some(50.0)),
    ];
    assert_eq!(causes(&sites), [("remember".into(), vec![0, 1, 2]), ("audit".into(), vec![4])]);
}

#[test]
fn a_callee_joins_the_line_that_calls_it_and_another_line_only_when_they_grow_in_step() {
    for (stack, rate, rows) in [("copy:1 add:8", 7.0, 1), ("copy:1 add:9", 50.0, 1), ("copy:1 add:9", 7.0, 2)] {
        assert_eq!(causes(&[(stack, Some(rate)), ("add:8", Some(50.0))]).len(), rows, "{stack} at {rate}");
    }
}

#[test]
fn a_chain_of_wrappers_is_one_wrapper() {
    let sites = [("refill:1 take:2 add:8 main:1", Some(5.0)), ("refill:1 take:2 load:5 main:2", None)];
    assert_eq!(causes(&sites), [("add".into(), vec![0])]);
}

#[test]
fn a_line_that_grows_for_every_caller_is_one_cause() {
    let sites = [("add:8 get:1", Some(5.0)), ("add:8 put:2", Some(50.0)), ("std::rehash:1 add:8 put:2", None)];
    assert_eq!(causes(&sites), [("add".into(), vec![0, 1, 2])]);
}

#[test]
fn a_site_without_a_stack_is_a_cause_of_its_own() {
    assert_eq!(causes(&[("", Some(1.0)), ("add:8", Some(1.0))]), [("".into(), vec![0]), ("add".into(), vec![1])]);
}
