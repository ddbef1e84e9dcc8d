//! The checker's own memory.

use core::alloc::{GlobalAlloc, Layout};

use heapwarden_sys::lock::Lock;
use heapwarden_sys::memory;
use heapwarden_sys::sparse::Frontier;
use heapwarden_translator::guest::PAGE;

use crate::layout::{ARENA, ARENA_BYTES};

struct FreeLists {
    /// By the logarithm of the size. A free block starts with the address of the next.
    heads: [u64; 64],
    /// Small blocks are packed, and large ones lie apart so that their untouched pages cost nothing.
    next_small: u64,
    next_large: u64,
    small_frontier: Frontier,
}

/// Serves the host alone, inside the translator's lock.
pub struct Arena(Lock<FreeLists>);

impl Arena {
    /// # Safety
    /// There is only one, and [`ARENA`] is mapped before it is used.
    pub const unsafe fn new() -> Self {
        let small_frontier = Frontier::new(ARENA, LARGE);
        Self(Lock::new(FreeLists { heads: [0; 64], next_small: ARENA, next_large: ARENA + (1 << 30), small_frontier }))
    }
}

const LARGE: u64 = 64 << 10;

fn rounded(layout: Layout) -> u64 {
    layout.size().max(layout.align()).max(16).next_power_of_two() as u64
}

// SAFETY: blocks are aligned to their size or to a page, and each is handed out once until it is freed.
unsafe impl GlobalAlloc for Arena {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let size = rounded(layout);
        let lists = &mut *self.0.lock();
        let head = &mut lists.heads[size.ilog2() as usize];
        if *head != 0 {
            // SAFETY: `dealloc` wrote the link.
            return core::mem::replace(head, unsafe { (*head as *const u64).read() }) as *mut u8;
        }
        let (next, end) = match size {
            ..LARGE => {
                lists.small_frontier.reach(lists.next_small);
                (&mut lists.next_small, ARENA + (1 << 30))
            }
            _ => (&mut lists.next_large, ARENA + ARENA_BYTES),
        };
        let start = next.next_multiple_of(size.min(PAGE));
        *next = start + size;
        (if *next <= end { start } else { 0 }) as *mut u8
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let size = rounded(layout);
        // SAFETY: the block is ours again; MADV_DONTNEED only empties it.
        unsafe {
            if size >= LARGE {
                let _ = memory::advise(block.addr()..block.addr() + size as usize, libc::MADV_DONTNEED);
            }
            let mut lists = self.0.lock();
            block.cast::<u64>().write(core::mem::replace(&mut lists.heads[size.ilog2() as usize], block as u64));
        }
    }
}
