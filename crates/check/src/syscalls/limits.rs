//! System calls whose effect our terabyte of reserved address space would change.

use heapwarden_translator::sys::{self, peek, poke};
use heapwarden_translator::{CACHE_BYTES, SystemCall};

use crate::start::OWN_MEMORY;

const GETRLIMIT: u64 = 97;
const MLOCKALL: u64 = 151;
const SETRLIMIT: u64 = 160;
const PRLIMIT: u64 = 302;
const RLIMIT_DATA: u64 = 2;
const RLIMIT_AS: u64 = 9;
const MCL_ONFAULT: u64 = 4;
const UNLIMITED: u64 = u64::MAX;
const EFAULT: i64 = -14;

const RESERVED: u64 = OWN_MEMORY.end - OWN_MEMORY.start + CACHE_BYTES;

/// Makes the call in the program's stead, if it is one of these.
pub fn adjust(call: &SystemCall) -> Option<i64> {
    let [first, second, third, fourth, ..] = call.arguments;
    let (resource, new, old) = match call.number {
        // SAFETY: locks pages as they are touched, and not the whole shadow at once.
        MLOCKALL if first != 0 => return Some(unsafe { sys::syscall(MLOCKALL, [first | MCL_ONFAULT]) }),
        GETRLIMIT => (first, 0, second),
        SETRLIMIT => (first, second, 0),
        PRLIMIT if first as u32 == 0 => (second, third, fourth),
        _ => return None,
    };
    let resource = u64::from(resource as u32);
    matches!(resource, RLIMIT_DATA | RLIMIT_AS).then(|| exchange_limit(resource, new, old).unwrap_or(EFAULT))
}

/// The kernel is given the program's limit plus our reservation, and the program is told its own.
fn exchange_limit(resource: u64, new: u64, old: u64) -> Option<i64> {
    let wanted = if new == 0 { None } else { Some(peek::<[u64; 2]>(new)?.map(|limit| limit.saturating_add(RESERVED))) };
    let mut before = [0u64; 2];
    let wanted = wanted.as_ref().map_or(0, |limits| limits.as_ptr() as u64);
    // SAFETY: prlimit reads and writes locals.
    let result = unsafe { sys::syscall(PRLIMIT, [0, resource, wanted, before.as_mut_ptr() as u64]) };
    if result == 0 && old != 0 {
        poke(
            old,
            before.map(|limit| if limit == UNLIMITED { limit } else { limit.checked_sub(RESERVED).unwrap_or(limit) }),
        )?;
    }
    Some(result)
}
