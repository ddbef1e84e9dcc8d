//! Integers that any thread or signal handler may read at any time. A lock, or an agreed owner, orders the writes.

use core::cell::UnsafeCell;
use core::sync::atomic::Ordering::*;
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicUsize};

use crate::interleaving::{self, Point};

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
                interleaving::reach(Point::Step);
                self.0.load(Acquire)
            }

            #[inline(always)]
            pub fn set(&self, value: $plain) {
                interleaving::reach(Point::Step);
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

/// A value that is set at start-up and only read afterwards.
pub struct StartValue<T>(UnsafeCell<T>);

// SAFETY: `set` is called only while nothing else uses the value.
unsafe impl<T: Sync> Sync for StartValue<T> {}

impl<T> StartValue<T> {
    pub const fn new(value: T) -> Self {
        Self(UnsafeCell::new(value))
    }

    /// # Safety
    /// No reference to the value exists, in this thread or another.
    pub unsafe fn set(&self, value: T) {
        // SAFETY: passed on to the caller.
        unsafe { *self.0.get() = value };
    }
}

impl<T> core::ops::Deref for StartValue<T> {
    type Target = T;
    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: see `set`.
        unsafe { &*self.0.get() }
    }
}
