//! Finds the functions that ours stand in front of.

use core::ffi::CStr;

use heapwarden_sys::cell::Usize;

/// The definition that the program would have used without us.
pub struct Next {
    pub name: &'static CStr,
    address: Usize,
}

impl Next {
    pub const fn new(name: &'static CStr) -> Self {
        Self { name, address: Usize::new(0) }
    }

    /// Zero if there is none.
    #[inline]
    pub fn address(&self) -> usize {
        if self.address.get() == 0 {
            self.look_up();
        }
        self.address.get()
    }

    #[cold]
    fn look_up(&self) {
        self.address.set(super::original(self.name).unwrap_or(0));
    }
}

/// `next!(fn(i32) -> i32, c"close")` is libc's function of that name and type. Use it inside `unsafe`.
#[macro_export]
macro_rules! next {
    (fn($($argument:ty),*) -> $result:ty, $name:expr) => {{
        static NEXT: $crate::Next = $crate::Next::new($name);
        core::mem::transmute::<usize, unsafe extern "C" fn($($argument),*) -> $result>(NEXT.address())
    }};
}
