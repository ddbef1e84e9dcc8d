//! Keeps the ledger of what each site holds. The monitor, which has a wall clock and outlives the process, judges what
//! grows; for its suspects we take deeper stacks, have the blocks tested for use, and say what keeps them.

mod books;
mod descriptors;
mod ranges;
mod recycling;
pub mod samples;
mod spikes;
mod survey;

pub use descriptors::Descriptors;
pub use ranges::Owner;
pub use recycling::Recycling;

use core::ops::Range;

use heapwarden_heap::{Block, Heap, SpanKind, State};
use heapwarden_link::Link;
use heapwarden_protocol::{Amount, Message, Resource};
use heapwarden_stacks::Sites;
use heapwarden_sys::area::{Scratch, Window};
use heapwarden_sys::cell::U32;
use heapwarden_sys::lock::{Hold, Lock};
use heapwarden_sys::time;
use heapwarden_threads::Threads;

use crate::{Layers, UseTest};
use books::Books;
use ranges::Ranges;

/// Deep walks between two surveys. A site that uses them all up is costly, and earns a rest of some surveys.
const DEEP_WALKS: u32 = 1000;
const REST: u8 = 3;

pub struct Growth {
    heap: &'static Heap,
    sites: &'static Sites,
    link: &'static Link,
    threads: &'static Threads,
    books: Lock<Books>,
    mappings: Lock<Ranges>,
    /// One byte at each thread's descriptor.
    thread_stacks: Lock<Ranges>,
    pub descriptors: Descriptors,
    deep_walks_left: U32,
    /// The site that owns the pages of the [`samples`].
    samples_home: U32,
}

impl Growth {
    pub const fn new(layers: &Layers) -> Self {
        Self {
            heap: layers.heap,
            sites: layers.sites,
            link: layers.link,
            threads: layers.threads,
            books: Lock::new(Books::new(layers)),
            mappings: Lock::new(Ranges::new()),
            thread_stacks: Lock::new(Ranges::new()),
            descriptors: Descriptors::new(),
            deep_walks_left: U32::new(DEEP_WALKS),
            samples_home: U32::new(0),
        }
    }

    pub fn start(&self, window: &mut Window) {
        self.books.lock().place(window);
        self.mappings.lock().place(window);
        self.thread_stacks.lock().place(window);
        self.descriptors.place(window);
    }

    /// In order.
    pub fn locks(&self) -> [&dyn Hold; 3] {
        [&self.books, &self.mappings, &self.thread_stacks]
    }

    pub fn mapped(&self, range: Range<usize>, owner: Owner) {
        // The program has mapped over a block, which is counted already.
        if !self.heap.extent().contains(&range.start) {
            self.mappings.lock().insert(range, owner);
        }
    }

    /// Call it before the kernel, which may hand the addresses to another thread at once.
    pub fn unmapping(&self, range: Range<usize>) -> Option<Owner> {
        self.mappings.lock().remove(range)
    }

    pub fn started_thread(&self, descriptor: usize, site: u32) {
        self.thread_stacks
            .lock()
            .insert(descriptor..descriptor.saturating_add(1), Owner { site, resource: Resource::Thread });
    }

    /// The pages for samples of one class.
    pub fn samples_group(&self, class: usize) -> Option<u16> {
        if self.samples_home.get() == 0 {
            // No real stack has a frame at address zero.
            self.samples_home.set(self.sites.keep(self.sites.intern(&[0])));
        }
        self.sites.own_group(Some(self.samples_home.get()).filter(|&home| home != 0)?, class)
    }

    /// `is_urgent` is for after a large change.
    pub fn is_survey_due(&self, wall_micros: u64, is_urgent: bool) -> bool {
        self.books.try_lock().is_some_and(|mut books| {
            let (Books { spikes, surveys, grown_from, .. }, bytes) = (&mut *books, self.heap.bytes_in_spans());
            spikes.wants_survey(bytes, || surveys.is_due(wall_micros, is_urgent || bytes > *grown_from))
        })
    }

