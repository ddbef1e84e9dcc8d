//! Builds event streams and runs them.

use std::ops::Range;

use heapwarden_model::{Access, AccessKind, Block, Design, Event, Outcome, Session, Window, plan};

pub const BASE: u64 = 1 << 32;
pub const HEAP: Range<u64> = BASE..BASE << 4;

pub fn access(kind: AccessKind, address: u64, size: u64) -> Access {
    Access { kind, address, size, pc: 1, instructions: 3 }
}

pub fn read(address: u64, size: u64) -> Event {
    Event::Access(access(AccessKind::Read, address, size))
}

pub fn write(address: u64, size: u64) -> Event {
    Event::Access(access(AccessKind::Write, address, size))
}

pub fn block(address: u64, size: u64) -> Block {
    Block { address, size, stride: (size + 16).next_multiple_of(16), site: 7 }
}

pub fn malloc(address: u64, size: u64) -> Event {
    Event::Allocate { block: block(address, size), zeroed: false }
}

pub fn calloc(address: u64, size: u64) -> Event {
    Event::Allocate { block: block(address, size), zeroed: true }
}

pub fn free(address: u64) -> Event {
    Event::Free { address, site: 9 }
}

pub fn words(text: &str) -> Vec<String> {
    text.split_whitespace().map(str::to_owned).collect()
}

pub fn run_window(designs: &[Design], sets: &str, window: Window, events: &[Event]) -> Outcome {
    let mut session = Session::new(&plan(designs, &words(sets), &[], &[]).unwrap(), HEAP, window);
    events.iter().for_each(|event| session.feed(event));
    session.finish()
}

pub fn run(design: Design, sets: &str, events: &[Event]) -> Outcome {
    run_window(&[design], sets, Window::default(), events)
}

pub struct Random(pub u64);

impl Random {
    pub fn below(&mut self, bound: u64) -> u64 {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (self.0 >> 33) % bound
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u64) as usize]
    }
}

/// Allocations and accesses in a small heap of four size classes that is reused at once; some are bugs.
/// Each event's position is its `pc` or its site, so that no two bugs fold.
pub fn random_trace(seed: u64, length: u64) -> Vec<Event> {
    const STRIDES: [u64; 4] = [32, 48, 208, 1600];
    const SLOTS: u64 = 24;
    let mut random = Random(seed);
    let mut live = [[None::<u64>; SLOTS as usize]; 4];
    let mut events = Vec::new();
    let (mut class, mut slot) = (0, 0);
    for position in 0..length {
        if random.below(3) == 0 {
            (class, slot) = (random.below(4) as usize, random.below(SLOTS) as usize);
        }
        let (stride, site) = (STRIDES[class], position as u32);
        let address_of = |slot: usize| BASE + 4096 + (class as u64) * 0x10000 + slot as u64 * stride;
        let address = address_of(slot);
        let any_size = random.below(stride - 7);
        let block = Block { address, size: random.pick(&[stride - 10, stride - 10, any_size]), stride, site };
        let event = match (live[class][slot], random.below(40)) {
            (None, 0..32) => {
                live[class][slot] = Some(block.size);
                Event::Allocate { block, zeroed: random.below(4) > 0 }
            }
            (Some(_), 0..2) | (None, 32) => {
                live[class][slot] = None;
                Event::Free { address, site }
            }
            (Some(_), 2) => {
                let target = random.below(SLOTS) as usize;
                if live[class][target].is_some() {
                    live[class][slot] = Some(block.size);
                    Event::Resize(block)
                } else {
                    (live[class][slot], live[class][target]) = (None, Some(block.size));
                    let to = address_of(target);
                    events.push(Event::Allocate { block: Block { address: to, ..block }, zeroed: false });
                    events.push(Event::Move { from: address, to });
                    Event::Free { address, site }
                }
            }
            (_, 3) => Event::SystemCall,
            (size, _) => {
                let kind = random.pick(&[AccessKind::Read, AccessKind::Write]);
                let offset = random.below(size.unwrap_or(8) + 4);
                let size = random.pick(&[1, 1, 1, 2, 2, 4, 4, 8, 8, 70]);
                let instructions = random.pick(&[1, 1, 5, 400]);
                Event::Access(Access { kind, address: address + offset - 1, size, pc: position, instructions })
            }
        };
        events.push(event);
    }
    events
}
