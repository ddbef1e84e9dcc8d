//! The ring's own source, on loom's atomics: every interleaving, and every stale value that the orderings allow.

#[path = "../src/ring.rs"]
#[expect(dead_code, reason = "only the monitor resets a ring")]
mod ring;

use loom::sync::{Arc, atomic};
use ring::{MAX_MESSAGE_WORDS, Ring};

/// Room for one record of two words, so that the second overwrites the first.
const RING_WORDS: u32 = 4;

#[test]
fn a_reader_sees_whole_records_in_order_while_the_writer_reuses_their_room() {
    let body = || {
        let start = || atomic::AtomicU32::new(u32::MAX - 1);
        let words = std::array::from_fn(|_| atomic::AtomicU64::new(0));
        let ring = Arc::new(Ring { written: start(), read: start(), words });
        let writer = Arc::clone(&ring);
        let writer = loom::thread::spawn(move || Vec::from_iter((1..=3).filter(|&number| writer.push(&[number; 2]))));
        let mut buffer = Box::new([0; MAX_MESSAGE_WORDS]);
        let mut pop = || ring.pop(&mut buffer).unwrap().map(<[u64]>::to_vec);
        let mut read: Vec<_> = (0..2).filter_map(|_| pop()).collect();
        let pushed = writer.join().unwrap();
        read.extend(std::iter::from_fn(pop));
        assert_eq!(read, Vec::from_iter(pushed.into_iter().map(|number| vec![number; 2])));
    };
    loom::model(body);
}
