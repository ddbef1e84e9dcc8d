//! What `attach` and the library that it has had a process load tell each other, through the process's own memory.

use core::ffi::CStr;

use crate::atomic::AtomicUsize;

/// The library's [`Handover`], and its function that takes up a request once it is loaded.
pub const HANDOVER_SYMBOL: &str = "heapwarden_handover";
pub const REJOIN_SYMBOL: &str = "heapwarden_rejoin";
/// Of the file in memory that holds the library. A memory map shows it as if in a folder.
pub const ATTACHED_NAME: &CStr = c"/libheapwarden-attached.so";
/// The `si_value` of a [`SNAPSHOT_SIGNAL`](crate::SNAPSHOT_SIGNAL) that asks a process to leave its session. It may
/// have to be sent again.
pub const DETACH_VALUE: usize = 0x6877_6474;

/// An address in the process, and a number of elements.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Array {
    pub start: usize,
    pub length: usize,
}

#[repr(C)]
pub struct Request {
    /// Texts, as in the variables for them.
    pub session: Array,
    pub options: Array,
    /// Of `heapwarden_allocators::Entry`, object by object.
    pub entries: Array,
    /// Words: each seccomp filter's length, and then its instructions.
    pub filters: Array,
    /// Not zero if the executable has an allocator that nothing says where to find.
    pub has_hidden_allocator: usize,
}

#[repr(C)]
pub struct Handover {
    /// The address of a [`Request`], written into the file before it is loaded. Otherwise [`Self::PRELOADED`].
    pub request: AtomicUsize,
    /// Zero until the request has been dealt with, and then one of the constants below.
    pub outcome: AtomicUsize,
    /// The array of `heapwarden_arch::detour::Detour`s to write. The tracer zeroes the count when they are in place.
    pub detours: AtomicUsize,
    pub detour_count: AtomicUsize,
    /// The byte that opens the gate.
    pub gate: AtomicUsize,
    /// From the thread pointer to the word that says that a thread believes it has blocked SIGSEGV.
    pub segv_blocked: AtomicUsize,
}

impl Handover {
    /// It is not zero, so that the structure lies in the file.
    pub const PRELOADED: usize = 1;

    pub const TAKES_OVER: usize = 1;
    pub const LEAVES_ALONE: usize = 2;
    pub const NO_SESSION: usize = 3;
}
