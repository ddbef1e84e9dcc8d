//! The parts of the runtime, wired as `heapwarden_runtime` wires them but on a test's own memory, with the test in the
//! monitor's place. Nothing is interposed, and each [`Bed`] is independent of the others.

mod made_up_stack;
mod place;
mod world;

use std::sync::Mutex;

use heapwarden_detectors::Layers;
use heapwarden_errors::Errors;
use heapwarden_heap::{Block, Config, Damage, Heap, Observer, Span, State, Tag, class};
use heapwarden_host::Host;
use heapwarden_link::Link;
use heapwarden_protocol::{Gap, MAX_MESSAGE_WORDS, Message, Note, Options, Segment, Slot};
use heapwarden_stacks::{Modules, Sites, Walker};
use heapwarden_sys::area::{Bump, Window};
use heapwarden_sys::cell::StartValue;
use heapwarden_sys::memory;
use heapwarden_threads::{Held, Quarantine, SignalStacks, Threads};

pub use made_up_stack::MadeUpStack;
pub use place::Place;

const SLOTS: usize = 4;

/// Parts refer to one another for good, as the runtime's statics do.
pub fn leak<T>(part: T) -> &'static T {
    Box::leak(Box::new(part))
}

/// Hears nothing, and fails the test on damage.
pub struct Undamaged;

impl Observer for Undamaged {
    fn held(&self, _: u32, _: isize) {}
    fn damaged(&self, damage: Damage) {
        panic!("{:?} at {:x?}", damage.kind, damage.bytes);
    }
    fn thaw(&self, _: &Span) -> bool {
        true
    }
}

pub struct Bed {
    pub layers: Layers,
    pub memory: &'static Bump,
    pub segment: Segment<'static>,
    window: Mutex<Window>,
}

impl std::ops::Deref for Bed {
    type Target = Layers;
    fn deref(&self) -> &Layers {
        &self.layers
    }
}

impl Default for Bed {
    fn default() -> Self {
        Self::new(Options::DEFAULT)
    }
}

impl Bed {
    pub fn new(options: Options) -> Self {
        let place = Place::vacant();
        let (options, host, heap, memory) =
            (leak(StartValue::new(options)), leak(Host::new()), leak(Heap::new()), leak(Bump::new()));
        let modules = leak(Modules::new(host, memory));
        let (walker, sites) = (leak(Walker::new(options, host, modules)), leak(Sites::new(options, heap, memory)));
        let (link, threads) = (leak(Link::new(modules)), leak(Threads::new(host, heap, memory)));
        let errors = leak(Errors::new(options, host, heap, modules, walker, sites, link, threads));
        let (signal_stacks, world) = (leak(SignalStacks::new()), world::new(host, modules, walker));

        let mut window = place.window();
        memory.place(&mut window, 64 << 10, 1 << 30);
        heap.start(&Config { lean: options.lean, ..place.heap_config() }, &mut window).unwrap();
        host.start(heap.extent());
        walker.start(&mut window);
        sites.start(&mut window);
        modules.start(&mut window);
        threads.start(&mut window);
        signal_stacks.place(&mut window);
        world.place(&mut window);
        let shared = memory::map(Segment::bytes(SLOTS), libc::MAP_SHARED | libc::MAP_ANONYMOUS).unwrap();
        // SAFETY: the memory was just mapped with that size, and stays so.
        let segment = unsafe { Segment::at(shared as *const u8, SLOTS) };
        link.attach_to(segment);

        let layers =
            Layers { options, host, heap, modules, walker, sites, link, threads, signal_stacks, world, errors };
        Self { layers, memory, segment, window: Mutex::new(window) }
    }

    /// For a detector's `start`.
    pub fn with_window(&self, start: impl FnOnce(&mut Window)) {
        start(&mut self.window.lock().unwrap());
    }

    /// A thread's state, whose quarantine holds 16 blocks.
    pub fn thread(&self) -> Held {
        self.threads.claim(Quarantine { blocks: 16, bytes: 1 << 20 }, |_| {}).unwrap()
    }

    /// A zeroed block from a made-up stack of one frame.
    pub fn allocate(&self, thread: &Held, frame: u64, size: usize) -> Block<'static> {
        let (tag, class) = (Tag::new(self.sites.intern(&[frame]), State::Malloc), self.heap.class_for(size));
        let start = if class == class::LARGE {
            self.heap.allocate_large(size, 16, tag, true, &Undamaged)
        } else {
            let group = self.sites.home(self.sites.get(tag.site()), class);
            // SAFETY: the group is of the size's class.
            let take = || unsafe { thread.local.take(self.heap.is_lean(), group, size, tag) };
            take().or_else(|| thread.local.refill(self.heap, group, &Undamaged).and_then(|_| take()))
        };
        let block = self.heap.block_at(start.unwrap()).unwrap();
        // SAFETY: the block is new.
        unsafe { std::ptr::write_bytes(block.start as *mut u8, 0, size) };
        block
    }

    /// What the first slot has said since the last call, without its announcements of modules.
    pub fn messages(&self) -> Vec<Message<'static>> {
        let mut all = messages_in(&self.segment.slots[0]);
        all.retain(|message| !matches!(message, Message::Module { .. }));
        all
    }

    pub fn gaps(&self) -> Vec<Gap> {
        let gap_in = |message| if let Message::Note { note: Note::Gap { gap } } = message { Some(gap) } else { None };
        self.messages().into_iter().filter_map(gap_in).collect()
    }
}

/// Empties the slot's ring.
pub fn messages_in(slot: &Slot) -> Vec<Message<'static>> {
    let mut buffer = [0; MAX_MESSAGE_WORDS];
    let next = || Some(Message::decode(slot.ring.pop(&mut buffer).unwrap()?.to_vec().leak()).unwrap());
    std::iter::from_fn(next).collect()
}
