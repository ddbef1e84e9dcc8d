//! Size classes. No step is over 512 bytes, so that a block's slack fits in its tag.

pub const COUNT: usize = 72;
/// Stands for "too big for a class".
pub const LARGE: usize = COUNT;
pub const LARGEST_SLOT: usize = 16384;
const WIDEST_STEP: usize = 512;

const SLOT_SIZES: [u16; COUNT] = {
    let mut sizes = [16u16; COUNT];
    let mut class = 1;
    while class < COUNT {
        let previous = sizes[class - 1];
        let step = match previous {
            ..256 => 16,
            256..4096 => (1 << previous.ilog2()) / 8,
            _ => WIDEST_STEP as u16,
        };
        sizes[class] = previous + step;
        class += 1;
    }
    assert!(sizes[COUNT - 1] as usize == LARGEST_SLOT);
    sizes
};

/// Indexed by the offset of a block's last byte, in sixteens.
static CLASSES: [u8; LARGEST_SLOT / 16] = {
    let mut classes = [0; LARGEST_SLOT / 16];
    let (mut index, mut class) = (0, 0);
    while index < classes.len() {
        class += (index * 16 >= SLOT_SIZES[class] as usize) as usize;
        classes[index] = class as u8;
        index += 1;
    }
    classes
};

pub fn slot_size(class: usize) -> usize {
    SLOT_SIZES[class].into()
}

/// The smallest class with room for a block and one canary byte.
#[inline(always)]
pub fn with_canary(size: usize) -> usize {
    CLASSES.get(size / 16).map_or(LARGE, |&class| class.into())
}

pub(crate) fn holding(bytes: usize) -> usize {
    with_canary(bytes.saturating_sub(1))
}

/// The first class from `class` on whose every slot is aligned.
pub(crate) fn aligned(class: usize, alignment: usize) -> usize {
    let fits = |&class: &usize| alignment <= WIDEST_STEP && slot_size(class).is_multiple_of(alignment);
    (class..COUNT).find(fits).unwrap_or(LARGE)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_size_and_alignment_gets_a_tight_slot_with_a_canary() {
        for size in 0..LARGEST_SLOT {
            let class = with_canary(size);
            assert!(slot_size(class) > size && (class == 0 || slot_size(class - 1) <= size));
            assert!((4..10).all(|power| slot_size(aligned(class, 1 << power)) - size <= WIDEST_STEP));
        }
        assert_eq!((with_canary(LARGEST_SLOT), aligned(0, 1024)), (LARGE, LARGE));
    }
}
