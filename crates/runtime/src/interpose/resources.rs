//! What the interposers for mappings, threads and descriptors share.

use heapwarden_arch::Call;
use heapwarden_host::thread_stacks;
use heapwarden_sys::area::GROWING;
use heapwarden_sys::cell::Flag;
use heapwarden_sys::lock::{self, Hold};

use super::buffers::Arguments;
use crate::parts::{GROWTH, LINK, MODULES, SITES, THREADS};
use crate::{alloc, thread, upkeep};

/// Set once the program has made a thread that shares another's thread-local storage, and so our words in it.
pub static THREAD_LOCALS_ARE_SHARED: Flag = Flag::new(false);

/// Whether this call may take our locks, and there is anyone to tell.
#[inline]
pub fn may_record(arguments: &Arguments) -> bool {
    let is_on_own_stack = || thread_stacks::own().contains(&(arguments.as_ptr() as usize));
    LINK.is_open() && !lock::any_held() && (!THREAD_LOCALS_ARE_SHARED.get() || is_on_own_stack())
}

/// A garbage collector maps memory and opens files while the other threads are suspended, perhaps in our locks. Such a
/// call goes unrecorded.
pub fn records_are_free() -> bool {
    const PATIENCE_MILLIS: u32 = 5;
    let [_books, mappings, thread_stacks] = GROWTH.locks();
    let needed: [&dyn Hold; _] = [mappings, thread_stacks, &THREADS.spare, &SITES.adding, &MODULES.adding, &GROWING];
    needed.iter().all(|lock| lock.comes_free(PATIENCE_MILLIS))
}

/// Passes the call's site to `record`. `bytes` is how much has changed.
pub fn with_site(call: &Call, bytes: usize, record: impl FnOnce(u32)) {
    if !records_are_free() {
        return;
    }
    thread::with(|thread| {
        record(alloc::site_of_resource(thread, call));
        if thread.stack().contains(&call.address()) {
            upkeep::after_change_without_waiting(bytes);
        }
    });
}

/// Defines entries, and `NAMES` for them. An entry jumps straight to libc's function, unless the call may be recorded
/// and `$is_wanted(arguments)`. Then it returns `$record(arguments, call, make_the_call)`.
macro_rules! recorded_calls {
    ($($name:ident $symbol:literal, $is_wanted:expr, $record:expr;)*) => {
        pub const NAMES: &[&core::ffi::CStr] = &[$($symbol),*];
        $(
            #[unsafe(naked)]
            #[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
            pub unsafe extern "C" fn $name() {
                use $crate::interpose::buffers::Arguments;
                static NEXT: heapwarden_host::Next = heapwarden_host::Next::new($symbol);
                extern "C" fn choose(arguments: &Arguments) -> usize {
                    let is_recorded = $crate::interpose::resources::may_record(arguments) && $is_wanted(arguments);
                    if is_recorded { 0 } else { NEXT.address() }
                }
                extern "C" fn recorded(arguments: &Arguments, call: &heapwarden_arch::Call) -> usize {
                    type Function = extern "C" fn(usize, usize, usize, usize, usize, usize) -> usize;
                    let &[a, b, c, d, e, f] = arguments;
                    // SAFETY: the function takes at most six arguments, all integers or pointers.
                    let real = unsafe { core::mem::transmute::<usize, Function>(NEXT.address()) };
                    $record(arguments, call, &|| real(a, b, c, d, e, f))
                }
                heapwarden_arch::diverting_stub!(choose, recorded)
            }
        )*
    };
}
pub(super) use recorded_calls;

/// Makes the program's call.
pub type Real<'a> = &'a dyn Fn() -> usize;

pub fn always(_: &Arguments) -> bool {
    true
}

/// For entries whose `$is_wanted` does all the work, and declines.
pub fn pass_on(_: &Arguments, _: &Call, real: Real) -> usize {
    real()
}
