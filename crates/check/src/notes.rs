//! Finding a block, and what we keep about it.

use heapwarden_runtime::checker::{self, BlockView};

use crate::layout::in_heap;
use crate::shadow::{SPECIAL, Shadow, ShadowMap};

pub const RED_ZONE: u64 = 16;

/// The live block that holds the address.
pub fn containing(address: u64) -> Option<BlockView> {
    containing_live_or_freed(address).filter(|block| block.live)
}

pub fn containing_live_or_freed(address: u64) -> Option<BlockView> {
    let inside = |block: &BlockView| (address as usize).wrapping_sub(block.start) < block.size;
    in_heap(address).then(|| checker::describe(address as usize))?.filter(inside)
}

/// A number kept in the spare bits of the shadow of a block's red zone. Zero when the block is new.
#[derive(Clone, Copy)]
pub enum Note {
    Age,
    LastUse,
    /// Whether a large block's shadow was mapped rather than written.
    Mapped,
}

impl Note {
    /// The bytes that hold it, six bits each.
    fn digits(self, map: &ShadowMap, block_end: u64) -> impl DoubleEndedIterator<Item = (Shadow, usize)> + use<> {
        let red_zone = map.of(block_end, RED_ZONE);
        [0..2, 2..6, 6..7][self as usize].clone().filter_map(move |offset| Some((red_zone?, offset)))
    }

    pub fn get(self, map: &ShadowMap, block: &BlockView) -> u32 {
        self.get_after(map, (block.start + block.size) as u64)
    }

    pub fn set(self, map: &ShadowMap, block: &BlockView, value: u32) {
        self.set_after(map, (block.start + block.size) as u64, value);
    }

    pub fn get_after(self, map: &ShadowMap, end: u64) -> u32 {
        self.digits(map, end).rfold(0, |value, (shadow, offset)| value << 6 | u32::from(shadow.get(offset) & !SPECIAL))
    }

    pub fn set_after(self, map: &ShadowMap, end: u64, value: u32) {
        for (digit, (shadow, offset)) in self.digits(map, end).enumerate() {
            shadow.annotate(offset, (value >> (6 * digit)) as u8);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::layout::WINDOW;
    use crate::shadow::{NO_ACCESS, is_forbidden};

    #[test]
    fn notes_keep_apart_and_never_make_a_byte_accessible_or_not() {
        let map = ShadowMap::for_test();
        Note::Age.set_after(&map, WINDOW, 5);
        assert_eq!(map.of(WINDOW, RED_ZONE).unwrap().summary(), 0);
        map.fill(WINDOW, RED_ZONE, NO_ACCESS);
        Note::Age.set_after(&map, WINDOW, 127);
        Note::LastUse.set_after(&map, WINDOW, 1_234_567);
        assert_eq!(
            [Note::Age, Note::LastUse, Note::Mapped].map(|note| note.get_after(&map, WINDOW)),
            [127, 1_234_567, 0]
        );
        assert_eq!(map.of(WINDOW, RED_ZONE).unwrap().mask(is_forbidden), 0xffff);
    }
}
