//! Numbers each distinct call stack. Site 0 is "unknown".

use core::sync::atomic::{AtomicIsize, AtomicU8, Ordering::Relaxed};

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
    /// Sweeps in a row that found it unused; or [`KEPT`], or [`VACANT`].
    disuse: AtomicU8,
}

/// A thread may hold a site's number through one sweep before it has put it in a tag, but not through two.
const SWEEPS_TO_RECLAIM: u8 = 2;
const KEPT: u8 = 254;
const VACANT: u8 = 255;
const FIRST_SWEEP_AT: usize = 1 << 15;

pub struct Adding {
    /// No site before this one is vacant.
    first_vacant: usize,
}

// SAFETY: a site is made of integers.
static SITES: Area<Site> = unsafe { Area::new() };
// SAFETY: zero is a valid word.
static FRAMES: Area<u64> = unsafe { Area::new() };
static COUNT: Usize = Usize::new(1);
/// An open-addressed table's address, plus the log of its length. An entry is a stack's hash with the site's id for
/// its low bits. A table that is outgrown stays mapped, so lookups need no lock.
static INDEX: Usize = Usize::new(0);
pub static ADDING: Lock<Adding> = Lock::new(Adding { first_vacant: 1 });
/// New sites until the next sweep.
static UNTIL_SWEEP: Usize = Usize::new(FIRST_SWEEP_AT);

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
fn hash_of(stack: Stack) -> u64 {
    // A sum of independent products is quicker than a chain of them.
    mix((0..).zip(stack).fold(0u64, |hash, (depth, &frame)| hash.wrapping_add(mix(depth << 58, frame))), 0)
}

/// The site stays valid while a block's tag names it.
#[inline]
pub fn intern(stack: Stack) -> u32 {
    let hash = hash_of(stack);
    match probe(index(), hash).1 {
        id @ 1.. if get(id).note_use() => id,
        _ => add(stack, hash).unwrap_or(0),
    }
}

/// For a number that is stored elsewhere than in a tag.
pub fn keep(id: u32) -> u32 {
    get(id).disuse.store(KEPT, Relaxed);
    id
}

#[cold]
fn add(stack: Stack, hash: u64) -> Option<u32> {
    let mut adding = ADDING.lock();
    if let (_, id @ 1..) = probe(index(), hash) {
        get(id).note_use();
        return Some(id);
    }
    UNTIL_SWEEP.set(UNTIL_SWEEP.get().saturating_sub(1));
    let id = (adding.first_vacant..count()).find(|&id| get(id as u32).is_vacant()).unwrap_or(count());
    adding.first_vacant = id;
    let stride = (id < MAX_SITES).then_some(boot::options().frames)?;
    if id * 2 > index().len() {
        grow_index(index().len().ilog2() as usize + 1)?;
    }
    FRAMES.grow((id + 1) * stride)?;
    let (site, stack) = (SITES.get_or_grow(id)?, &stack[..stack.len().min(stride)]);
    site.frame_count.set(stack.len() as u8);
    site.disuse.store(0, Relaxed);
    // SAFETY: the area was just grown to hold this site's frames, which nobody reads yet.
    unsafe { core::ptr::copy_nonoverlapping(stack.as_ptr(), FRAMES.as_ptr().add(id * stride), stack.len()) };
    COUNT.set(count().max(id + 1));
    probe(index(), hash).0.set(hash & !ID_MASK | id as u64);
    if id + 1 == MAX_SITES {
        link::note_gap(Gap::TooManySites);
    }
    Some(id as u32)
}

/// True for one caller each time that enough sites have been added.
pub fn take_turn_to_sweep() -> bool {
    UNTIL_SWEEP.get() == 0 && {
        let _adding = ADDING.lock();
        let is_first = UNTIL_SWEEP.get() == 0;
        UNTIL_SWEEP.set(usize::MAX);
        is_first
    }
}

/// Reclaims the sites that no block has had for a while. No context cache may hold one that is not looked up again.
pub fn sweep() {
    let sites = || (1..count() as u32).map(|id| (id, get(id)));
    let age = |disuse| (disuse < SWEEPS_TO_RECLAIM).then(|| disuse + 1);
    sites().for_each(|(_, site)| _ = site.disuse.fetch_update(Relaxed, Relaxed, age));
    let mut slots = 0;
    HEAP.for_each_tagged_site(|id| {
        slots += 1;
        get(id).note_use();
    });
    let (mut adding, mut in_use) = (ADDING.lock(), 0);
    index().iter().for_each(|entry| entry.set(0));
    for (id, site) in sites() {
        let has_own_memory = site.first_group.get() != 0 || site.holder.get() != 0;
        if !has_own_memory && site.disuse.compare_exchange(SWEEPS_TO_RECLAIM, VACANT, Relaxed, Relaxed).is_ok() {
            site.growth.set(0);
            site.guard.forget();
        }
        if !site.is_vacant() {
            let hash = hash_of(frames(id));
            probe(index(), hash).0.set(hash & !ID_MASK | u64::from(id));
            in_use += usize::from(site.disuse.load(Relaxed) == 0);
        }
    }
    adding.first_vacant = 1;
    // A sweep takes longer the more slots there are, so it has to be earned.
    UNTIL_SWEEP.set((in_use / 2).max(slots / 256).clamp(FIRST_SWEEP_AT, MAX_SITES / 4));
}

impl Site {
    fn is_vacant(&self) -> bool {
        self.disuse.load(Relaxed) == VACANT
    }

    /// False if the site has just been reclaimed.
    #[inline]
    fn note_use(&self) -> bool {
        let renew = |disuse| (1..KEPT).contains(&disuse).then_some(0);
        self.disuse.fetch_update(Relaxed, Relaxed, renew) != Err(VACANT)
    }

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
