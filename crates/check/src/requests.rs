//! Valgrind's client requests, as programs built with valgrind.h and memcheck.h make them.
//!
//! They act on memory from the heap, which alone has a shadow.

use alloc::collections::BTreeMap;

use heapwarden_translator::asm::{RAX, RDX};
use heapwarden_translator::iced_x86::{Instruction, Register};
use heapwarden_translator::sys::{self, Lock};
use heapwarden_translator::{Registers, exclusive};

use crate::report::{self, Blame};
use crate::shadow::{self, FREED_PART, NO_ACCESS, Shadow, UNINITIALISED};
use crate::{access, blocks, settings};

/// Four rotations of `rdi` that add up to none.
const PREAMBLE: [u8; 16] = *b"\x48\xc1\xc7\x03\x48\xc1\xc7\x0d\x48\xc1\xc7\x3d\x48\xc1\xc7\x33";

const RUNNING_ON_VALGRIND: u64 = 0x1001;
const DISCARD_TRANSLATIONS: u64 = 0x1002;
const MALLOCLIKE_BLOCK: u64 = 0x1301;
const FREELIKE_BLOCK: u64 = 0x1302;
const CREATE_MEMPOOL: u64 = 0x1303;
const DESTROY_MEMPOOL: u64 = 0x1304;
const MEMPOOL_ALLOC: u64 = 0x1305;
const MEMPOOL_FREE: u64 = 0x1306;
const MEMPOOL_TRIM: u64 = 0x1307;
const MOVE_MEMPOOL: u64 = 0x1308;
const MEMPOOL_CHANGE: u64 = 0x1309;
const MEMPOOL_EXISTS: u64 = 0x130a;
const RESIZEINPLACE_BLOCK: u64 = 0x130b;
const STACK_REGISTER: u64 = 0x1501;
const STACK_DEREGISTER: u64 = 0x1502;
const MAKE_MEM_NOACCESS: u64 = 0x4d43_0000;
const MAKE_MEM_UNDEFINED: u64 = 0x4d43_0001;
const MAKE_MEM_DEFINED: u64 = 0x4d43_0002;
const CHECK_MEM_IS_ADDRESSABLE: u64 = 0x4d43_0004;
const CHECK_MEM_IS_DEFINED: u64 = 0x4d43_0005;
const MAKE_MEM_DEFINED_IF_ADDRESSABLE: u64 = 0x4d43_000b;

/// The pool of malloc-like blocks.
const NO_POOL: u64 = 0;

#[derive(Clone, Copy)]
struct Pool {
    red_zone: u64,
    zeroed: bool,
}

struct Pools {
    pools: BTreeMap<u64, Pool>,
    /// Sizes, by pool and address.
    chunks: BTreeMap<(u64, u64), u64>,
}

/// Locked only inside the translator's lock.
static POOLS: Lock<Pools> = Lock::new(Pools { pools: BTreeMap::new(), chunks: BTreeMap::new() });

/// Whether this `xchg` completes a request.
pub fn ends_at(instruction: &Instruction) -> bool {
    [instruction.op0_register(), instruction.op1_register()] == [Register::RBX; 2]
        && sys::peek(instruction.ip() - PREAMBLE.len() as u64) == Some(PREAMBLE)
}

/// Changes what lies inside a live block, and so never a red zone of ours.
fn mark(address: u64, length: u64, state: u8) {
    if let Some(block) = blocks::containing(address) {
        shadow::fill(address, length.min((block.start + block.size) as u64 - address), state);
    }
}

fn undefined() -> u8 {
    if settings::copies_carry_taint() { UNINITIALISED } else { 0 }
}

