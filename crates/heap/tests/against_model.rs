//! Seeded random use of the allocator, checked against a map of the blocks that should be live.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicIsize, AtomicUsize};

use fastrand::Rng;
use heapwarden_heap::{
    Config, Damage, DamageKind, EXTENT, Heap, Local, Observer, Side, Span, SpanKind, State, Tag, class,
};
use heapwarden_sys::area::{Bump, Window};

const SITES: u32 = 4;

#[derive(Default)]
struct Log {
    held: AtomicIsize,
    damage: Mutex<Vec<(DamageKind, usize, usize)>>,
}

impl Observer for Log {
    fn held(&self, _: u32, bytes: isize) {
        self.held.fetch_add(bytes, Relaxed);
    }
    fn damaged(&self, damage: Damage) {
        self.damage.lock().unwrap().push((damage.kind, damage.block.start, damage.bytes.start));
    }
    fn thaw(&self, _: &Span) -> bool {
        unreachable!("nothing is frozen")
    }
}

struct World {
    heap: Heap,
    memory: &'static Bump,
    log: Log,
    /// Start to size and the byte that fills it.
    live: Mutex<BTreeMap<usize, (usize, u8)>>,
    /// Each site but 0 has its own group for each class.
    groups: Vec<Vec<u16>>,
}

fn bytes<'a>(start: usize, size: usize) -> &'a mut [u8] {
    // SAFETY: tests pass only memory that the heap has mapped, and that no other thread is using.
    unsafe { std::slice::from_raw_parts_mut(start as *mut u8, size) }
}

impl World {
    fn new(lean: bool, guard_regions: bool) -> Box<Self> {
        static NEXT_PLACE: AtomicUsize = AtomicUsize::new(1 << 40);
        const TABLES: usize = 1 << 40;
        let base = NEXT_PLACE.fetch_add(EXTENT + TABLES, Relaxed);
        let mut window = Window::new(base + EXTENT..base + EXTENT + TABLES);
        let mut world = Box::new(Self {
            heap: Heap::new(),
            memory: Box::leak(Box::default()),
            log: Log::default(),
            live: Mutex::default(),
            groups: vec![],
        });
        world.memory.place(&mut window, 0, 1 << 30);
        let config =
            Config { base, arenas: 2, lean, red_zone: None, shadow_offset: None, huge_pages: false, seal_after: 3 };
        world.heap.start(&config, &mut window).unwrap();
        world.heap.guards.start(guard_regions, 0);
        let group = |site, class| if site == 0 { class as u16 } else { world.heap.new_group(site, class).unwrap() };
        world.groups = (0..SITES).map(|site| (0..class::COUNT).map(|class| group(site, class)).collect()).collect();
        world
    }

