//! The functions that take the place of libc's and libstdc++'s. They are exported only from the preloaded library.
// Each has the contract of the C function of the same name.
#![allow(clippy::missing_safety_doc)]

mod buffers;
pub mod exec;
pub mod io;
pub mod jemalloc;
pub mod lifecycle;
mod loader_calls;
pub mod malloc;
pub mod operators;
pub mod pools;
pub mod raw;
pub mod shell;
pub mod signals;

use core::ffi::CStr;

use heapwarden_heap::{Flag, Usize};

use crate::HEAP;
use crate::elf::Object;

/// Set when a library after ours has an allocator with an interface of its own, whose blocks can reach our `free`.
static OTHER_ALLOCATOR: Flag = Flag::new(false);

/// The definition that the program would have used without us.
pub(crate) struct Next {
    name: &'static CStr,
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
        self.address.set(crate::glibc::original(self.name).unwrap_or(0));
    }
}

/// `next!(fn(i32) -> i32, c"close")` is libc's function of that name and type. Use it inside `unsafe`.
macro_rules! next {
    (fn($($argument:ty),*) -> $result:ty, $name:expr) => {{
        static NEXT: $crate::interpose::Next = $crate::interpose::Next::new($name);
        core::mem::transmute::<usize, unsafe extern "C" fn($($argument),*) -> $result>(NEXT.address())
    }};
}
use next;

/// Defines an entry point that leaves a [`Call`](crate::stacks::Call) on the stack, and passes it to `$target` in the
/// register after its own arguments.
macro_rules! entry {
    ($($name:ident($register:literal) => $target:path;)*) => {$(
        #[unsafe(naked)]
        #[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
        pub unsafe extern "C" fn $name() {
            core::arch::naked_asm!(
                ".cfi_startproc",
                "push rbp",
                ".cfi_adjust_cfa_offset 8",
                concat!("mov ", $register, ", rsp"),
                "call {}",
                "pop rcx",
                ".cfi_adjust_cfa_offset -8",
                "ret",
                ".cfi_endproc",
                sym $target,
            )
        }
    )*};
}
use entry;

pub(crate) fn set_errno(number: i32) {
    // SAFETY: the location is this thread's own.
    unsafe { *libc::__errno_location() = number };
}

/// The other allocator's function for an address that is not in our heap.
#[inline]
pub(crate) fn foreign(address: usize, function: &Next) -> Option<usize> {
    (OTHER_ALLOCATOR.get() && !HEAP.extent().contains(&address)).then(|| function.address())
}

/// Makes ours the only allocator, also for libraries that bind to libc's directly.
pub(crate) fn take_over(ours: &'static Object) {
    loader_calls::start();
    operators::decide_whether_to_forward(ours);
    for object in ours.later() {
        if object.symbol(c"gnu_get_libc_version").is_some() {
            malloc::NEXT_FREE.address();
            malloc::NEXT_REALLOC.address();
            object.redirect(malloc::NAMES.into_iter(), ours);
        } else if [c"mallocx", c"tc_malloc", c"mi_malloc"].iter().any(|name| object.symbol(name).is_some()) {
            OTHER_ALLOCATOR.set(true);
        } else if object.symbol(c"__cxa_throw").is_some() {
            operators::redirect(object, ours);
        }
    }
}

/// For a program with an allocator of its own: C++'s operators go to that, as they would without us.
pub(crate) fn step_aside() {
    operators::forward_all();
}
