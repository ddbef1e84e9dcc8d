//! System calls whose effect our terabyte of reserved address space would change.

use heapwarden_translator::guest::{error, peek, poke};
use heapwarden_translator::{CACHE_BYTES, SystemCall};

use crate::layout::OWN_MEMORY;

const RLIMIT_DATA: u64 = libc::RLIMIT_DATA as u64;
const RLIMIT_AS: u64 = libc::RLIMIT_AS as u64;
const MCL_ONFAULT: u64 = libc::MCL_ONFAULT as u64;
const UNLIMITED: u64 = u64::MAX;
const EFAULT: i64 = error(libc::EFAULT);

const RESERVED: u64 = OWN_MEMORY.end - OWN_MEMORY.start + CACHE_BYTES;

/// Makes the call in the program's stead, if it is one of these.
pub fn adjust(call: &SystemCall) -> Option<i64> {
    let [first, second, third, fourth, ..] = call.arguments;
    let (resource, new, old) = match call.number {
        libc::SYS_mlockall if first != 0 => {
            // SAFETY: locks pages as they are touched, and not the whole shadow at once.
            return Some(unsafe { SystemCall { arguments: [first | MCL_ONFAULT, 0, 0, 0, 0, 0], ..*call }.make() });
        }
        libc::SYS_getrlimit => (first, 0, second),
        libc::SYS_setrlimit => (first, second, 0),
        libc::SYS_prlimit64 if first as u32 == 0 => (second, third, fourth),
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
    let result = unsafe {
        SystemCall {
            number: libc::SYS_prlimit64,
            arguments: [0, resource, wanted, before.as_mut_ptr() as u64, 0, 0],
            pc: 0,
        }
        .make()
    };
    if result == 0 && old != 0 {
        // SAFETY: the program asked for its limits there.
        unsafe {
            poke(
                old,
                before
                    .map(|limit| if limit == UNLIMITED { limit } else { limit.checked_sub(RESERVED).unwrap_or(limit) }),
            )
        }?;
    }
    Some(result)
}
