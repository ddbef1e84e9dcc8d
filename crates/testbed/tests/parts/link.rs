use std::sync::atomic::Ordering::Relaxed;

use heapwarden_link::Holders;
use heapwarden_protocol::{Gap, Message, Role};
use heapwarden_testbed::{Bed, messages_in};

#[test]
fn a_module_is_announced_once_before_its_first_frame_and_again_by_a_copy() {
    let bed = Bed::default();
    let stack = [bed.modules.frame_at(heapwarden_host::libc_address()).0];
    let is_libc = |path: &[u8]| path.ends_with(b"/libc.so.6");
    (0..2).for_each(|_| bed.link.send_with_stacks(&[&stack], &Message::Exiting));
    let said = messages_in(&bed.segment.slots[0]);
    assert!(matches!(said[..], [Message::Module { path, .. }, Message::Exiting, Message::Exiting] if is_libc(path)));
    bed.link.reopen(Role::Fork);
    bed.link.introduce(&stack);
    let said = messages_in(&bed.segment.slots[1]);
    assert!(
        matches!(said[..], [Message::Started { role: Role::Fork, .. }, Message::Module { path, .. }] if is_libc(path))
    );
}

#[test]
fn a_gap_is_said_once() {
    let bed = Bed::default();
    let gaps = [Gap::GuardsRanOut, Gap::TooManySites, Gap::GuardsRanOut];
    assert_eq!(gaps.map(|gap| bed.link.note_gap(gap)), [true, true, false]);
    assert_eq!(bed.gaps(), gaps[..2]);
}

#[test]
fn what_a_stalled_monitor_misses_is_counted() {
    let (bed, sent) = (Bed::default(), 3000);
    (0..sent).for_each(|value| bed.link.queue(&[], &Message::Statistic { name: b"", value }));
    let (arrived, lost) = (bed.messages().len() as u64, u64::from(bed.segment.slots[0].lost.load(Relaxed)));
    assert!(lost > 0 && arrived + lost == sent, "{arrived} + {lost}");
    bed.link.send(&Message::Exiting);
    assert_eq!(bed.messages(), [Message::Exiting]);
}

#[test]
fn a_full_list_of_holders_makes_room_for_a_larger_one() {
    let bed = Bed::default();
    let holders = Holders::new(bed.sites, bed.link);
    (1..=200).for_each(|frame| holders.change(bed.sites.intern(&[frame]), (frame as isize) << 20));
    let listed = bed.segment.slots[0].holders_in_use().iter();
    let mut listed: Vec<_> = listed.map(|it| (it.frames[0].load(Relaxed), it.bytes.load(Relaxed) >> 20)).collect();
    listed.sort();
    assert_eq!(listed, Vec::from_iter((201 - listed.len() as u64..=200).map(|frame| (frame, frame))));
    assert_eq!(listed.len(), heapwarden_protocol::HOLDERS);
}
