//! Numbers each distinct call stack. Site 0 is "unknown".

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicIsize, AtomicU8};

use heapwarden_heap::{Heap, MAX_SITES, class};
use heapwarden_policy::random::mix;
use heapwarden_protocol::{Options, Stack};
use heapwarden_sys::area::{Bump, Window};
use heapwarden_sys::cell::{StartValue, U8, U16, U32, U64, Usize};
use heapwarden_sys::lock::Lock;
use heapwarden_sys::table::Table;

use crate::variants::Variants;

/// As many as a small process has.
pub const FIRST_SITES: usize = 1024;
const FIRST_INDEX_BITS: usize = 9;
const ID_MASK: u64 = MAX_SITES as u64 - 1;
/// A site gets pages of its own once it has grown shared ones by this much, and by more as such sites become many.
const BUSY_BYTES: usize = 8 << 10;
const GROUPS_PER_STEP: usize = 128;

pub struct Site {
    pub held: AtomicIsize,
    /// A bit for each class, modulo 64, that the site has allocated in.
    pub classes: U64,
    /// The site of the last sampled use of one of its blocks.
    pub last_use: U32,
    /// How much it has grown the pages that all sites share.
    growth: U32,
    first_group: U16,
    variant: U16,
    /// How many variants it has, with [`DEEPENED`].
    variants: U8,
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
/// The site is to be told apart by deeper stacks.
const DEEPENED: u8 = 128;
const FIRST_SWEEP_AT: usize = 1 << 15;

pub struct Adding {
    /// No site before this one is vacant.
    first_vacant: usize,
}

pub struct Sites {
    options: &'static StartValue<Options>,
    heap: &'static Heap,
    memory: &'static Bump,
    table: Table<Site>,
    frames: Table<u64>,
    variants: Variants,
    count: Usize,
    /// An open-addressed table's address, plus the log of its length. An entry is a stack's hash with the site's id for
    /// its low bits. A table that is outgrown stays mapped, so lookups need no lock.
    index: Usize,
    pub adding: Lock<Adding>,
    /// New sites until the next sweep.
    until_sweep: Usize,
}

impl Sites {
    pub const fn new(options: &'static StartValue<Options>, heap: &'static Heap, memory: &'static Bump) -> Self {
        Self {
            options,
            heap,
            memory,
            // SAFETY: a site is made of integers.
            table: unsafe { Table::new() },
            // SAFETY: zero is a valid word.
            frames: unsafe { Table::new() },
            variants: Variants::new(),
            count: Usize::new(1),
            index: Usize::new(0),
            adding: Lock::new(Adding { first_vacant: 1 }),
            until_sweep: Usize::new(FIRST_SWEEP_AT),
        }
    }

    pub fn start(&self, window: &mut Window) {
        self.table.place(window, FIRST_SITES, MAX_SITES);
        self.variants.place(window);
        self.frames.place(window, FIRST_SITES * self.options.frames, MAX_SITES * self.options.frames);
        assert!(
            self.table.grow(1).and(self.frames.grow(1)).and_then(|()| self.grow_index(FIRST_INDEX_BITS)).is_some(),
            "no memory for sites"
        );
    }

    #[inline]
    pub fn get(&self, id: u32) -> &Site {
        self.table.get(id as usize).expect("the site was interned")
    }

    pub fn count(&self) -> usize {
        self.count.get()
    }

    /// The site that this one is a variant of, or else itself.
    #[inline]
    pub fn plain(&self, id: u32) -> u32 {
        self.variants.get(self.get(id).variant.get()).map_or(id, |variant| variant.parent.get())
    }

    /// As deep as is known.
    pub fn whole_stack(&self, id: u32) -> Stack<'static> {
        self.variants.get(self.get(id).variant.get()).map_or_else(|| self.frames(id), |variant| variant.stacks().0)
    }

