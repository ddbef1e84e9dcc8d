use heapwarden_arch::Registers;
use heapwarden_detectors::pools::Pools;
use heapwarden_protocol::{ErrorKind, Message};
use heapwarden_testbed::Bed;

#[test]
fn only_a_live_block_of_the_same_pool_may_be_freed() {
    let bed = Bed::default();
    let (pools, site) = (Pools::new(&bed), |frame| bed.sites.intern(&[frame]));
    let free = |pool, start, frame| pools.freed(pool, start, site(frame), Registers { pc: 0, sp: 0, bp_stored_at: 0 });
    // Enough to make the table grow.
    (1..=3000).for_each(|index| pools.allocated(1, index * 64, 48, site(1)));
    assert_eq!([free(1, 64, 2), free(1, 64, 3), free(1, 130, 4), free(2, 192, 5)], [true, false, false, false]);
    let described = bed.messages().into_iter().map(|message| match message {
        Message::Error { error, .. } => (error.kind, error.block.unwrap().start, error.at[0], error.freed.to_vec()),
        other => panic!("{other:?}"),
    });
    let (double, invalid) = (ErrorKind::DoubleFree, ErrorKind::InvalidFree);
    assert_eq!(
        Vec::from_iter(described),
        [(double, 64, 3, vec![2]), (invalid, 128, 4, vec![]), (invalid, 192, 5, vec![])]
    );
    assert_eq!(pools.live_blocks(|_| {}).unwrap().iter().filter(|block| block.may_leak).count(), 2997);
    pools.cleared(1, site(6));
    assert!(pools.live_blocks(|_| {}).unwrap().is_empty());
}