    fn local(&self, arena: u8) -> &'static Local {
        self.local_with_quarantine(arena, 64, 128 << 10)
    }

    fn local_with_quarantine(&self, arena: u8, blocks: usize, bytes: usize) -> &'static Local {
        // SAFETY: all zero is valid.
        let local = &mut unsafe { self.memory.take_slice::<Local>(1) }.unwrap()[0];
        local.start(arena, self.memory, blocks, bytes).unwrap();
        local
    }

    fn allocate(&self, local: &Local, site: u32, size: usize, alignment: usize) -> usize {
        let (heap, tag, class) =
            (&self.heap, Tag::new(site, State::Malloc), self.heap.aligned_class_for(size, alignment));
        if class == class::LARGE {
            let start = heap.allocate_large(size, alignment, tag, true, &self.log).unwrap();
            assert!(bytes(start, size).iter().all(|&byte| byte == 0));
            return start;
        }
        let group = self.groups[site as usize][class];
        // SAFETY: the group is of the size's class.
        let take = || unsafe { local.take(heap.is_lean(), group, size, tag) };
        take().unwrap_or_else(|| {
            local.refill(heap, group, &self.log).unwrap();
            take().unwrap()
        })
    }

    fn free(&self, local: &Local, start: usize) {
        let block = self.heap.block_at(start).unwrap();
        // SAFETY: the block is live, and the test is done with it.
        unsafe {
            self.heap.inspect(&block, || 0, &self.log);
            match block.span.is(SpanKind::Guarded) {
                true => assert!(self.heap.free_guarded(&block, 1, &self.log)),
                false => local.free(&self.heap, &block, 1, false, &self.log),
            }
        }
    }

    /// Checks a new block against the model, and adds it.
    fn adopt(&self, rng: &mut Rng, start: usize, size: usize, site: u32) {
        let fill = rng.u8(..);
        bytes(start, size).fill(fill);
        let block = self.heap.block_at(start + rng.usize(..size.max(1))).unwrap();
        assert_eq!((block.start, block.size, block.tag.is(State::Malloc)), (start, size, true));
        assert!(self.heap.is_lean() || self.heap.site_of(&block) == site);
        let mut live = self.live.lock().unwrap();
        let overlapping = live.range(..=start + size).next_back().filter(|(other, (size, _))| *other + size >= start);
        assert_eq!(overlapping, None);
        live.insert(start, (size, fill));
    }

    fn take_any(&self, rng: &mut Rng) -> Option<(usize, usize, u8)> {
        let mut live = self.live.lock().unwrap();
        let start = *live.keys().nth(rng.usize(..live.len().max(1)))?;
        let (size, fill) = live.remove(&start)?;
        assert!(bytes(start, size).iter().all(|&byte| byte == fill));
        Some((start, size, fill))
    }

    fn step(&self, rng: &mut Rng, local: &Local, growing: bool) {
        let size = match rng.u32(..1000) {
            0 => rng.usize(..6 << 20),
            1..30 => rng.usize(..200_000),
            30..200 => rng.usize(..17_000),
            _ => rng.usize(..130),
        };
        let (site, alignment) = (rng.u32(..SITES), if rng.u8(..8) == 0 { 16 << rng.u32(..14) } else { 16 });
        let tag = Tag::new(site, State::Malloc);
        match rng.u32(..100) {
            0 => {
                let side = if rng.bool() { Side::End } else { Side::Start };
                let start = self.heap.allocate_guarded(size, alignment, side, tag, &self.log).unwrap();
                assert!(start.is_multiple_of(alignment) && bytes(start, size).iter().all(|&byte| byte == 0));
                self.adopt(rng, start, size, site);
            }
            1 => match rng.u8(..3) {
                0 => drop(self.heap.trim()),
                1 => local.return_slots(&self.heap, &self.log),
                _ => self.heap.set_clock(u64::from(self.heap.now()) + 1),
            },
            2..12 => {
                let Some((start, old_size, fill)) = self.take_any(rng) else { return };
                let (block, size) = (self.heap.block_at(start).unwrap(), rng.usize(old_size / 2..=old_size * 3 / 2));
                // SAFETY: the block is live, and no other thread has it.
                let resized = unsafe {
                    (block.span.is(SpanKind::Small) && self.heap.resize_small(&block, size, tag))
                        || (block.span.is(SpanKind::Large) && self.heap.resize_large(&block, size, tag, &self.log))
                };
                assert!(bytes(start, size.min(old_size)).iter().all(|&byte| byte == fill));
                if resized { self.adopt(rng, start, size, site) } else { self.free(local, start) }
            }
            roll if (roll < 65) == growing => {
                let start = self.allocate(local, site, size, alignment);
                assert!(start.is_multiple_of(alignment));
                self.adopt(rng, start, size, site);
            }
            _ => drop(self.take_any(rng).map(|(start, _, _)| self.free(local, start))),
        }
    }

    /// Two threads allocate and free each other's blocks; then everything must have come back.
    fn exercise(&self, seed: u64) {
        std::thread::scope(|scope| {
            for arena in 0..2 {
                scope.spawn(move || {
                    let (mut rng, local) = (Rng::with_seed(seed + u64::from(arena)), self.local(arena));
                    (0..24_000).for_each(|step| self.step(&mut rng, local, step / 4000 % 2 == 0));
                    while let Some((start, _, _)) = self.take_any(&mut rng) {
                        self.free(local, start);
                    }
                    local.drain_all(&self.heap, &self.log);
                    local.return_slots(&self.heap, &self.log);
                });
            }
        });
        assert_eq!(*self.log.damage.lock().unwrap(), []);
        assert_eq!((self.heap.occupied_bytes(), self.heap.guards.live_blocks()), (0, 0));
        let still_filling = self
            .heap
            .spans()
            .filter(|span| span.is(SpanKind::Small))
            .inspect(|span| assert!(self.heap.is_filling(span)));
        assert_eq!(self.log.held.load(Relaxed) as usize, still_filling.map(|span| span.range().len()).sum());
        self.heap.trim();
        assert_eq!(self.heap.footprint().dirty, 0);
    }

    fn is_ordinary(&self, address: usize) -> bool {
        // SAFETY: the heap says whether it is lean.
        unsafe { Local::ordinary_block(&self.heap, self.heap.is_lean(), address, State::Malloc) }.is_some()
    }

    fn take_damage(&self) -> Vec<(DamageKind, usize, usize)> {
        std::mem::take(&mut self.log.damage.lock().unwrap())
    }
}

