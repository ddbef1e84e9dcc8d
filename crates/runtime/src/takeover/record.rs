//! What the general handler is told about an entry point.

use heapwarden_allocators::Shape;
use heapwarden_heap::State;

#[derive(Clone, Copy)]
pub struct Record {
    pub shape: Shape,
    pub family: State,
    pub original: Original,
    /// The same allocator's `free`, `malloc_usable_size` and `mallctlnametomib`, where it has them.
    pub free: Option<Original>,
    pub usable_size: Option<Original>,
    pub translate: Option<Original>,
}

/// A function as it was before it was turned aside.
#[derive(Clone, Copy)]
pub struct Original(pub usize);

impl Original {
    /// # Safety
    /// The arguments are as the function requires. Any that it does not take are ignored.
    pub unsafe fn call(self, arguments: &[usize]) -> usize {
        type Function = extern "C" fn(usize, usize, usize, usize, usize, usize) -> usize;
        let [a, b, c, d, e, f] = heapwarden_sys::syscall::padded(arguments);
        // SAFETY: every entry point takes at most six integers or pointers.
        unsafe { core::mem::transmute::<usize, Function>(self.0)(a, b, c, d, e, f) }
    }
}
