//! Which loaded object holds an address. glibc answers that since 2.35; before, we search the loader's list.

use core::sync::atomic::{Ordering::Acquire, fence};

use heapwarden_heap::Usize;
use heapwarden_protocol::Frame;

use crate::HEAP;
use crate::elf::{Found, Object};
use crate::stacks::walk::is_readable;
use crate::stacks::{modules, sites};

/// Indices of words in `struct link_map`. `REAL` points at the structure itself.
const NEXT: usize = 3;
const PREVIOUS: usize = 4;
const REAL: usize = 5;
const SEARCHED_WORDS: usize = 128;
const LONGEST_LIBRARY: usize = 1 << 30;
const MOST_OBJECTS: usize = 1 << 16;
const ATTEMPTS: usize = 64;
/// In `FIND_OBJECT` if glibc has no such function.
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

static FIND_OBJECT: Usize = Usize::new(0);
/// The index of `l_map_start`, which `l_map_end` follows.
static BOUNDS: Usize = Usize::new(0);
/// How many objects the process started with. They lead the list, and are never unloaded.
static PERMANENT: Usize = Usize::new(0);

/// In the loader's order. Go past the objects that the process started with only while no thread can unload one.
pub fn all() -> impl Iterator<Item = &'static Object> {
    _r_debug.first.into_iter().flat_map(|first| [first].into_iter().chain(first.later()))
}

/// A search may read a record that the loader has just freed, and must not meet a guard there.
pub fn may_guard(site: u32) -> bool {
    FIND_OBJECT.get() != MISSING
        || !sites::frames(site).first().is_some_and(|&frame| modules::is_in_loader(Frame(frame)))
}

/// The loaded object at an address. It takes no lock and is safe in a signal handler.
pub fn find(address: usize) -> Option<Found> {
    if FIND_OBJECT.get() == 0 {
        choose_method();
    }
    if FIND_OBJECT.get() == MISSING {
        return (0..ATTEMPTS).find_map(|_| search(address).ok()).flatten();
    }
    let mut found = Found::new(0..0, core::ptr::null());
    // SAFETY: the type is that of `_dl_find_object`, and the structure has glibc's layout.
    let missed = unsafe {
        core::mem::transmute::<usize, unsafe extern "C" fn(usize, &mut Found) -> i32>(FIND_OBJECT.get())(
            address, &mut found,
        )
    };
    (missed == 0).then_some(found)
}

/// The first call comes at start-up, before any `dlopen`.
#[cold]
fn choose_method() {
    if let Some(function) = super::original(c"_dl_find_object") {
        return FIND_OBJECT.set(function);
    }
    // The fields move from version to version, but we know what they hold for this library.
    let (own, inside) = (Object::own(), choose_method as *const () as usize);
    let record = core::ptr::from_ref(own) as usize;
    let holds_bounds = |&index: &usize| {
        word(record, index) == own.bias && (inside..inside + LONGEST_LIBRARY).contains(&word(record, index + 1))
    };
    BOUNDS.set((REAL..SEARCHED_WORDS).find(holds_bounds).expect("the loader knows where this library lies"));
    PERMANENT.set(all().count());
    FIND_OBJECT.set(MISSING);
}

fn word(record: usize, index: usize) -> usize {
    // SAFETY: callers pass a record of the loader's, which is longer than this. A freed one stays mapped in our heap.
    unsafe { (record as *const usize).add(index).read_volatile() }
}

/// Another thread unloaded an object under our feet.
struct Changed;

/// Each record is read first, and believed only if it is still in the list afterwards.
fn search(address: usize) -> Result<Option<Found>, Changed> {
    let mut record = _r_debug.first.map_or(0, |first| core::ptr::from_ref(first) as usize);
    let (mut previous, mut best) = (0, None::<Found>);
    for position in 0..MOST_OBJECTS {
        if record == 0 {
            return Ok(best);
        }
        let is_permanent = position < PERMANENT.get();
        let is_mapped = || {
            HEAP.extent().contains(&record) || [0, BOUNDS.get() + 1].iter().all(|index| is_readable(record + 8 * index))
        };
        if !(is_permanent || record.is_multiple_of(8) && is_mapped()) {
            return Err(Changed);
        }
        let [start, end, next] = [BOUNDS.get(), BOUNDS.get() + 1, NEXT].map(|index| word(record, index));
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
