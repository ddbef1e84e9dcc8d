//! Addresses for one heap and its tables, which no other test of the process has.

use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use heapwarden_heap::{Config, EXTENT};
use heapwarden_sys::area::Window;
use heapwarden_sys::memory;

const MOST_PLACES: usize = 64;
/// There is no room for a whole extent each. A heap uses only the start of each of its regions, so they interleave.
const HEAPS: usize = 1 << 40;
const HEAP_SHIFT: usize = 1 << 32;
const REGIONS: usize = 3;
const WINDOWS: usize = 1 << 43;
const WINDOW_BYTES: usize = 1 << 40;

#[derive(Clone, Copy)]
pub struct Place(usize);

impl Place {
    pub fn vacant() -> Self {
        static TAKEN: AtomicUsize = AtomicUsize::new(0);
        let index = TAKEN.fetch_add(1, Relaxed);
        assert!(index < MOST_PLACES, "too many beds in one test program");
        Self(index)
    }

    pub fn window(self) -> Window {
        Window::new(self.tables())
    }

    fn tables(self) -> Range<usize> {
        WINDOWS + self.0 * WINDOW_BYTES..WINDOWS + (self.0 + 1) * WINDOW_BYTES
    }

    pub fn heap_config(self) -> Config {
        let base = HEAPS + self.0 * HEAP_SHIFT;
        Config {
            base,
            arenas: 1,
            lean: false,
            red_zone: None,
            shadow_offset: None,
            huge_pages: false,
            seal_after: u32::MAX,
        }
    }

    /// Makes the place fit for another heap.
    ///
    /// # Safety
    /// Nothing that was made there is used again.
    pub unsafe fn clear(self) {
        let region = |index| -> Range<usize> {
            let start = self.heap_config().base + index * (EXTENT / REGIONS);
            start..start + HEAP_SHIFT
        };
        // SAFETY: passed on to the caller.
        (0..REGIONS).map(region).chain([self.tables()]).for_each(|range| assert!(unsafe { memory::unmap(range) }));
    }
}
