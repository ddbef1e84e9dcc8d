//! The signal actions that the guest has asked for.

use core::sync::atomic::{AtomicU64, Ordering};

/// Handler, flags, restorer and mask, as the kernel takes them.
pub(crate) type Action = [u64; 4];

/// What the guest asked for, by signal number.
pub(crate) struct Actions([[AtomicU64; 4]; 65]);

impl Actions {
    pub(crate) const fn new() -> Self {
        Self([const { [const { AtomicU64::new(0) }; 4] }; 65])
    }

    pub(crate) fn get(&self, signal: u64) -> Action {
        self.0[signal as usize].each_ref().map(|word| word.load(Ordering::Acquire))
    }

    /// The handler goes last, so that whoever sees it also sees its restorer.
    pub(crate) fn store(&self, signal: u64, action: Action) {
        self.0[signal as usize].iter().zip(action).rev().for_each(|(word, value)| word.store(value, Ordering::Release));
    }

    pub(crate) fn copy_from(&self, other: &Self) {
        (1..=64).for_each(|signal| self.store(signal, other.get(signal)));
    }
}
