//! Seeded random traces, judged by the models and by the plainest possible checkers.

use std::collections::{BTreeSet, HashMap};

use heapwarden_model::{AccessKind, Block, BugKind, Design, Event, Outcome, Window};

use crate::traces::{BASE, Random, access, random_trace, run, run_window};

const LENGTH: u64 = 2500;

/// The positions of the events objected to, and whether for being uninitialised.
fn objections(outcome: &Outcome) -> BTreeSet<(u64, bool)> {
    assert_eq!(outcome.dropped, 0);
    let position = |bug: &heapwarden_model::Bug| bug.access.map_or_else(|| bug.call.unwrap().into(), |it| it.pc);
    outcome.bugs.iter().map(|bug| (position(bug), bug.kind == BugKind::Uninitialized)).collect()
}

/// One map entry for each allocated unit of `unit` bytes, saying whether it is initialised.
fn plain_checker(events: &[Event], unit: u64) -> BTreeSet<(u64, bool)> {
    let units = |address: u64, size: u64| address / unit..(address + size).div_ceil(unit);
    let mut state: HashMap<u64, bool> = HashMap::new();
    let mut blocks: HashMap<u64, u64> = HashMap::new();
    let mut found = BTreeSet::new();
    for event in events {
        let (freed, made, zeroed) = match *event {
            Event::Allocate { block, zeroed } => (None, Some(block), zeroed),
            Event::Resize(block) => (Some(block.address), Some(block), false),
            Event::Move { from, to } => {
                for (from, to) in units(from, blocks[&from]).zip(units(to, blocks[&to])) {
                    state.insert(to, state[&from]);
                }
                continue;
            }
            Event::Free { address, site } if !blocks.contains_key(&address) => {
                found.insert((site.into(), false));
                continue;
            }
            Event::Free { address, .. } => (Some(address), None, false),
            Event::Access(access) => {
                let touched = units(access.address, access.size);
                if touched.clone().any(|unit| !state.contains_key(&unit)) {
                    found.insert((access.pc, false));
                } else if access.kind == AccessKind::Read && touched.clone().any(|unit| !state[&unit]) {
                    found.insert((access.pc, true));
                }
                for unit in touched.filter(|_| access.kind == AccessKind::Write) {
                    state.entry(unit).and_modify(|initialized| *initialized = true);
                }
                continue;
            }
            _ => continue,
        };
        let mut carried = Vec::new();
        if let Some(address) = freed {
            carried.extend(units(address, blocks.remove(&address).unwrap()).map(|unit| state.remove(&unit).unwrap()));
        }
        if let Some(Block { address, size, .. }) = made {
            blocks.insert(address, size);
            state.extend(units(address, size).zip(carried.into_iter().chain(std::iter::repeat(zeroed))));
        }
    }
    found
}

fn random_settings(seed: u64, choices: &[(&str, &[&str])]) -> String {
    let mut random = Random(!seed);
    choices.iter().map(|(key, values)| format!("{key}={} ", random.pick(values))).collect()
}

#[test]
fn no_filter_of_heapmon_hides_or_invents_a_bug() {
    let mostly_on: &[&str] = &["on", "on", "on", "off"];
    let choices: &[(&str, &[&str])] = &[
        ("l1-size", &["512", "16K"]),
        ("l2-size", &["2K", "8K", "1M"]),
        ("line-size", &["32", "64", "256"]),
        ("vfc-size", &["0", "64", "32K"]),
        ("l1-filter", mostly_on),
        ("l2-filter", mostly_on),
        ("cancel", mostly_on),
        ("line-requests", mostly_on),
        ("tuned-helper", mostly_on),
        ("mode", &["logging", "logging", "precise"]),
        ("request-queue", &["1", "64", "4000"]),
    ];
    let mut removed = [0.0; 4];
    for seed in 0..150 {
        let (trace, settings) = (random_trace(seed, LENGTH), random_settings(seed, choices));
        let filtered = run(Design::HeapMon, &settings, &trace);
        assert_eq!(filtered.bugs, run(Design::HeapMon, "filter=off", &trace).bugs, "seed {seed}: {settings}");
        assert_eq!(objections(&filtered), plain_checker(&trace, 4), "seed {seed}: {settings}");
        let keys = ["l1_filtered_percent", "l2_filtered_percent", "vfc_filtered_percent", "withdrawn_percent"];
        removed.iter_mut().zip(keys).for_each(|(sum, key)| *sum += filtered.runs[0].get(key).unwrap());
    }
    assert!(removed.iter().all(|&sum| sum > 100.0), "a filter was hardly exercised: {removed:?}");
}

#[test]
fn pesticide_is_exact_to_the_byte_whatever_it_caches_or_merges() {
    let choices: &[(&str, &[&str])] = &[
        ("range-cache", &["1", "8", "256"]),
        ("merging", &["on", "on", "off"]),
        ("flush-on-free", &["on", "off"]),
        ("drain", &["on", "off"]),
        ("lock", &["basic", "rw", "biased"]),
        ("threads", &["1", "3", "7"]),
        ("hash-block", &["64", "512", "4096"]),
        ("buckets", &["1", "7", "1024"]),
    ];
    let mut removed = 0.0;
    for seed in 0..150 {
        let (trace, settings) = (random_trace(seed, LENGTH), random_settings(seed, choices));
        let filtered = run(Design::Pesticide, &settings, &trace);
        let unfiltered = run(Design::Pesticide, "range-cache=0 merging=off", &trace);
        assert_eq!(filtered.bugs, unfiltered.bugs, "seed {seed}: {settings}");
        let mut expected = plain_checker(&trace, 1);
        expected.retain(|(_, uninitialized)| !uninitialized);
        assert!(expected.len() > 100);
        assert_eq!(objections(&filtered), expected, "seed {seed}: {settings}");
        removed += filtered.runs[0].get("filtered_percent").unwrap();
    }
    assert!(removed > 1000.0, "the range cache was hardly exercised: {removed}");
}

#[test]
fn events_that_make_no_sense_are_survived() {
    for seed in 0..40 {
        let mut random = Random(seed);
        let mut events = Vec::new();
        for _ in 0..500 {
            let (near, small) = (BASE + random.below(3000), random.below(700));
            let address = random.pick(&[near, near, near & !15, BASE, 0, u64::MAX, u64::MAX - 3]);
            let size = random.pick(&[small, small, 16, 0, u64::MAX]);
            let block = Block { address, size, stride: random.pick(&[0, 16, small, size]), site: 0 };
            let load = access(AccessKind::Read, address, small);
            events.push(random.pick(&[
                Event::Allocate { block, zeroed: true },
                Event::Resize(block),
                Event::Move { from: BASE, to: address },
                Event::Free { address, site: 0 },
                Event::Access(load),
                Event::Return(load),
            ]));
        }
        let outcome = run_window(&Design::ALL, "", Window::default(), &events);
        assert!(outcome.runs.iter().flat_map(|run| &run.statistics).all(|it| it.value.is_finite() && it.value >= 0.0));
    }
}
