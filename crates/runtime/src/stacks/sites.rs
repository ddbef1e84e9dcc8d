//! Numbers each distinct call stack. Site 0 is "unknown".

use core::sync::atomic::AtomicIsize;

use heapwarden_heap::{MAX_SITES, U8, U16, U32, U64, Usize, class};
use heapwarden_policy::random::mix;
use heapwarden_protocol::{Gap, Stack};
use heapwarden_sys::area::{Area, Window};
use heapwarden_sys::lock::Lock;

use crate::boot::{self, MEMORY};
use crate::guard::SiteGuard;
use crate::{HEAP, link};

const FIRST_INDEX_BITS: usize = 9;
const ID_MASK: u64 = MAX_SITES as u64 - 1;
/// A site gets pages of its own once it has grown shared ones by this much, and by more as such sites become many.
const BUSY_BYTES: usize = 8 << 10;
const GROUPS_PER_STEP: usize = 128;

pub struct Site {
    pub held: AtomicIsize,
    /// A bit for each class, modulo 64, that the site has allocated in.
    pub classes: U64,
    pub guard: SiteGuard,
    /// How much it has grown the pages that all sites share.
    growth: U32,
    first_group: U16,
    /// One more than its place among the holders in shared memory.
    pub holder: U8,
    frame_count: U8,
}

// SAFETY: a site is made of integers.
static SITES: Area<Site> = unsafe { Area::new() };
// SAFETY: zero is a valid word.
static FRAMES: Area<u64> = unsafe { Area::new() };
static COUNT: Usize = Usize::new(1);
/// An open-addressed table's address, plus the log of its length. An entry is a stack's hash with the site's id for
/// its low bits. A table that is outgrown stays mapped, so lookups need no lock.
static INDEX: Usize = Usize::new(0);
pub static ADDING: Lock<()> = Lock::new(());

pub fn start(window: &mut Window) {
    SITES.place(window, MAX_SITES);
    FRAMES.place(window, MAX_SITES * boot::options().frames);
    assert!(
        SITES.grow(1).and(FRAMES.grow(1)).and_then(|()| grow_index(FIRST_INDEX_BITS)).is_some(),
        "no memory for sites"
    );
}

#[inline]
pub fn get(id: u32) -> &'static Site {
    &SITES.as_slice()[id as usize]
}

pub fn count() -> usize {
    COUNT.get()
}

pub fn frames(id: u32) -> Stack<'static> {
    let first = FRAMES.as_ptr().wrapping_add(id as usize * boot::options().frames);
    // SAFETY: `add` wrote that many frames there, for good.
    unsafe { core::slice::from_raw_parts(first, get(id).frame_count.get().into()) }
}

fn index() -> &'static [U64] {
    let packed = INDEX.get();
    // SAFETY: `grow_index` stored a table of that length, for good.
    unsafe { core::slice::from_raw_parts((packed & !63) as *const U64, 1 << (packed & 63)) }
}

/// The entry for a hash, or the empty one where it belongs.
#[inline]
fn probe(table: &[U64], hash: u64) -> (&U64, u32) {
    let mut position = (hash >> 40) as usize;
    loop {
        let place = &table[position & (table.len() - 1)];
        let entry = place.get();
        if entry == 0 || (entry ^ hash) & !ID_MASK == 0 {
            return (place, (entry & ID_MASK) as u32);
        }
        position += 1;
    }
}

fn grow_index(bits: usize) -> Option<()> {
    // SAFETY: zero is a valid word.
    let table = unsafe { MEMORY.take_slice::<U64>(1 << bits) }?;
    if INDEX.get() != 0 {
        index().iter().map(U64::get).filter(|&entry| entry != 0).for_each(|entry| probe(table, entry).0.set(entry));
    }
    INDEX.set(table.as_ptr() as usize | bits);
    Some(())
}

#[inline]
pub fn intern(stack: Stack) -> u32 {
    // A sum of independent products is quicker than a chain of them.
    let hash = (0..).zip(stack).fold(0u64, |hash, (depth, &frame)| hash.wrapping_add(mix(depth << 58, frame)));
    let hash = mix(hash, 0);
    match probe(index(), hash).1 {
        0 => add(stack, hash).unwrap_or(0),
        id => id,
    }
}

#[cold]
fn add(stack: Stack, hash: u64) -> Option<u32> {
    let _adding = ADDING.lock();
    if let (_, id @ 1..) = probe(index(), hash) {
        return Some(id);
    }
    let (id, stride) = (Some(COUNT.get()).filter(|&id| id < MAX_SITES)?, boot::options().frames);
    if id * 2 > index().len() {
        grow_index(index().len().ilog2() as usize + 1)?;
    }
    FRAMES.grow((id + 1) * stride)?;
    let stack = &stack[..stack.len().min(stride)];
    SITES.get_or_grow(id)?.frame_count.set(stack.len() as u8);
    // SAFETY: the area was just grown to hold this site's frames, which nobody reads yet.
    unsafe { core::ptr::copy_nonoverlapping(stack.as_ptr(), FRAMES.as_ptr().add(id * stride), stack.len()) };
    COUNT.set(id + 1);
    probe(index(), hash).0.set(hash & !ID_MASK | id as u64);
    if id + 1 == MAX_SITES {
        link::note_gap(Gap::TooManySites);
    }
    Some(id as u32)
}

impl Site {
    /// The site's own group for a class.
    #[inline]
    pub fn group(&self, class: usize) -> Option<u16> {
        let mut id = self.first_group.get();
        while id != 0 && usize::from(HEAP.group(id).class.get()) != class {
            id = HEAP.group(id).next.get();
        }
        (id != 0).then_some(id)
    }

    /// Where the site's next block of this class goes.
    #[inline]
    pub fn home(&self, class: usize) -> u16 {
        self.group(class).filter(|_| class != class::LARGE).unwrap_or(class as u16)
    }
}

/// Makes the group if the site has none for the class.
pub fn own_group(id: u32, class: usize) -> Option<u16> {
    let site = get(id);
    site.group(class).or_else(|| {
        let _adding = ADDING.lock();
        site.group(class).or_else(|| {
            let group = HEAP.new_group(id, class)?;
            HEAP.group(group).next.set(site.first_group.get());
            site.first_group.set(group);
            Some(group)
        })
    })
}

/// Charges a site with growing the shared pages of a class. Growth is charged to whichever site happens to need more
/// room, which over time is each in proportion to its allocations.
pub fn charge_growth(id: u32, class: usize, bytes: usize) {
    let site = get(id);
    let growth = site.growth.get() as usize + bytes;
    let busy = id != 0 && growth >= (BUSY_BYTES * (1 + HEAP.group_count() / GROUPS_PER_STEP)).max(2 * bytes);
    site.growth.set(if busy { 0 } else { growth as u32 });
    if busy {
        own_group(id, class);
    }
}
