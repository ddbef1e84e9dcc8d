//! Valgrind's client requests, as programs built with valgrind.h and memcheck.h make them.
//!
//! They act on memory from the heap, which alone has a shadow.

use heapwarden_translator::asm::{RAX, RDX};
use heapwarden_translator::guest::peek;
use heapwarden_translator::iced_x86::{Instruction, Register};
use heapwarden_translator::{Registers, exclusive};

use crate::blame::Blame;
use crate::checker::Checker;
use crate::layout::in_heap;
use crate::marks::Mark;
use crate::pools::{Pool, Pools};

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

/// Whether this `xchg` completes a request.
pub fn ends_at(instruction: &Instruction) -> bool {
    [instruction.op0_register(), instruction.op1_register()] == [Register::RBX; 2]
        && peek(instruction.ip() - PREAMBLE.len() as u64) == Some(PREAMBLE)
}

impl Checker {
    /// `rax` points to the request and its arguments, and `rdx` holds the default answer.
    pub fn serve_request(&self, registers: &mut Registers, blame: &Blame) {
        let Some(request @ [number, address, length, ..]) = peek::<[u64; 6]>(registers.general[RAX as usize]) else {
            return;
        };
        let answer = &mut registers.general[RDX as usize];
        match number {
            RUNNING_ON_VALGRIND => *answer = 1,
            // Generated code checks itself.
            DISCARD_TRANSLATIONS | STACK_DEREGISTER => {}
            STACK_REGISTER => self.used_as_stack(address.min(length)),
            MAKE_MEM_NOACCESS => self.mark(address, length, Mark::NoAccess),
            MAKE_MEM_UNDEFINED => self.mark(address, length, Mark::Undefined),
            MAKE_MEM_DEFINED => self.mark(address, length, Mark::Defined),
            MAKE_MEM_DEFINED_IF_ADDRESSABLE => self.shadow.define(address, length),
            CHECK_MEM_IS_ADDRESSABLE => {
                *answer = self.first_forbidden(address, length).unwrap_or(0);
                self.reach(address, length, false, blame);
            }
            CHECK_MEM_IS_DEFINED => {
                *answer = self
                    .first_forbidden(address, length)
                    .or_else(|| self.first_undefined(address, length))
                    .unwrap_or(0);
                self.read(
                    address,
                    length,
                    &Blame { detail: "the program asked for these bytes to be checked", ..*blame },
                );
            }
            MALLOCLIKE_BLOCK..=RESIZEINPLACE_BLOCK => exclusive(|_| self.pools.lock().serve(self, request, answer)),
            _ => self.counters.ignored_requests.add_one(),
        }
    }
}

impl Pools {
    fn serve(&mut self, checker: &Checker, [number, a, b, c, d, _]: [u64; 6], answer: &mut u64) {
        match number {
            MALLOCLIKE_BLOCK => self.allocate(checker, NO_POOL, a, b, Pool { red_zone: c, zeroed: d != 0 }),
            FREELIKE_BLOCK => self.free(checker, NO_POOL, a),
            RESIZEINPLACE_BLOCK => {
                self.chunks.entry((NO_POOL, a)).and_modify(|size| *size = c);
                checker.mark(
                    a.wrapping_add(b.min(c)),
                    b.abs_diff(c),
                    if c > b { Mark::Undefined } else { Mark::NoAccess },
                );
                checker.mark(a.wrapping_add(c), d, Mark::NoAccess);
            }
            CREATE_MEMPOOL => _ = self.pools.insert(a, Pool { red_zone: b, zeroed: c != 0 }),
            DESTROY_MEMPOOL => {
                self.pools.remove(&a);
                self.free_all(checker, a, |_| true);
            }
            MEMPOOL_ALLOC => self.allocate(
                checker,
                a,
                b,
                c,
                self.pools.get(&a).copied().unwrap_or(Pool { red_zone: 0, zeroed: false }),
            ),
            MEMPOOL_FREE => self.free(checker, a, b),
            MEMPOOL_TRIM => self.free_all(checker, a, |start| start.wrapping_sub(b) >= c),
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

    fn allocate(&mut self, checker: &Checker, pool: u64, start: u64, size: u64, Pool { red_zone, zeroed }: Pool) {
        if in_heap(start) {
            self.chunks.insert((pool, start), size);
            checker.mark(start.wrapping_sub(red_zone), red_zone, Mark::NoAccess);
            checker.mark(start, size, if zeroed { Mark::Defined } else { Mark::Undefined });
            checker.mark(start.wrapping_add(size), red_zone, Mark::NoAccess);
        }
    }

    fn free(&mut self, checker: &Checker, pool: u64, start: u64) {
        if let Some(size) = self.chunks.remove(&(pool, start)) {
            checker.mark(start, size, Mark::Freed);
        }
    }

    fn free_all(&mut self, checker: &Checker, pool: u64, doomed: impl Fn(u64) -> bool) {
        for ((_, start), size) in self.chunks.extract_if((pool, 0)..=(pool, u64::MAX), |key, _| doomed(key.1)) {
            checker.mark(start, size, Mark::Freed);
        }
    }
}