/// `rax` points to the request and its arguments, and `rdx` holds the default answer.
pub fn serve(registers: &mut Registers, blame: &Blame) {
    let Some(request @ [number, address, length, ..]) = sys::peek::<[u64; 6]>(registers.general[RAX as usize]) else {
        return;
    };
    let answer = &mut registers.general[RDX as usize];
    let first_bad = |find: fn(Shadow) -> Option<u64>| {
        Shadow::of(address, length).and_then(find).map_or(0, |offset| address + offset)
    };
    match number {
        RUNNING_ON_VALGRIND => *answer = 1,
        // Generated code checks itself.
        DISCARD_TRANSLATIONS | STACK_DEREGISTER => {}
        STACK_REGISTER => blocks::used_as_stack(address.min(length)),
        MAKE_MEM_NOACCESS => mark(address, length, NO_ACCESS),
        MAKE_MEM_UNDEFINED => mark(address, length, undefined()),
        MAKE_MEM_DEFINED => mark(address, length, 0),
        MAKE_MEM_DEFINED_IF_ADDRESSABLE => shadow::define(address, length),
        CHECK_MEM_IS_ADDRESSABLE => {
            *answer = first_bad(Shadow::first_forbidden);
            access::reach(address, length, false, blame);
        }
        CHECK_MEM_IS_DEFINED => {
            *answer = first_bad(|shadow| shadow.first_forbidden().or_else(|| shadow.first_uninitialised()));
            access::read(
                address,
                length,
                &Blame { detail: "the program asked for these bytes to be checked", ..*blame },
            );
        }
        MALLOCLIKE_BLOCK..=RESIZEINPLACE_BLOCK => exclusive(|_| POOLS.with(|pools| pools.serve(request, answer))),
        _ => report::IGNORED_REQUESTS.add_one(),
    }
}

impl Pools {
    fn serve(&mut self, [number, a, b, c, d, _]: [u64; 6], answer: &mut u64) {
        match number {
            MALLOCLIKE_BLOCK => self.allocate(NO_POOL, a, b, Pool { red_zone: c, zeroed: d != 0 }),
            FREELIKE_BLOCK => self.free(NO_POOL, a),
            RESIZEINPLACE_BLOCK => {
                self.chunks.entry((NO_POOL, a)).and_modify(|size| *size = c);
                mark(a.wrapping_add(b.min(c)), b.abs_diff(c), if c > b { undefined() } else { NO_ACCESS });
                mark(a.wrapping_add(c), d, NO_ACCESS);
            }
            CREATE_MEMPOOL => _ = self.pools.insert(a, Pool { red_zone: b, zeroed: c != 0 }),
            DESTROY_MEMPOOL => {
                self.pools.remove(&a);
                self.free_all(a, |_| true);
            }
            MEMPOOL_ALLOC => {
                self.allocate(a, b, c, self.pools.get(&a).copied().unwrap_or(Pool { red_zone: 0, zeroed: false }))
            }
            MEMPOOL_FREE => self.free(a, b),
            MEMPOOL_TRIM => self.free_all(a, |start| start.wrapping_sub(b) >= c),
            MOVE_MEMPOOL => {
                let moved: alloc::vec::Vec<_> = self.chunks.extract_if((a, 0)..=(a, u64::MAX), |_, _| true).collect();
                self.chunks.extend(moved.into_iter().map(|((_, start), size)| ((b, start), size)));
                let pool = self.pools.remove(&a);
                self.pools.extend(pool.map(|pool| (b, pool)));
            }
            MEMPOOL_CHANGE => {
                let known = self.chunks.remove(&(a, b));
                self.chunks.extend(known.map(|_| ((a, c), d)));
            }
            MEMPOOL_EXISTS => *answer = self.pools.contains_key(&a).into(),
            _ => {}
        }
    }

    fn allocate(&mut self, pool: u64, start: u64, size: u64, Pool { red_zone, zeroed }: Pool) {
        if shadow::in_heap(start) {
            self.chunks.insert((pool, start), size);
            mark(start.wrapping_sub(red_zone), red_zone, NO_ACCESS);
            mark(start, size, if zeroed { 0 } else { undefined() });
            mark(start.wrapping_add(size), red_zone, NO_ACCESS);
        }
    }

    fn free(&mut self, pool: u64, start: u64) {
        if let Some(size) = self.chunks.remove(&(pool, start)) {
            mark(start, size, FREED_PART);
        }
    }

    fn free_all(&mut self, pool: u64, doomed: impl Fn(u64) -> bool) {
        for ((_, start), size) in self.chunks.extract_if((pool, 0)..=(pool, u64::MAX), |key, _| doomed(key.1)) {
            mark(start, size, FREED_PART);
        }
    }
}
