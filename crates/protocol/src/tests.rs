//! The ring and the parsers, on sense and on nonsense.

use std::collections::VecDeque;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use heapwarden_fuzz::{fuzz, mutate, word};

use crate::{
    Corrupt, MAX_FRAMES, MAX_MESSAGE_WORDS, MAX_SLOTS, Message, Options, RING_WORDS as WORDS, Ring, SessionId,
};

fn ring() -> Ring {
    let start = u32::MAX - 100;
    Ring { written: start.into(), read: start.into(), words: [const { AtomicU64::new(0) }; WORDS as usize] }
}

#[test]
fn records_come_out_whole_and_in_order_across_the_wrap() {
    let (ring, mut buffer) = (ring(), [0; MAX_MESSAGE_WORDS]);
    for _ in 0..3 {
        let pushed = (0..).take_while(|&number| ring.push(&[number; 37])).count() as u64;
        assert_eq!(pushed, u64::from(WORDS) / 38);
        for number in 0..pushed {
            assert_eq!(ring.pop(&mut buffer), Ok(Some(&[number; 37][..])));
        }
        assert_eq!(ring.pop(&mut buffer), Ok(None));
    }
}

#[test]
fn a_damaged_length_is_skipped_and_the_ring_works_again() {
    let (ring, mut buffer) = (ring(), [0; MAX_MESSAGE_WORDS]);
    assert!(ring.push(&[1, 2]));
    ring.word(ring.read.load(Relaxed)).store(3, Relaxed);
    assert_eq!(ring.pop(&mut buffer), Err(Corrupt));
    assert!(ring.push(&[7]));
    assert_eq!(ring.pop(&mut buffer), Ok(Some(&[7][..])));
}

#[test]
fn a_ring_that_was_written_over_runs_dry_and_then_is_a_queue_again() {
    fuzz(300, |random| {
        let (ring, mut buffer) = (ring(), [0; MAX_MESSAGE_WORDS]);
        ring.words.iter().for_each(|place| place.store(word(random), Relaxed));
        ring.read.store(word(random) as u32, Relaxed);
        ring.written.store(ring.read.load(Relaxed).wrapping_add(word(random) as u32), Relaxed);
        ring.push(&[1, 2, 3]);
        assert!((0..=WORDS).any(|_| ring.pop(&mut buffer) == Ok(None)));
        let mut expected = VecDeque::new();
        for _ in 0..100 {
            let record = vec![random.u64(..); random.usize(..MAX_MESSAGE_WORDS + 10)];
            if random.u8(..3) == 0 {
                assert_eq!(ring.pop(&mut buffer), Ok(expected.pop_front().as_deref()));
            } else if ring.push(&record) {
                expected.push_back(record);
            }
        }
    });
}

#[test]
fn whatever_decodes_as_a_message_survives_encoding() {
    let mut decoded = 0;
    fuzz(100_000, |random| {
        let mut next = |index| match (index, random.u8(..8)) {
            (0, _) => random.u64(..32),
            (_, 0) => word(random),
            _ => random.u64(..3),
        };
        let words: Vec<u64> = (0..40).map(&mut next).collect();
        for message in (0..words.len()).filter_map(|length| Message::decode(&words[..length])) {
            assert_eq!(Message::decode(message.encode(&mut [0; 40]).unwrap()), Some(message));
            decoded += 1;
        }
    });
    assert!(decoded > 10_000, "only {decoded} records were messages");
}

#[test]
fn any_text_in_the_environment_gives_settings_within_their_limits() {
    let options = Options { seed: Some(1), ..Options::DEFAULT }.to_string();
    fuzz(10_000, |random| {
        let mut text =
            |sample: &str| String::from_utf8_lossy(&mutate(random, sample.as_bytes(), &["=", ",", ":"])).into_owned();
        let parsed = Options::parse(&text(&options));
        assert!((1..=MAX_FRAMES).contains(&parsed.frames) && parsed.guard_rate > 0);
        assert_eq!(Options::parse(&parsed.to_string()), parsed);
        assert!(SessionId::parse(&text("32769:1024:123456789")).is_none_or(|id| (1..=MAX_SLOTS).contains(&id.slots)));
    });
}
