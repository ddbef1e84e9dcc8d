//! The functions behind heapwarden.h.

use heapwarden_arch::{Call, entry};

use crate::parts::{LINK, POOLS};
use crate::{alloc, thread};

entry! {
    heapwarden_v1_pool_alloc(3) => allocated;
    heapwarden_v1_pool_free(2) => freed;
    heapwarden_v1_pool_clear(1) => cleared;
}

fn site_of(call: &Call) -> Option<u32> {
    LINK.is_open().then(|| thread::with(|thread| alloc::site_of(thread, call)))?
}

extern "C" fn allocated(pool: usize, start: usize, size: usize, call: &Call) {
    site_of(call).inspect(|&site| POOLS.allocated(pool, start, size.min(isize::MAX as usize), site));
}

extern "C" fn freed(pool: usize, start: usize, call: &Call) -> i32 {
    site_of(call).is_none_or(|site| POOLS.freed(pool, start, site, call.caller())).into()
}

extern "C" fn cleared(pool: usize, call: &Call) {
    site_of(call).inspect(|&site| POOLS.cleared(pool, site));
}
