//! Numbers the lines of an interpreted program, and keeps their names for the monitor.

use heapwarden_policy::random::mix;
use heapwarden_protocol::{Frame, Message};
use heapwarden_sys::area::{Area, Bump, Window};
use heapwarden_sys::cell::{Flag, U32, U64, Usize};

const MOST_LINES: usize = 1 << 16;
const FIRST_INDEX_BITS: u32 = 12;
const ID_MASK: u64 = MOST_LINES as u64 - 1;

/// Written once, before the index names it, apart from the flag.
struct Line {
    /// Each an address, below a length in the top two bytes.
    function: Usize,
    file: Usize,
    number: U32,
    announced: Flag,
}

pub struct Scripts {
    lines: Area<Line>,
    /// Line 0 is none.
    count: Usize,
    /// Open-addressed tables one after another, each twice as long as the last. An entry is a hash, with an id for its
    /// low bits. Only the newest table takes entries, so none is ever moved.
    index: Area<U64>,
    entries: Usize,
}

impl Scripts {
    pub const fn new() -> Self {
        // SAFETY: both are made of integers.
        let (lines, index) = unsafe { (Area::new(), Area::new()) };
        Self { lines, count: Usize::new(1), index, entries: Usize::new(0) }
    }

    pub fn place(&self, window: &mut Window) {
        self.lines.place(window, MOST_LINES);
        self.index.place(window, 32 * MOST_LINES);
    }

    /// The bounds of the table that takes entry number `entry`, and is at most half full with it.
    fn table_of(entry: usize) -> core::ops::Range<usize> {
        let length = 1 << (2 * entry + (1 << FIRST_INDEX_BITS)).ilog2();
        length - (1 << FIRST_INDEX_BITS)..2 * length - (1 << FIRST_INDEX_BITS)
    }

    fn probe(table: &[U64], hash: u64) -> &U64 {
        let places = ((hash >> 40) as usize..).map(|position| &table[position & (table.len() - 1)]);
        let ends = |place: &&U64| place.get() == 0 || (place.get() ^ hash) & !ID_MASK == 0;
        places.take(table.len()).find(ends).unwrap_or(&table[0])
    }

    /// The line that a key has been given.
    pub fn find(&self, key: u64) -> Option<Frame> {
        let newest = Self::table_of(self.entries.get().checked_sub(1)?);
        let older = |table: &core::ops::Range<usize>| Some(Self::table_of((table.start / 2).checked_sub(1)?));
        let entries = core::iter::successors(Some(newest), older)
            .map(|table| Self::probe(&self.index.as_slice()[table], key).get());
        entries.map(|entry| entry & ID_MASK).find(|&id| id != 0).map(|id| Frame::new(Frame::SCRIPT, id))
    }

    fn remember(&self, key: u64, frame: Frame) -> Option<()> {
        let table = Self::table_of(self.entries.get());
        self.index.grow(table.end)?;
        Self::probe(&self.index.as_slice()[table], key).set(key & !ID_MASK | frame.address());
        self.entries.set(self.entries.get() + 1);
        Some(())
    }

    /// Gives `key` a line. Calls must not overlap.
    pub fn add(&self, memory: &Bump, key: u64, function: &[u8], file: &[u8], number: u32) -> Option<Frame> {
        let hash_of = |text: &[u8], seed| text.iter().fold(seed, |hash, &byte| mix(hash, byte.into()));
        let (file_key, id) = (hash_of(file, 0), self.count.get());
        let line_key = hash_of(function, mix(file_key, number.into()));
        let frame = self.find(line_key).or_else(|| {
            let line = self.lines.get_or_grow(Some(id).filter(|&id| id < MOST_LINES)?)?;
            let (frame, same_file) = (Frame::new(Frame::SCRIPT, id as u64), self.find(file_key));
            line.file
                .set(same_file.and_then(|frame| Some(self.line(frame)?.file.get())).or_else(|| store(memory, file))?);
            line.function.set(store(memory, function)?);
            line.number.set(number);
            self.count.set(id + 1);
            same_file.is_none().then(|| self.remember(file_key, frame));
            self.remember(line_key, frame).map(|()| frame)
        })?;
        self.remember(key, frame);
        Some(frame)
    }

    fn line(&self, frame: Frame) -> Option<&Line> {
        self.lines.as_slice().get(frame.address() as usize).filter(|_| frame.address() < self.count.get() as u64)
    }

    /// The caller holds the link's writer.
    pub fn announce_once(&self, frame: Frame, send: impl FnOnce(&Message) -> bool) {
        if let Some(line) = self.line(frame).filter(|line| !line.announced.get()) {
            // SAFETY: `store` put that many bytes there, for good.
            let text = |packed: usize| unsafe { core::slice::from_raw_parts((packed << 16 >> 16) as _, packed >> 48) };
            let (function, file) = (text(line.function.get()), text(line.file.get()));
            let id = frame.address() as u32;
            line.announced.set(send(&Message::ScriptFrame { id, line: line.number.get(), function, file }));
        }
    }

    pub fn forget_announcements(&self) {
        let lines = self.lines.as_slice().iter().take(self.count.get());
        lines.filter(|line| line.announced.get()).for_each(|line| line.announced.set(false));
    }
}

fn store(memory: &Bump, text: &[u8]) -> Option<usize> {
    // SAFETY: zero is a valid byte.
    let copy = unsafe { memory.take_slice::<u8>(text.len()) }?;
    copy.copy_from_slice(text);
    Some(copy.as_ptr() as usize | text.len() << 48)
}
