//! The word that describes a block.

use heapwarden_sys::cell::{U16, U32};

const SLACK_BITS: u32 = 10;
const STATE_BITS: u32 = 3;
const SITE_SHIFT: u32 = SLACK_BITS + STATE_BITS;
const STATE_MASK: u32 = ((1 << STATE_BITS) - 1) << SLACK_BITS;
pub const MAX_SITES: usize = 1 << (32 - SITE_SHIFT);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum State {
    /// The tag still tells of the slot's last block.
    Free,
    Quarantined,
    Malloc,
    New,
    NewArray,
    /// Live, and any function may free it.
    AnyFamily,
    /// Live, and a scan takes it for reachable and whole: a free of it was refused, or it is being resized.
    Excused,
}

/// Slack (the slot's size less the block's), state and site, from the low bits up. A lean heap stores only the low
/// half, with the block's [`bell_bit`] for a site.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct Tag(pub u32);

impl Tag {
    pub const MAX_SLACK: usize = (1 << SLACK_BITS) - 1;

    #[inline(always)]
    pub const fn new(site: u32, state: State) -> Self {
        Self(site << SITE_SHIFT | (state as u32) << SLACK_BITS)
    }

    #[inline(always)]
    pub fn site(self) -> u32 {
        self.0 >> SITE_SHIFT
    }

    #[inline(always)]
    pub fn slack(self) -> usize {
        self.0 as usize & Self::MAX_SLACK
    }

    #[inline(always)]
    pub fn is(self, state: State) -> bool {
        self.0 & STATE_MASK == (state as u32) << SLACK_BITS
    }

    #[inline(always)]
    pub fn is_live(self) -> bool {
        self.0 & STATE_MASK >= (State::Malloc as u32) << SLACK_BITS
    }

    #[inline(always)]
    pub fn with_state(self, state: State) -> Self {
        Self(self.0 & !STATE_MASK | (state as u32) << SLACK_BITS)
    }

    /// Stores the tag of a new block. `self` has no slack yet.
    ///
    /// # Safety
    /// `tags` is a span's array of the width that `lean` implies, and has this index.
    #[inline(always)]
    pub(crate) unsafe fn store_new(self, tags: usize, index: usize, lean: bool, start: usize, slack: usize) {
        let site_bits =
            if lean { self.0 & STATE_MASK | u32::from(bell_bit(self.site(), start)) << SITE_SHIFT } else { self.0 };
        // SAFETY: passed on to the caller.
        unsafe { Self(site_bits | slack as u32).store(tags, index, lean) }
    }

    /// # Safety
    /// As for [`Self::store_new`].
    #[inline(always)]
    pub(crate) unsafe fn store(self, tags: usize, index: usize, lean: bool) {
        // SAFETY: passed on to the caller; the cells have the layout of plain integers.
        unsafe {
            if lean {
                (*(tags as *const U16).add(index)).set(self.0 as u16);
            } else {
                (*(tags as *const U32).add(index)).set(self.0);
            }
        }
    }

    /// # Safety
    /// As for [`Self::store_new`].
    #[inline(always)]
    pub(crate) unsafe fn load(tags: usize, index: usize, lean: bool) -> Self {
        // SAFETY: passed on to the caller; the cells have the layout of plain integers.
        unsafe {
            if lean {
                Self((*(tags as *const U16).add(index)).get().into())
            } else {
                Self((*(tags as *const U32).add(index)).get())
            }
        }
    }
}

/// Bell's encoding: a bit that a block's own site always reproduces, and any other site half of the time.
#[inline(always)]
pub fn bell_bit(site: u32, start: usize) -> bool {
    let mixed = (start as u64 ^ u64::from(site) << 45 ^ u64::from(site)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ mixed >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93) >> 63 != 0
}