    /// For findings. A variant has the native frames of its parent and no others, so that fingerprints hold.
    pub fn frames(&self, id: u32) -> Stack<'static> {
        if let Some(variant) = self.variants.get(self.get(id).variant.get()) {
            return variant.stacks().1;
        }
        let first = self.frames.address_of(id as usize * self.options.frames);
        // SAFETY: `add` wrote that many frames there, for good.
        unsafe { core::slice::from_raw_parts(first, self.get(id).frame_count.get().into()) }
    }

    fn index(&self) -> &[U64] {
        let packed = self.index.get();
        // SAFETY: `grow_index` stored a table of that length, for good.
        unsafe { core::slice::from_raw_parts((packed & !63) as *const U64, 1 << (packed & 63)) }
    }

    fn grow_index(&self, bits: usize) -> Option<()> {
        // SAFETY: zero is a valid word.
        let table = unsafe { self.memory.take_slice::<U64>(1 << bits) }?;
        if self.index.get() != 0 {
            self.index()
                .iter()
                .map(U64::get)
                .filter(|&entry| entry != 0)
                .for_each(|entry| probe(table, entry).0.set(entry));
        }
        self.index.set(table.as_ptr() as usize | bits);
        Some(())
    }

    /// The site stays valid while a block's tag names it. Zero if there is no room for another.
    #[inline]
    pub fn intern(&self, stack: Stack) -> u32 {
        let hash = hash_of(stack);
        match probe(self.index(), hash).1 {
            id @ 1.. if self.get(id).note_use() => id,
            _ => self.add(stack, hash, || Some(0)).unwrap_or(0),
        }
    }

    /// A variant of `parent`, which lasts. It is the parent itself if that has too many.
    pub fn intern_variant(&self, parent: u32, whole: Stack, brief: Stack) -> u32 {
        let (hash, made) = (hash_of(whole) ^ mix(parent.into(), 0), &self.get(parent).variants);
        let new_variant = || {
            (made.get() | DEEPENED != u8::MAX).then(|| made.set(made.get() + 1))?;
            self.variants.add(self.memory, self.keep(parent), whole, brief)
        };
        match probe(self.index(), hash).1 {
            0 => self.add(&[], hash, new_variant).unwrap_or(parent),
            id => id,
        }
    }

    /// Asks for deeper stacks at a site, or no longer. Returns whether that is a change.
    pub fn deepen(&self, id: u32, is_wanted: bool) -> bool {
        let site = self.get(id);
        site.is_deepened() != is_wanted && {
            let _adding = self.adding.lock();
            site.variants.set(site.variants.get() ^ DEEPENED);
            true
        }
    }

    /// For a number that is stored elsewhere than in a tag.
    pub fn keep(&self, id: u32) -> u32 {
        self.get(id).disuse.store(KEPT, Relaxed);
        id
    }

    #[cold]
    fn add(&self, stack: Stack, hash: u64, variant: impl FnOnce() -> Option<u16>) -> Option<u32> {
        let mut adding = self.adding.lock();
        if let (_, id @ 1..) = probe(self.index(), hash) {
            self.get(id).note_use();
            return Some(id);
        }
        self.until_sweep.set(self.until_sweep.get().saturating_sub(1));
        let id =
            (adding.first_vacant..self.count()).find(|&id| self.get(id as u32).is_vacant()).unwrap_or(self.count());
        adding.first_vacant = id;
        let stride = (id < MAX_SITES).then_some(self.options.frames)?;
        if id * 2 > self.index().len() {
            self.grow_index(self.index().len().ilog2() as usize + 1)?;
        }
        self.frames.grow((id + 1) * stride)?;
        let (site, stack) = (self.table.get_or_grow(id)?, &stack[..stack.len().min(stride)]);
        site.frame_count.set(stack.len() as u8);
        site.variant.set(variant()?);
        site.disuse.store(if site.variant.get() == 0 { 0 } else { KEPT }, Relaxed);
        // SAFETY: the area was just grown to hold this site's frames, which nobody reads yet.
        unsafe { core::ptr::copy_nonoverlapping(stack.as_ptr(), self.frames.address_of(id * stride), stack.len()) };
        self.count.set(self.count().max(id + 1));
        probe(self.index(), hash).0.set(hash & !ID_MASK | id as u64);
        Some(id as u32)
    }

    /// True for one caller each time that enough sites have been added.
    pub fn take_turn_to_sweep(&self) -> bool {
        self.until_sweep.get() == 0 && {
            let _adding = self.adding.lock();
            let is_first = self.until_sweep.get() == 0;
            self.until_sweep.set(usize::MAX);
            is_first
        }
    }

    /// Reclaims the sites that no block has had for a while. No context cache may hold one that is not looked up again.
    pub fn sweep(&self, mut reclaimed: impl FnMut(u32)) {
        let sites = || (1..self.count() as u32).map(|id| (id, self.get(id)));
        let age = |disuse| (disuse < SWEEPS_TO_RECLAIM).then(|| disuse + 1);
        sites().for_each(|(_, site)| _ = site.disuse.fetch_update(Relaxed, Relaxed, age));
        let mut slots = 0;
        self.heap.for_each_tagged_site(|id| {
            slots += 1;
            self.get(id).note_use();
        });
        let (mut adding, mut in_use) = (self.adding.lock(), 0);
        self.index().iter().for_each(|entry| entry.set(0));
        for (id, site) in sites() {
            let has_own_memory = site.first_group.get() != 0 || site.holder.get() != 0;
            if !has_own_memory && site.disuse.compare_exchange(SWEEPS_TO_RECLAIM, VACANT, Relaxed, Relaxed).is_ok() {
                site.growth.set(0);
                site.last_use.set(0);
                reclaimed(id);
            }
            if !site.is_vacant() {
                let parent = self.variants.get(site.variant.get()).map(|variant| variant.parent.get());
                let hash = hash_of(self.whole_stack(id)) ^ parent.map_or(0, |parent| mix(parent.into(), 0));
                probe(self.index(), hash).0.set(hash & !ID_MASK | u64::from(id));
                in_use += usize::from(site.disuse.load(Relaxed) == 0);
            }
        }
        adding.first_vacant = 1;
        // A sweep takes longer the more slots there are, so it has to be earned.
        self.until_sweep.set((in_use / 2).max(slots / 256).clamp(FIRST_SWEEP_AT, MAX_SITES / 4));
    }

    /// The site's own group for a class.
    #[inline]
    pub fn group(&self, site: &Site, class: usize) -> Option<u16> {
        let mut id = site.first_group.get();
        while id != 0 && usize::from(self.heap.group(id).class.get()) != class {
            id = self.heap.group(id).next.get();
        }
        (id != 0).then_some(id)
    }

    /// Where the site's next block of this class goes. A variant uses its parent's pages until it has earned its own.
    #[inline]
    pub fn home(&self, site: &Site, class: usize) -> u16 {
        let parents = || self.group(self.get(self.variants.get(site.variant.get())?.parent.get()), class);
        self.group(site, class).or_else(parents).filter(|_| class != class::LARGE).unwrap_or(class as u16)
    }

    /// Makes the group if the site has none for the class.
    pub fn own_group(&self, id: u32, class: usize) -> Option<u16> {
        let site = self.get(id);
        self.group(site, class).or_else(|| {
            let _adding = self.adding.lock();
            self.group(site, class).or_else(|| {
                let group = self.heap.new_group(id, class)?;
                self.heap.group(group).next.set(site.first_group.get());
                site.first_group.set(group);
                Some(group)
            })
        })
    }

    /// Charges a site with growing the shared pages of a class. Growth is charged to whichever site happens to need more
    /// room, which over time is each in proportion to its allocations.
    pub fn charge_growth(&self, id: u32, class: usize, bytes: usize) {
        let site = self.get(id);
        let growth = site.growth.get() as usize + bytes;
        let busy = id != 0 && growth >= (BUSY_BYTES * (1 + self.heap.group_count() / GROUPS_PER_STEP)).max(2 * bytes);
        site.growth.set(if busy { 0 } else { growth as u32 });
        if busy {
            self.own_group(id, class);
        }
    }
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

#[inline]
fn hash_of(stack: Stack) -> u64 {
    // A sum of independent products is quicker than a chain of them.
    mix((0..).zip(stack).fold(0u64, |hash, (depth, &frame)| hash.wrapping_add(mix(depth << 58, frame))), 0)
}

impl Site {
    #[inline]
    pub fn is_deepened(&self) -> bool {
        self.variants.get() >= DEEPENED
    }

    pub fn variant_count(&self) -> u8 {
        self.variants.get() & !DEEPENED
    }

    fn is_vacant(&self) -> bool {
        self.disuse.load(Relaxed) == VACANT
    }

    /// False if the site has just been reclaimed.
    #[inline]
    fn note_use(&self) -> bool {
        let renew = |disuse| (1..KEPT).contains(&disuse).then_some(0);
        self.disuse.fetch_update(Relaxed, Relaxed, renew) != Err(VACANT)
    }
}
