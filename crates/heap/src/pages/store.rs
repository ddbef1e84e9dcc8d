//! Memory for the tags and hole bitmaps of small spans.

use heapwarden_sys::area::{Bump, Window};
use heapwarden_sys::{PAGE, memory};

/// Eight sizes to a doubling, from 64 bytes to 128 KiB.
const SIZES: usize = 80;

/// Free pieces of each size are linked through their first word.
pub struct Store {
    memory: Bump,
    resident: [usize; SIZES],
    purged: [usize; SIZES],
    purgeable: usize,
    in_use: usize,
}

/// The index and true size of the pieces that hold `bytes`.
fn size_for(bytes: usize) -> (usize, usize) {
    let lines = bytes.div_ceil(64);
    let shift = lines.ilog2().saturating_sub(3) as usize;
    let steps = lines.div_ceil(1 << shift);
    (shift * 8 + steps, (steps << shift) * 64)
}

const PURGEABLE_FROM: usize = 2 * PAGE;

fn pop(head: &mut usize) -> Option<usize> {
    let piece = Some(*head).filter(|&piece| piece != 0)?;
    // SAFETY: a listed piece is unused store memory that starts with the link.
    *head = unsafe { *(piece as *const usize) };
    Some(piece)
}

fn push(head: &mut usize, piece: usize) {
    // SAFETY: the piece is unused store memory.
    unsafe { *(piece as *mut usize) = core::mem::replace(head, piece) };
}

impl Store {
    pub const fn new() -> Self {
        Self { memory: Bump::new(), resident: [0; SIZES], purged: [0; SIZES], purgeable: 0, in_use: 0 }
    }

    pub fn place(&self, window: &mut Window) {
        self.memory.place(window, 128 << 10, 1 << 39);
    }

    pub fn in_use(&self) -> usize {
        self.in_use
    }

    /// The contents are arbitrary.
    pub fn take(&mut self, bytes: usize) -> Option<usize> {
        let (index, size) = size_for(bytes);
        let resident = pop(&mut self.resident[index]);
        if resident.is_some() && size >= PURGEABLE_FROM {
            self.purgeable -= size;
        }
        let piece =
            resident.or_else(|| pop(&mut self.purged[index])).or_else(|| Some(self.memory.take(size)? as usize))?;
        self.in_use += size;
        Some(piece)
    }

    pub fn give(&mut self, piece: usize, bytes: usize) {
        let (index, size) = size_for(bytes);
        push(&mut self.resident[index], piece);
        self.in_use -= size;
        self.purgeable += if size >= PURGEABLE_FROM { size } else { 0 };
    }

    /// Returns the whole pages inside free pieces to the system, until about `target` bytes are left.
    pub fn purge(&mut self, target: usize) {
        for index in (size_for(PURGEABLE_FROM).0..SIZES).rev() {
            let size = ((8 + index % 8) << (index / 8 - 1)) * 64;
            while self.purgeable > target
                && let Some(piece) = pop(&mut self.resident[index])
            {
                let inside = (piece + 8).next_multiple_of(PAGE)..(piece + size) / PAGE * PAGE;
                // SAFETY: the piece is free, and its link is not in the range.
                let _ = unsafe { memory::advise(inside, libc::MADV_DONTNEED) };
                push(&mut self.purged[index], piece);
                self.purgeable -= size;
            }
        }
    }
}
