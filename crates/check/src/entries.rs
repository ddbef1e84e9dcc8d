//! Our own exported functions. Their code is not followed, so what they use and fill is known by their names.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use heapwarden_translator::asm::{RDI, RDX, RSI, Reg};

#[derive(Clone, Copy)]
pub struct Entry {
    /// Where a report says that the function is.
    pub pc: u64,
    /// The registers that it is sure to act on.
    pub arguments: &'static [Reg],
    /// The size of the structure that it returns through its hidden first argument.
    pub result: u64,
}

const FUNCTIONS: [(&str, usize, usize); 23] = [
    ("malloc", 1, 0),
    ("calloc", 2, 0),
    ("realloc", 2, 0),
    ("reallocarray", 3, 0),
    ("free", 1, 0),
    ("memalign", 2, 0),
    ("aligned_alloc", 2, 0),
    ("posix_memalign", 3, 0),
    ("valloc", 1, 0),
    ("_Znwm", 1, 0),
    ("_Znam", 1, 0),
    ("_ZnwmSt11align_val_t", 2, 0),
    ("_ZnamSt11align_val_t", 2, 0),
    ("_ZdlPv", 1, 0),
    ("_ZdaPv", 1, 0),
    ("_ZdlPvm", 2, 0),
    ("_ZdaPvm", 2, 0),
    ("exit", 1, 0),
    ("_exit", 1, 0),
    ("_Exit", 1, 0),
    ("malloc_usable_size", 1, 0),
    ("mallinfo", 0, size_of::<libc::mallinfo>()),
    ("mallinfo2", 0, size_of::<libc::mallinfo2>()),
];

pub struct Entries([AtomicU64; FUNCTIONS.len()]);

impl Entries {
    pub fn locate() -> Self {
        let entries = Self([const { AtomicU64::new(0) }; FUNCTIONS.len()]);
        crate::modules::for_each_own_export(|name, address| {
            if let Some(index) = FUNCTIONS.iter().position(|function| function.0.as_bytes() == name) {
                entries.0[index].store(address, Relaxed);
            }
        });
        entries
    }

    /// Functions with the same code share an address, and the first in the table asks for least.
    pub fn at(&self, pc: u64) -> Option<Entry> {
        let (_, count, result) = FUNCTIONS[self.0.iter().position(|address| address.load(Relaxed) == pc)?];
        Some(Entry { pc, arguments: &[RDI, RSI, RDX][..count], result: result as u64 })
    }
}
