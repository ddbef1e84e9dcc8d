//! Checking whole ranges, for string functions, system calls and the instructions that go to the host.

use crate::report::{self, Blame};
use crate::shadow::{NO_ACCESS, Shadow, UNINITIALISED, WATCHED};
use crate::{inject, origins, settings, stale};

/// Reports bytes without access, and returns what the range holds.
#[inline(always)]
fn touch(shadow: Shadow, address: u64, length: u64, write: bool, blame: &Blame) -> u8 {
    let summary = shadow.summary();
    if summary & (NO_ACCESS | WATCHED) == 0 { summary } else { touch_unusual(shadow, address, length, write, blame) }
}

#[cold]
fn touch_unusual(shadow: Shadow, address: u64, length: u64, write: bool, blame: &Blame) -> u8 {
    stale::used(address, blame);
    if let Some(offset) = shadow.first_forbidden() {
        report::bad_access(address + offset, length, write, blame);
        return NO_ACCESS;
    }
    shadow.summary()
}

/// The bytes must be there, but may hold anything.
#[inline(always)]
pub fn reach(address: u64, length: u64, write: bool, blame: &Blame) {
    if let Some(shadow) = Shadow::of(address, length) {
        touch(shadow, address, length, write, blame);
    }
}

/// The bytes decide something.
#[inline(always)]
pub fn read(address: u64, length: u64, blame: &Blame) {
    if let Some(shadow) = Shadow::of(address, length)
        && touch(shadow, address, length, false, blame) & UNINITIALISED != 0
        && let Some(offset) = shadow.first_uninitialised()
    {
        report::uninitialised(address + offset, blame);
    }
}

#[inline(always)]
pub fn write(address: u64, length: u64, blame: &Blame) {
    if let Some(shadow) = Shadow::of(address, length) {
        shadow.prepare_to_define();
        match touch(shadow, address, length, true, blame) {
            0 => {}
            UNINITIALISED => shadow.fill(0),
            _ => shadow.define(),
        }
    }
}

/// The state of each byte goes along with it.
#[inline(always)]
pub fn copy(to: u64, from: u64, length: u64, blame: &Blame) {
    match Shadow::of(from, length) {
        Some(source) if touch(source, from, length, false, blame) == UNINITIALISED => {
            copy_fresh(to, from, length, blame)
        }
        _ => write(to, length, blame),
    }
}

#[inline(never)]
fn copy_fresh(to: u64, from: u64, length: u64, blame: &Blame) {
    inject::loaded_fresh(from);
    if settings::reports_loads() {
        read(from, length, blame);
    }
    let Some((target, source)) = Shadow::of(to, length).zip(Shadow::of(from, length)) else { return };
    if touch(target, to, length, true, blame) & !UNINITIALISED == 0 && settings::copies_carry_taint() {
        target.copy_from(source);
        origins::copied(to, from, length);
    } else {
        target.define();
    }
}
