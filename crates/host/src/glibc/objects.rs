//! Which loaded object holds an address. glibc answers that since 2.35; before, we search the loader's list.

use core::ops::Range;
use core::sync::atomic::Ordering::Acquire;
use core::sync::atomic::fence;

use heapwarden_sys::cell::{Flag, Usize};
use heapwarden_sys::memory::is_readable;

use super::Host;
use crate::elf::{Found, Object};

/// Indices of words in `struct link_map`. `REAL` points at the structure itself.
const NEXT: usize = 3;
const PREVIOUS: usize = 4;
const REAL: usize = 5;
const SEARCHED_WORDS: usize = 128;
const LONGEST_LIBRARY: usize = 1 << 30;
const MOST_OBJECTS: usize = 1 << 16;
const ATTEMPTS: usize = 64;
/// For the function if glibc has no such function.
const MISSING: usize = 1;

/// The start of `struct r_debug`.
#[repr(C)]
struct Debug {
    version: i32,
    first: Option<&'static Object>,
}

unsafe extern "C" {
    safe static _r_debug: Debug;
}

pub(super) struct Finder {
    /// `_dl_find_object`, or [`MISSING`].
    function: Usize,
    /// The index of `l_map_start`, which `l_map_end` follows.
    bounds: Usize,
    /// How many objects the process started with. They lead the list, and are never unloaded.
    permanent: Usize,
    /// Memory in which a freed record stays mapped.
    trusted: [Usize; 2],
    /// The process was running already, so only the objects before the loader are known to be permanent.
    pub came_late: Flag,
}

/// In the loader's order. Go past the objects that the process started with only while no thread can unload one.
pub fn all() -> impl Iterator<Item = &'static Object> {
    _r_debug.first.into_iter().flat_map(|first| [first].into_iter().chain(first.later()))
}

impl Finder {
    pub const fn new() -> Self {
        Self {
            function: Usize::new(0),
            bounds: Usize::new(0),
            permanent: Usize::new(0),
            trusted: [const { Usize::new(0) }; 2],
            came_late: Flag::new(false),
        }
    }

    pub fn trust(&self, range: Range<usize>) {
        self.trusted[0].set(range.start);
        self.trusted[1].set(range.end);
    }

    fn find(&self, address: usize) -> Option<Found> {
        if self.function.get() == 0 {
            self.choose_method();
        }
        if self.function.get() == MISSING {
            return (0..ATTEMPTS).find_map(|_| self.search(address).ok()).flatten();
        }
        let mut found = Found::new(0..0, core::ptr::null());
        // SAFETY: the type is that of `_dl_find_object`, and the structure has glibc's layout.
        let missed = unsafe {
            core::mem::transmute::<usize, unsafe extern "C" fn(usize, &mut Found) -> i32>(self.function.get())(
                address, &mut found,
            )
        };
        (missed == 0).then_some(found)
    }

    /// The first call comes at start-up, before any `dlopen`.
    #[cold]
    fn choose_method(&self) {
        if let Some(function) = super::original(c"_dl_find_object") {
            return self.function.set(function);
        }
        // The fields move from version to version, but we know what they hold for this library.
        let (own, inside) = (super::own_object(), word as *const () as usize);
        let record = core::ptr::from_ref(own) as usize;
        let holds_bounds = |&index: &usize| {
            word(record, index) == own.bias && (inside..inside + LONGEST_LIBRARY).contains(&word(record, index + 1))
        };
        self.bounds.set((REAL..SEARCHED_WORDS).find(holds_bounds).expect("the loader knows where this library lies"));
        let is_loader = |object: &Object| object.symbol(c"_rtld_global").is_some();
        self.permanent.set(all().take_while(|object| !(self.came_late.get() && is_loader(object))).count());
        self.function.set(MISSING);
    }

    /// Each record is read first, and believed only if it is still in the list afterwards.
    fn search(&self, address: usize) -> Result<Option<Found>, Changed> {
        let mut record = _r_debug.first.map_or(0, |first| core::ptr::from_ref(first) as usize);
        let (mut previous, mut best) = (0, None::<Found>);
        for position in 0..MOST_OBJECTS {
            if record == 0 {
                return Ok(best);
            }
            let is_permanent = position < self.permanent.get();
            let is_mapped = || {
                (self.trusted[0].get()..self.trusted[1].get()).contains(&record)
                    || [0, self.bounds.get() + 1].iter().all(|index| is_readable(record + 8 * index))
            };
            if !(is_permanent || record.is_multiple_of(8) && is_mapped()) {
                return Err(Changed);
            }
            let [start, end, next] = [self.bounds.get(), self.bounds.get() + 1, NEXT].map(|index| word(record, index));
            fence(Acquire);
            if !is_permanent
                && [word(record, REAL), word(record, PREVIOUS), word(previous, NEXT)] != [record, previous, record]
            {
                return Err(Changed);
            }
            // The kernel leaves holes between the segments of the executable and of the loader, where others may lie.
            if (start..end).contains(&address) && best.as_ref().is_none_or(|best| best.start < start) {
                best = Some(Found::new(start..end, record as *const Object));
                if start == address {
                    return Ok(best);
                }
            }
            (previous, record) = (record, next);
        }
        Err(Changed)
    }
}

fn word(record: usize, index: usize) -> usize {
    // SAFETY: callers pass a record of the loader's, which is longer than this. A freed one stays mapped in our heap.
    unsafe { (record as *const usize).add(index).read_volatile() }
}

/// Another thread unloaded an object under our feet.
struct Changed;

impl Host {
    /// The loaded object at an address. It takes no lock and is safe in a signal handler.
    pub fn find(&self, address: usize) -> Option<Found> {
        self.finder.find(address)
    }

    /// All of the object. [`Self::find`] gives only one segment of an executable that has holes between them.
    pub fn find_whole(&self, object: &Object) -> Option<Found> {
        self.find(object.symbol_names().as_ptr() as usize).map(Found::with_later_segments)
    }

    /// Whether [`Self::find`] may read a record that the loader has just freed, which must then stay accessible.
    pub fn reads_freed_records(&self) -> bool {
        self.finder.function.get() == MISSING
    }
}
