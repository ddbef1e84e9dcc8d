//! The other allocators in the process, whose blocks can reach our functions.

use heapwarden_host::Next;
use heapwarden_sys::cell::Flag;

use crate::parts::HEAP;

pub static RIVALS: Rivals = Rivals {
    present: Flag::new(false),
    families_mixed: Flag::new(false),
    free: Next::new(c"free"),
    realloc: Next::new(c"realloc"),
    usable_size: Next::new(c"malloc_usable_size"),
};

pub struct Rivals {
    /// Set when a library after ours has an allocator with an interface of its own.
    pub present: Flag,
    /// Set once the C++ library's `new` may have allocated, which it does with `malloc`.
    pub families_mixed: Flag,
    pub free: Next,
    pub realloc: Next,
    pub usable_size: Next,
}

impl Rivals {
    /// The other allocator's function for an address that is not in our heap.
    #[inline]
    pub fn foreign(&self, address: usize, function: &Next) -> Option<usize> {
        (self.present.get() && !HEAP.extent().contains(&address)).then(|| function.address())
    }
}
