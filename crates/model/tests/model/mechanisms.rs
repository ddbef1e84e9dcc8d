//! Each mechanism has the effect that it was built for, on a trace made to need it.

use heapwarden_model::{Design, Event};

use crate::traces::{BASE, calloc, free, read, run};

const SLOWDOWN: &str = "estimated_slowdown_percent";

fn measure(design: Design, sets: &str, events: &[Event], key: &str) -> f64 {
    run(design, sets, events).runs[0].get(key).unwrap()
}

/// Four passes over one block, a read in each line.
fn passes_over(size: u64) -> Vec<Event> {
    let pass = (0..size).step_by(64).map(|offset| read(BASE + offset, 8));
    [calloc(BASE, size)].into_iter().chain(pass.cycle().take(size as usize / 16)).collect()
}

/// Many passes over adjacent blocks of 24 bytes.
fn small_blocks(count: u64) -> Vec<Event> {
    let addresses = (0..count).map(|index| BASE + 48 * index);
    let reads = addresses.clone().cycle().take(40_000).map(|address| read(address, 8));
    addresses.map(|address| calloc(address, 24)).chain(reads).collect()
}

#[test]
fn each_level_filters_the_working_set_that_fits_it() {
    for (size, key) in [(8 << 10, "l1"), (256 << 10, "l2"), (1536 << 10, "vfc")] {
        let share = measure(Design::HeapMon, "mode=precise", &passes_over(size), &format!("{key}_filtered_percent"));
        assert!((70.0..=75.0).contains(&share), "{key}: {share}");
    }
    assert_eq!(measure(Design::HeapMon, "vfc-size=0", &passes_over(1536 << 10), "filtered_percent"), 0.0);
}

#[test]
fn a_saturated_helper_sets_the_pace() {
    let mut events = vec![calloc(BASE, 8)];
    events.resize(10_001, read(BASE, 8));
    // 30 cycles a check against 1.5 for three instructions; the one cold miss adds 206.
    let expected = 100.0 * (300_000.0 / 15_206.0 - 1.0);
    assert!((measure(Design::HeapMon, "filter=off", &events, SLOWDOWN) - expected).abs() < 2.0);
    assert_eq!(measure(Design::HeapMon, "filter=off", &events, "queue_peak"), 64.0);
    assert!(measure(Design::HeapMon, "", &events, SLOWDOWN) < 2.0);
}

#[test]
fn switching_a_mechanism_off_costs_time() {
    let events = small_blocks(1000);
    let heapmon = ["filter=off", "tuned-helper=off", "mode=precise", "request-queue=1"].map(|it| (Design::HeapMon, it));
    let pesticide = ["range-cache=0", "merging=off"].map(|it| (Design::Pesticide, it));
    for (design, sets) in heapmon.into_iter().chain(pesticide) {
        assert!(measure(design, sets, &events, SLOWDOWN) > measure(design, "", &events, SLOWDOWN), "{sets}");
    }
}

#[test]
fn merging_brings_small_blocks_within_the_range_caches_reach() {
    let misses = |sets, count| measure(Design::Pesticide, sets, &small_blocks(count), "range_cache_miss_percent");
    assert!(misses("merging=off", 256) < 5.0);
    assert_eq!(misses("merging=off", 257), 100.0);
    assert!(misses("", 2000) < 10.0);
}

#[test]
fn a_free_flushes_the_range_cache() {
    let round = [read(BASE, 8), calloc(BASE + 4096, 8), free(BASE + 4096)];
    let events: Vec<_> = [calloc(BASE, 8)].into_iter().chain(round.repeat(50)).collect();
    assert_eq!(measure(Design::Pesticide, "", &events, "range_cache_misses"), 50.0);
    assert_eq!(measure(Design::Pesticide, "flush-on-free=off", &events, "range_cache_misses"), 1.0);
}

#[test]
fn only_the_better_locks_let_threads_help() {
    let events = small_blocks(4);
    let slowdown = |sets| measure(Design::Pesticide, &format!("range-cache=0 {sets}"), &events, SLOWDOWN);
    let order = ["lock=basic threads=7", "lock=basic threads=1", "lock=rw threads=7", "threads=3", "threads=7"];
    let slowdowns = order.map(slowdown);
    assert!(slowdowns.is_sorted_by(|a, b| a > b), "{slowdowns:?}");
}
