//! The string functions, each checking exactly the bytes that the C standard lets it touch.
//!
//! # Safety
//! Each has the contract of the C function that it stands in for, and passes it on to what it calls.
#![allow(unsafe_op_in_unsafe_fn)]

use super::Caller;
use super::scan::{Character, find, mismatch};
use crate::memory;

pub const UNLIMITED: u64 = u64::MAX;

fn zero<C: Character>() -> C {
    C::from_argument(0)
}

/// Checks the characters up to and with the one at `index`, unless that is the limit.
#[inline(always)]
fn examined<C: Character>(caller: &Caller, start: u64, index: u64, limit: u64) {
    caller.read(start, (index + u64::from(index < limit)) * C::SIZE);
}

#[inline(always)]
pub unsafe fn length<C: Character>(caller: &Caller, start: u64, limit: u64) -> u64 {
    let index = find(start, limit, [zero::<C>()]);
    examined::<C>(caller, start, index, limit);
    index
}

#[inline(always)]
pub unsafe fn copy(caller: &Caller, to: u64, from: u64, length: u64) -> u64 {
    caller.copy(to, from, length);
    // SAFETY: the program's own copy.
    unsafe { memory::copy(to as *mut u8, from as *const u8, length as usize) };
    to
}

#[inline(always)]
pub unsafe fn copy_apart(caller: &Caller, to: u64, from: u64, length: u64) -> u64 {
    caller.apart(to, length, from, length);
    copy(caller, to, from, length)
}

#[inline(always)]
pub unsafe fn fill(caller: &Caller, to: u64, byte: u64, length: u64) -> u64 {
    caller.write(to, length);
    // SAFETY: the program's own write.
    unsafe { memory::fill(to as *mut u8, byte as u8, length as usize) };
    to
}

#[inline(always)]
pub unsafe fn compare<C: Character>(caller: &Caller, left: u64, right: u64, limit: u64, strings: bool) -> u64 {
    let index = mismatch::<C>(left, right, limit, strings);
    examined::<C>(caller, left, index, limit);
    examined::<C>(caller, right, index, limit);
    if index == limit { 0 } else { C::at(left, index).difference(C::at(right, index)) as u64 }
}

unsafe extern "C" {
    safe fn __ctype_tolower_loc() -> &'static u64;
}

/// `locale` is a `locale_t`, or none for the thread's own.
pub unsafe fn compare_ignoring_case(caller: &Caller, left: u64, right: u64, limit: u64, locale: Option<u64>) -> u64 {
    const TOLOWER_IN_LOCALE: u64 = 14 * 8;
    // SAFETY: the field is part of the C library's ABI.
    let table = locale
        .map_or_else(|| *__ctype_tolower_loc(), |locale| unsafe { *((locale + TOLOWER_IN_LOCALE) as *const u64) });
    let lower = |start, index| i32::at(table, u8::at(start, index).into());
    let index = (0..limit)
        .find(|&index| lower(left, index) != lower(right, index) || u8::at(left, index) == 0)
        .unwrap_or(limit);
    examined::<u8>(caller, left, index, limit);
    examined::<u8>(caller, right, index, limit);
    if index == limit { 0 } else { (lower(left, index) - lower(right, index)) as u64 }
}

#[inline(always)]
pub unsafe fn search_memory<C: Character>(caller: &Caller, start: u64, wanted: u64, limit: u64) -> u64 {
    let index = find(start, limit, [C::from_argument(wanted)]);
    examined::<C>(caller, start, index, limit);
    if index == limit { 0 } else { start + index * C::SIZE }
}

pub unsafe fn search_memory_backward(caller: &Caller, start: u64, wanted: u64, length: u64) -> u64 {
    let found = (0..length).rfind(|&index| u8::at(start, index) == wanted as u8);
    caller.read(start + found.unwrap_or(0), length - found.unwrap_or(0));
    found.map_or(0, |index| start + index)
}

/// The address of the character, or of the terminator.
#[inline(always)]
pub unsafe fn search_or_end<C: Character>(caller: &Caller, start: u64, wanted: u64) -> u64 {
    let index = find(start, UNLIMITED, [C::from_argument(wanted), zero()]);
    examined::<C>(caller, start, index, UNLIMITED);
    start + index * C::SIZE
}

#[inline(always)]
pub unsafe fn search<C: Character>(caller: &Caller, start: u64, wanted: u64) -> u64 {
    let found = search_or_end::<C>(caller, start, wanted);
    if C::at(found, 0) == C::from_argument(wanted) { found } else { 0 }
}

pub unsafe fn search_backward<C: Character>(caller: &Caller, start: u64, wanted: u64) -> u64 {
    let mut indexes = 0..=length::<C>(caller, start, UNLIMITED);
    indexes.rfind(|&index| C::at(start, index) == C::from_argument(wanted)).map_or(0, |index| start + index * C::SIZE)
}

/// How many leading characters are in `set`, or are not.
pub unsafe fn span(caller: &Caller, start: u64, set: u64, inside: bool) -> u64 {
    let mut stops = [inside; 256];
    (0..length::<u8>(caller, set, UNLIMITED)).for_each(|index| stops[usize::from(u8::at(set, index))] = !inside);
    stops[0] = true;
    let index = (0..).find(|&index| stops[usize::from(u8::at(start, index))]).unwrap_or(0);
    examined::<u8>(caller, start, index, UNLIMITED);
    index
}

pub unsafe fn search_set(caller: &Caller, start: u64, set: u64) -> u64 {
    let found = start + span(caller, start, set, false);
    if u8::at(found, 0) == 0 { 0 } else { found }
}

pub unsafe fn search_string(caller: &Caller, start: u64, needle: u64) -> u64 {
    let needed = length::<u8>(caller, needle, UNLIMITED);
    let mut at = start;
    while mismatch::<u8>(at, needle, needed, true) != needed {
        if u8::at(at, 0) == 0 {
            caller.read(start, at - start + 1);
            return 0;
        }
        at += 1 + find(at + 1, UNLIMITED, [u8::at(needle, 0), 0]);
    }
    caller.read(start, at - start + needed);
    at
}

/// Returns the address of the terminator.
#[inline(always)]
pub unsafe fn copy_string<C: Character>(caller: &Caller, to: u64, from: u64) -> u64 {
    let bytes = length::<C>(caller, from, UNLIMITED) * C::SIZE;
    copy_apart(caller, to, from, bytes + C::SIZE) + bytes
}

/// Returns the address of the first padding character.
pub unsafe fn copy_padded<C: Character>(caller: &Caller, to: u64, from: u64, room: u64) -> u64 {
    let bytes = length::<C>(caller, from, room) * C::SIZE;
    caller.apart(to, room * C::SIZE, from, (bytes + C::SIZE).min(room * C::SIZE));
    fill(caller, copy(caller, to, from, bytes) + bytes, 0, room * C::SIZE - bytes)
}

pub unsafe fn append<C: Character>(caller: &Caller, to: u64, from: u64, limit: u64) -> u64 {
    let (end, bytes) = (to + length::<C>(caller, to, UNLIMITED) * C::SIZE, length::<C>(caller, from, limit) * C::SIZE);
    caller.apart(to, end - to + bytes + C::SIZE, from, bytes + if bytes / C::SIZE < limit { C::SIZE } else { 0 });
    fill(caller, copy(caller, end, from, bytes) + bytes, 0, C::SIZE);
    to
}
