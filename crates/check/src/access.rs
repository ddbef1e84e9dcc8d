//! Checking whole ranges, for string functions, system calls and the instructions that go to the host.

use crate::blame::Blame;
use crate::checker::Checker;
use crate::shadow::{NO_ACCESS, Shadow, UNINITIALISED, WATCHED};

impl Checker {
    /// Reports bytes without access, and returns what the range holds.
    #[inline(always)]
    fn touch(&self, shadow: Shadow, address: u64, length: u64, write: bool, blame: &Blame) -> u8 {
        let summary = shadow.summary();
        if summary & (NO_ACCESS | WATCHED) == 0 {
            summary
        } else {
            self.touch_unusual(shadow, address, length, write, blame)
        }
    }

    #[cold]
    fn touch_unusual(&self, shadow: Shadow, address: u64, length: u64, write: bool, blame: &Blame) -> u8 {
        self.staleness.used(&self.shadow, address, blame);
        if let Some(offset) = shadow.first_forbidden() {
            self.report_bad_access(address + offset, length, write, blame);
            return NO_ACCESS;
        }
        shadow.summary()
    }

    /// The bytes must be there, but may hold anything.
    #[inline(always)]
    pub fn reach(&self, address: u64, length: u64, write: bool, blame: &Blame) {
        if let Some(shadow) = self.shadow.of(address, length) {
            self.touch(shadow, address, length, write, blame);
        }
    }

    /// The bytes decide something.
    #[inline(always)]
    pub fn read(&self, address: u64, length: u64, blame: &Blame) {
        if let Some(shadow) = self.shadow.of(address, length)
            && self.touch(shadow, address, length, false, blame) & UNINITIALISED != 0
            && let Some(offset) = shadow.first_uninitialised()
        {
            self.report_uninitialised(address + offset, blame);
        }
    }

    #[inline(always)]
    pub fn write(&self, address: u64, length: u64, blame: &Blame) {
        if let Some(shadow) = self.shadow.of(address, length) {
            self.shadow.large.prepare_to_define(shadow);
            match self.touch(shadow, address, length, true, blame) {
                0 => {}
                UNINITIALISED => shadow.fill(0),
                _ => shadow.define(),
            }
        }
    }

    /// The state of each byte goes along with it.
    #[inline(always)]
    pub fn copy(&self, to: u64, from: u64, length: u64, blame: &Blame) {
        match self.shadow.of(from, length) {
            Some(source) if self.touch(source, from, length, false, blame) == UNINITIALISED => {
                self.copy_fresh(to, from, length, blame)
            }
            _ => self.write(to, length, blame),
        }
    }

    #[inline(never)]
    fn copy_fresh(&self, to: u64, from: u64, length: u64, blame: &Blame) {
        self.injector.loaded_fresh(from);
        if self.settings.reports_loads() {
            self.read(from, length, blame);
        }
        let Some((target, source)) = self.shadow.of(to, length).zip(self.shadow.of(from, length)) else { return };
        if self.touch(target, to, length, true, blame) & !UNINITIALISED == 0 && self.settings.copies_carry_taint() {
            target.copy_from(source);
            self.origins.copied(&self.shadow, to, from, length);
        } else {
            target.define();
        }
    }
}
