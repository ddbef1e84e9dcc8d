//! What the program has set on the pages of a large block. glibc unmaps such a block when it is freed, and programs
//! count on that to undo their settings; we use its pages again.

use core::ops::Range;
use core::sync::atomic::AtomicU8;
use core::sync::atomic::Ordering::Relaxed;

use heapwarden_heap::Block;
use heapwarden_sys::{PAGE, memory};

use crate::parts::HEAP;

/// From this size on, glibc may give a block pages that hold nothing else.
const MAPPED_APART_FROM: usize = 128 << 10;

#[derive(Clone, Copy)]
pub enum Setting {
    Protection = 1,
    Inheritance = 2,
    Locking = 4,
}

/// Those that the program has ever used in the heap. Most programs use none, and so pay for none.
static USED: AtomicU8 = AtomicU8::new(0);

pub fn note(setting: Setting, address: usize) {
    if HEAP.extent().contains(&address) {
        USED.fetch_or(setting as u8, Relaxed);
    }
}

/// For a block that is being freed or resized, before anything touches it.
#[inline]
pub fn undo(block: &Block) {
    if USED.load(Relaxed) != 0 && block.size >= MAPPED_APART_FROM {
        undo_on(block.start / PAGE * PAGE..block.start + block.room);
    }
}

#[cold]
fn undo_on(pages: Range<usize>) {
    let is_used = |setting: Setting| USED.load(Relaxed) & setting as u8 != 0;
    // SAFETY: the pages are this block's alone, and none of these calls changes what they hold.
    unsafe {
        if is_used(Setting::Protection) {
            let _ = memory::protect(pages.clone(), memory::READ_WRITE);
        }
        if is_used(Setting::Inheritance) {
            let _ = [libc::MADV_DOFORK, libc::MADV_KEEPONFORK].map(|advice| memory::advise(pages.clone(), advice));
        }
    }
    if is_used(Setting::Locking) {
        let _ = memory::unlock(pages);
    }
}

/// The kernel discards whole pages, so a range that ends with a block takes the canary along.
pub fn after_discarding(range: Range<usize>) {
    let ends_there = |block: &Block| {
        block.tag.is_live()
            && block.size >= MAPPED_APART_FROM
            && block.range().contains(&range.start)
            && (block.range().end / PAGE * PAGE + 1..=block.range().end).contains(&range.end)
    };
    // SAFETY: the block is live, and the program has just had its last page zeroed.
    HEAP.block_at(range.start).filter(ends_there).inspect(|block| unsafe { block.renew_canary() });
}
