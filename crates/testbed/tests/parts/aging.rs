use heapwarden_detectors::aging::{Aging, Aliases};
use heapwarden_heap::Block;
use heapwarden_protocol::{Message, Options};
use heapwarden_sys::time::cpu_micros;
use heapwarden_testbed::{Bed, leak};

#[test]
fn only_the_site_that_nobody_touches_goes_stale() {
    let bed = Bed::new(Options { stale_after_millis: 20, ..Options::DEFAULT });
    let (aging, thread) = (Aging::new(&bed, leak(Aliases::new(bed.heap))), bed.thread());
    bed.with_window(|window| aging.start(window));
    let [_idle, busy] = [1, 2].map(|frame| {
        bed.sites.own_group(bed.sites.intern(&[frame]), bed.heap.class_for(1000));
        Vec::from_iter((0..500).map(|_| bed.allocate(&thread, frame, 1000)))
    });
    // SAFETY: the blocks are live.
    let touch = |block: &Block| unsafe { (block.start as *mut u8).write_volatile(1) };
    let patience = cpu_micros() + 30_000_000;
    while !aging.has_stale_groups() && cpu_micros() < patience {
        busy.iter().for_each(touch);
        aging.poll();
    }
    aging.send_stale_groups(|block| block.tag.is_live(), |_| {});
    let stale = |message| if let Message::Stale { group } = message { Some(group) } else { None };
    let groups = Vec::from_iter(bed.messages().into_iter().filter_map(stale));
    let [group] = groups[..] else { panic!("{groups:?}") };
    assert!(group.allocated == [1] && group.live.blocks == 500 && group.idle_least >= 20, "{group:?}");
}
