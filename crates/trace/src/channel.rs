//! A ring with many writers and one reader. All zero is a valid, empty state.
//!
//! A writer takes a ticket, waits until it is below the limit, and fills the ticket's cell, the stamp last. It does so
//! before the access itself, so the order of the tickets respects all of the program's synchronisation.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicU32, AtomicU64};

use crate::Record;

/// Processes that can be modelled at one time.
pub const CHANNELS: usize = 64;
pub const CAPACITY: u64 = 1 << 15;
/// As a count of consumed records, leaves room for any ticket.
const ABANDONED: u64 = 1 << 62;

#[repr(C, align(4096))]
pub struct Trace {
    /// Tells the segment from a later one with the same id. Zero once nobody reads any more.
    pub token: AtomicU64,
    /// A futex that writers raise and wake when they have to wait.
    pub doorbell: AtomicU32,
    /// Processes that found no free channel.
    pub turned_away: AtomicU32,
    /// Each channel's [`Owner`], or zero. The reader gives them back.
    owners: [AtomicU32; CHANNELS],
    /// For each channel in use, its image's sequence number in the session's protocol, plus one.
    images: [AtomicU64; CHANNELS],
    pub channels: [Channel; CHANNELS],
}

#[derive(Clone, Copy)]
pub enum Owner {
    /// Starts with an empty heap.
    NewImage = 1,
    /// Claimed by its parent, whose [`Kind::Fork`](crate::Kind::Fork) tells the reader when to start on it.
    ForkedChild,
}

impl Trace {
    pub fn claim(&self, owner: Owner) -> Option<usize> {
        let free = self.owners.iter().position(|it| it.compare_exchange(0, owner as u32, SeqCst, Relaxed).is_ok());
        if free.is_none() {
            self.turned_away.fetch_add(1, Relaxed);
        }
        free
    }

    pub fn channels_in_use(&self) -> usize {
        self.owners.iter().filter(|owner| owner.load(SeqCst) != 0).count()
    }

    pub fn is_taken_by_new_image(&self, index: usize) -> bool {
        self.owners[index].load(SeqCst) == Owner::NewImage as u32
    }

    pub fn name_image(&self, index: usize, sequence: u64) {
        self.images[index].store(sequence.wrapping_add(1), SeqCst);
    }

    pub fn channel_of(&self, sequence: u64) -> Option<usize> {
        self.images.iter().position(|image| image.load(SeqCst) == sequence.wrapping_add(1))
    }

    /// Offers a channel again, once its writers are gone.
    pub fn release(&self, index: usize) {
        let channel = &self.channels[index];
        let used = channel.tickets.swap(0, Relaxed).min(CAPACITY) as usize;
        channel.cells[..used].iter().for_each(|cell| cell.stamp.store(0, Relaxed));
        channel.consumed.store(0, Relaxed);
        channel.threaded.store(0, Relaxed);
        self.images[index].store(0, Relaxed);
        self.owners[index].store(0, SeqCst);
    }
}

#[repr(C, align(32))]
pub struct Cell {
    pub operands: [AtomicU64; 3],
    pub tag: AtomicU32,
    /// The low half of the ticket, plus one.
    pub stamp: AtomicU32,
}

#[repr(C, align(4096))]
pub struct Channel {
    /// The next ticket.
    pub tickets: AtomicU64,
    /// Until this is set, tickets are taken without a bus lock.
    pub threaded: AtomicU64,
    /// Keeps what the writers change and what the reader changes in different cache lines.
    gap: [AtomicU64; 14],
    /// Tickets below this have been read. Its low half is a futex.
    pub consumed: AtomicU64,
    /// Set by a writer before it sleeps on `consumed`.
    pub sleeping: AtomicU32,
    second_gap: [AtomicU64; 14],
    pub cells: [Cell; CAPACITY as usize],
}

impl Channel {
    pub fn take_ticket(&self) -> u64 {
        self.tickets.fetch_add(1, Relaxed)
    }