#[test]
fn blocks_keep_their_contents_and_never_overlap() {
    World::new(false, true).exercise(10);
}

#[test]
fn so_they_do_in_a_lean_heap_without_guard_regions() {
    World::new(true, false).exercise(20);
}

#[test]
fn one_changed_byte_is_blamed_once_on_its_own_block() {
    let (world, mut rng) = (World::new(false, true), Rng::with_seed(30));
    let local = world.local(0);
    for size in (1..600).chain([4095, 4096, 16_383, 16_384, 20_480, 5 << 20]) {
        let start = world.allocate(local, 1, size, 16);
        bytes(start, size + 1)[size] = rng.u8(..0xc0);
        assert!(!world.is_ordinary(start));
        world.free(local, start);
        assert_eq!(world.take_damage(), [(DamageKind::Overflow, start, start + size)]);

        let offset = rng.usize(..size.min(64));
        bytes(start, size)[offset] = rng.u8(..0xc0);
        local.drain_all(&world.heap, &world.log);
        assert_eq!(world.take_damage(), [(DamageKind::WriteAfterFree, start, start + offset)]);
    }
}

#[test]
fn a_long_overflow_is_blamed_on_where_it_began_whichever_block_is_freed_first() {
    let (world, mut rng) = (World::new(false, true), Rng::with_seed(40));
    let local = world.local(0);
    for class in 0..16 {
        let size = class * 16 + rng.usize(1..16);
        let mut row: Vec<usize> = (0..8).map(|_| world.allocate(local, 1, size, 16)).collect();
        let culprit = row[1];
        world.free(local, row.remove(3));
        bytes(culprit, row[5] + 1 - culprit).fill(b'x');
        rng.shuffle(&mut row);
        row.into_iter().for_each(|start| world.free(local, start));
        local.drain_all(&world.heap, &world.log);
        assert_eq!(world.take_damage(), [(DamageKind::Overflow, culprit, culprit + size)], "size {size}");
    }
}

#[test]
fn only_the_start_of_a_live_block_takes_the_fast_path() {
    let world = World::new(false, true);
    let local = world.local(0);
    for size in (0..class::COUNT).map(|class| class::slot_size(class) - 1) {
        let starts: Vec<usize> = (0..40).map(|_| world.allocate(local, 2, size, 16)).collect();
        let is_ordinary = |address| world.is_ordinary(address);
        assert!(
            starts.iter().all(|&start| is_ordinary(start) && (1..=size).all(|offset| !is_ordinary(start + offset)))
        );
        world.free(local, starts[0]);
        assert!(!is_ordinary(starts[0]));
    }
}

#[test]
fn the_quarantine_keeps_its_order_while_its_ring_grows() {
    let world = World::new(false, true);
    let local = world.local_with_quarantine(0, 4096, 64 << 10);
    // SAFETY: this thread is the owner.
    let waiting = || unsafe { local.view().quarantined(&world.heap) };
    let mut freed = Vec::new();
    // The large ones make the ring wrap at its first length.
    for size in [1000; 700].into_iter().chain([8; 6000]) {
        freed.push(world.allocate(local, 1, size, 16));
        world.free(local, freed[freed.len() - 1]);
        if freed.len().is_multiple_of(37) {
            let waiting = waiting().map(|(block, _)| block.start);
            assert!(waiting.zip(freed.iter().rev()).all(|(waiting, &freed)| waiting == freed));
        }
    }
    assert!(waiting().count() > 3500);
}

#[test]
fn a_span_stays_old_however_long_the_clock_runs() {
    const DAY: u64 = 86_400_000;
    let world = World::new(false, false);
    world.heap.set_clock(5);
    let span = world.heap.span_at(world.allocate(world.local(0), 1, 40, 16)).unwrap();
    for day in (1..120).chain([400, 401]) {
        world.heap.set_clock(day * DAY + 5);
        let age = u64::from(world.heap.time_since(span.born.get()));
        assert!((day.min(12) * DAY..=day * DAY).contains(&age), "day {day}: {age}");
    }
}

#[test]
fn empty_pages_go_back_while_other_threads_allocate() {
    let world = &*World::new(false, false);
    std::thread::scope(|scope| {
        let worker = scope.spawn(move || {
            let (mut rng, local) = (Rng::with_seed(9), world.local(0));
            (0..6000).for_each(|step| world.step(&mut rng, local, step / 1000 % 2 == 0));
        });
        while !worker.is_finished() {
            world.heap.spans().for_each(|span| world.heap.give_back_empty_pages(span));
            world.heap.for_each_tagged_site(|site| assert!(site < SITES));
        }
    });
    assert_eq!(*world.log.damage.lock().unwrap(), []);
}