    /// Renews the ledger. `test_use` is called now and then while there are suspects.
    pub fn renew(&self, test_use: impl FnOnce(&mut dyn UseTest)) {
        let (mut books, Some(slot)) = (self.books.lock(), self.link.slot()) else { return };
        let (now, mut began) = (time::wall_micros(), time::thread_micros());
        let mut cost = || {
            let before = core::mem::replace(&mut began, time::thread_micros());
            began.saturating_sub(before)
        };
        if books.has_suspect_blocks() && books.use_tests.is_due(now, false) {
            books.begin_use_test();
            test_use(&mut *books);
            books.use_tests.note_done(now, cost());
        }
        self.survey(&mut books, slot);
        self.deepen_suspects(&mut books);
        let in_spans = self.heap.bytes_in_spans();
        books.grown_from = in_spans + (in_spans / 8).max(1 << 20);
        books.surveys.note_done(now, cost());
    }

    pub fn at_exit(&self) {
        self.link.slot().inspect(|slot| self.total(&mut self.books.lock(), slot));
    }

    pub fn after_fork(&self) {
        let mut books = self.books.lock();
        books.forget_announcements();
        (books.peak_bytes, books.inherited_allocations) = (0, self.allocations());
        books.surveys.restart();
        books.grown_from = books.grown_from.max(self.heap.bytes_in_spans() + (2 << 20));
        self.thread_stacks.lock().retain(|_| false);
    }

    fn deepen_suspects(&self, books: &mut Books) {
        let is_spent = self.deep_walks_left.get() == 0;
        books.rest = if is_spent && books.rest == 0 { REST } else { books.rest.saturating_sub(1) };
        if books.rest == 0 {
            self.deep_walks_left.set(DEEP_WALKS);
        }
        let (mut changed, mut any) = (false, false);
        // A lean heap has no room for a variant's number.
        for entry in books.entries().iter().filter(|entry| entry.owner.site != 0 && !self.heap.is_lean()) {
            let is_wanted = entry.is_suspect && self.sites.plain(entry.owner.site) == entry.owner.site;
            changed |= self.sites.deepen(entry.owner.site, is_wanted);
            any |= is_wanted;
        }
        if changed || (any && is_spent && books.rest == 0) {
            self.threads.forget_contexts();
        }
    }

    /// Whether a deep stack may be taken now. Threads that race take a few more than their share.
    pub fn spend_deep_walk(&self) -> bool {
        let Some(left) = self.deep_walks_left.get().checked_sub(1) else { return false };
        self.deep_walks_left.set(left);
        // A cached deep stack keeps the shallow one out of the cache.
        if left == 0 {
            self.threads.forget_contexts();
        }
        left > 0
    }

    pub fn has_suspect_blocks(&self) -> bool {
        self.books.lock().has_suspect_blocks()
    }

    /// In a scan: how much of each suspect is lost. `send_path` is called after each, with one of its kept blocks.
    pub fn send_reach(&self, is_reached: impl Fn(&Block) -> bool, send_path: impl Fn(&Block)) -> Option<()> {
        let (heap, books) = (self.heap, self.books.lock());
        books.has_suspect_blocks().then_some(())?;
        // SAFETY: zero is a valid amount and address.
        let mut found = unsafe { Scratch::<(Amount, Amount, usize)>::zeroed(books.entries().len()) }?;
        for span in heap.spans() {
            let site = match span.is(SpanKind::Small) {
                true => heap.group(span.group()).site.get(),
                false => heap.block(span, 0).tag.site(),
            };
            if books.suspect(site).is_none() && (site != 0 || !books.reads_tags) {
                continue;
            }
            for block in heap.blocks(span).filter(|block| block.tag.is_live() && !block.tag.is(State::Excused)) {
                let account = books.suspect(if site == 0 { block.tag.site() } else { site });
                let Some((lost, kept, example)) = account.map(|index| &mut found[index]) else { continue };
                if is_reached(&block) {
                    kept.add_block(block.size);
                    // Neither the first nor the latest, which may be kept for other reasons than the rest.
                    *example = if kept.blocks.is_power_of_two() { block.start } else { *example };
                } else if !heap.is_inherited(span) {
                    lost.add_block(block.size);
                }
            }
        }
        for ((index, entry), &(lost, kept, example)) in (0..).zip(books.entries()).zip(found.iter()) {
            if lost.blocks + kept.blocks > 0 {
                self.link.queue(&[], &Message::Reach { index, serial: entry.serial, lost, kept });
                heap.block_at(example).inspect(&send_path);
            }
        }
        Some(())
    }
}