    pub fn has_room_for(&self, ticket: u64) -> bool {
        (ticket.wrapping_sub(self.consumed.load(Acquire)) as i64) < CAPACITY as i64
    }

    /// From now on writers never wait, and what they write is lost. Either side may decide so.
    pub fn abandon(&self) {
        self.consumed.store(ABANDONED, SeqCst);
    }

    pub fn is_abandoned(&self) -> bool {
        self.consumed.load(SeqCst) == ABANDONED
    }

    pub fn fill(&self, ticket: u64, record: Record) {
        let cell = self.cell(ticket);
        cell.operands.iter().zip(record.operands).for_each(|(word, operand)| word.store(operand, Relaxed));
        cell.tag.store(record.tag, Relaxed);
        cell.stamp.store(stamp(ticket), Release);
    }

    #[inline]
    fn cell(&self, ticket: u64) -> &Cell {
        &self.cells[(ticket % CAPACITY) as usize]
    }
}

#[inline]
fn stamp(ticket: u64) -> u32 {
    (ticket as u32).wrapping_add(1)
}

pub struct Reader<'a> {
    channel: &'a Channel,
    next: u64,
}

impl<'a> Reader<'a> {
    pub fn new(channel: &'a Channel) -> Self {
        Self { channel, next: 0 }
    }

    /// The next record, if it has been written.
    #[inline]
    pub fn read(&mut self) -> Option<Record> {
        let cell = self.channel.cell(self.next);
        (cell.stamp.load(Acquire) == stamp(self.next)).then(|| {
            self.next += 1;
            Record { operands: [0, 1, 2].map(|index| cell.operands[index].load(Relaxed)), tag: cell.tag.load(Relaxed) }
        })
    }

    /// Tickets taken and not yet read.
    pub fn backlog(&self) -> u64 {
        self.channel.tickets.load(Relaxed).saturating_sub(self.next)
    }

    /// Passes over a ticket whose writer will never fill it.
    pub fn skip(&mut self) {
        self.next += 1;
    }

    /// Gives the cells that were read back to the writers. Returns whether any of them needs waking.
    pub fn make_room(&self) -> bool {
        _ = self.channel.consumed.fetch_max(self.next, SeqCst);
        self.channel.sleeping.swap(0, SeqCst) != 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn empty() -> Box<Channel> {
        let cell = |_| Cell { operands: Default::default(), tag: 0.into(), stamp: 0.into() };
        Box::new(Channel {
            tickets: 0.into(),
            threaded: 0.into(),
            gap: Default::default(),
            consumed: 0.into(),
            sleeping: 0.into(),
            second_gap: Default::default(),
            cells: core::array::from_fn(cell),
        })
    }

    #[test]
    fn records_of_several_writers_arrive_whole_and_in_order_over_many_laps() {
        const EACH: u64 = 3 * CAPACITY;
        let channel = std::thread::Builder::new().stack_size(16 << 20).spawn(empty).unwrap().join().unwrap();
        let channel = &*channel;
        std::thread::scope(|scope| {
            for writer in 0..3 {
                scope.spawn(move || {
                    for number in 0..EACH {
                        let ticket = channel.take_ticket();
                        while !channel.has_room_for(ticket) {
                            std::thread::yield_now();
                        }
                        channel.fill(ticket, Record { operands: [number, !number, writer.into()], tag: writer });
                    }
                });
            }
            let (mut reader, mut expected, mut wrong) = (Reader::new(channel), [0; 3], 0);
            while expected != [EACH; 3] {
                while let Some(Record { operands, tag }) = reader.read() {
                    let number = &mut expected[tag as usize];
                    wrong += u32::from(operands != [*number, !*number, tag.into()]);
                    *number += 1;
                }
                reader.make_room();
                std::thread::yield_now();
            }
            assert_eq!((wrong, reader.backlog(), reader.read()), (0, 0, None));
        });
    }
}
