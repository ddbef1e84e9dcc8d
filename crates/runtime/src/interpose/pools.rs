//! The functions behind heapwarden.h.

use super::entry;
use crate::pools;
use crate::stacks::Call;

entry! {
    heapwarden_v1_pool_alloc("rcx") => allocated;
    heapwarden_v1_pool_free("rdx") => freed;
    heapwarden_v1_pool_clear("rsi") => cleared;
}

extern "C" fn allocated(pool: usize, start: usize, size: usize, call: &Call) {
    pools::allocated(pool, start, size.min(isize::MAX as usize), call);
}

extern "C" fn freed(pool: usize, start: usize, call: &Call) -> i32 {
    pools::freed(pool, start, call).into()
}

extern "C" fn cleared(pool: usize, call: &Call) {
    pools::cleared(pool, call);
}
