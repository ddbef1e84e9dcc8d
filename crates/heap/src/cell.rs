//! Integers that any thread or signal handler may read at any time. A lock, or an agreed owner, orders the writes.

use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicUsize, Ordering::*};

macro_rules! cells {
    ($($name:ident($atomic:ty, $plain:ty)),*) => {$(
        #[derive(Default)]
        #[repr(transparent)]
        pub struct $name($atomic);

        impl $name {
            pub const fn new(value: $plain) -> Self {
                Self(<$atomic>::new(value))
            }

            #[inline(always)]
            pub fn get(&self) -> $plain {
                self.0.load(Acquire)
            }

            #[inline(always)]
            pub fn set(&self, value: $plain) {
                self.0.store(value, Release);
            }
        }
    )*};
}

cells!(
    Flag(AtomicBool, bool),
    U8(AtomicU8, u8),
    U16(AtomicU16, u16),
    U32(AtomicU32, u32),
    U64(AtomicU64, u64),
    Usize(AtomicUsize, usize)
);
