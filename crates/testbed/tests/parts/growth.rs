use std::sync::atomic::Ordering::Relaxed;

use heapwarden_detectors::growth::{Growth, Owner};
use heapwarden_protocol::{ACCOUNTS, Account, Message, Resource};
use heapwarden_testbed::{Bed, Undamaged};

fn started() -> (Bed, Growth) {
    let bed = Bed::default();
    let growth = Growth::new(&bed);
    bed.with_window(|window| growth.start(window));
    (bed, growth)
}

/// Surveys, and returns the accounts that this announced: each one's stack, parent and figures.
fn survey(bed: &Bed, growth: &Growth) -> Vec<(&'static [u64], Option<u32>, &'static Account)> {
    growth.renew(|_| {});
    let accounts = bed.segment.slots[0].accounts_in_use();
    let announced = |message| match message {
        Message::Account { index, parent, stack, .. } => Some((stack, parent, &accounts[index as usize])),
        _ => None,
    };
    bed.messages().into_iter().filter_map(announced).filter(|(stack, ..)| !stack.is_empty()).collect()
}

#[test]
fn a_site_holds_neither_its_quarantined_slots_nor_those_that_a_thread_has_claimed() {
    let (bed, growth) = started();
    let thread = bed.thread();
    bed.sites.own_group(bed.sites.intern(&[1]), bed.heap.class_for(100));
    let blocks = Vec::from_iter((0..1001).map(|_| bed.allocate(&thread, 1, 100)));
    // SAFETY: the blocks are live, and not used again.
    blocks[..10].iter().for_each(|block| unsafe { thread.local.free(bed.heap, block, 0, false, &Undamaged) });
    let [([1], None, account)] = survey(&bed, &growth)[..] else { panic!() };
    assert_eq!((account.count.load(Relaxed), account.bytes.load(Relaxed)), (991, 991 * 112));
    assert_eq!(bed.segment.slots[0].totals.allocations.load(Relaxed), 1001);
}

#[test]
fn a_site_without_pages_of_its_own_still_gets_its_account() {
    let (bed, growth) = started();
    let thread = bed.thread();
    (0..400).for_each(|number| _ = bed.allocate(&thread, 1 + u64::from(number % 4 == 0), 100));
    let [([1], None, account)] = survey(&bed, &growth)[..] else { panic!() };
    assert_eq!(account.count.load(Relaxed), 300);
    assert_eq!(bed.segment.slots[0].accounts_in_use()[Resource::Heap as usize].count.load(Relaxed), 100);
}

#[test]
fn a_suspect_is_deepened_and_its_variant_keeps_the_frames_of_findings() {
    let (bed, growth) = started();
    let (site, map) =
        (bed.sites.intern(&[1]), |range, site| growth.mapped(range, Owner { site, resource: Resource::Mapping }));
    map(1 << 20..2 << 20, site);
    let [(_, _, account)] = survey(&bed, &growth)[..] else { panic!() };
    assert!(!bed.sites.get(site).is_deepened());
    account.suspect.store(account.serial.load(Relaxed), Relaxed);
    assert!(survey(&bed, &growth).is_empty() && bed.sites.get(site).is_deepened());

    let variant = bed.sites.intern_variant(site, &[1, 2, 3], &[1]);
    (0..3).for_each(|_| bed.sites.sweep(|_| {}));
    assert_eq!((bed.sites.intern_variant(site, &[1, 2, 3], &[1]), bed.sites.frames(variant)), (variant, &[1][..]));
    map(4 << 20..5 << 20, variant);
    let [([1, 2, 3], Some(parent), _)] = survey(&bed, &growth)[..] else { panic!() };
    assert!(std::ptr::eq(account, &bed.segment.slots[0].accounts_in_use()[parent as usize]));
}

#[test]
fn a_late_site_takes_the_account_of_a_small_one_when_all_are_in_use() {
    let (bed, growth) = started();
    let thread = bed.thread();
    for frames in Vec::from_iter(1..ACCOUNTS as u64 + 50).chunks(100) {
        frames.iter().for_each(|&frame| _ = bed.allocate(&thread, frame, 17_000));
        survey(&bed, &growth);
    }
    (0..5).for_each(|_| _ = bed.allocate(&thread, 9999, 17_000));
    // The sites that found no room ask again in each survey, and must not crowd this one out.
    let [([9999], None, account)] = survey(&bed, &growth)[..] else { panic!() };
    assert_eq!(account.bytes.load(Relaxed), 85_000);
}
