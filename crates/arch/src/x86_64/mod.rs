//! x86-64.

pub mod bytes;
mod call;
pub mod code;
pub mod context;
pub mod decode;
pub mod detour;
mod number_source;
pub mod probe;
pub mod remote;
mod returning;
pub mod stack;
mod stubs;
pub mod system_call;
pub mod tls;
pub mod vector_guard;

pub use call::{Call, ExitCall, Registers};
pub use returning::{Returning, Surroundings};

pub const PAGE: usize = 4096;
pub const HUGE_PAGE: usize = 2 << 20;
/// The bytes under the stack pointer that a function may use.
pub const RED_ZONE: usize = 128;
/// Our memory starts at a random place in this range: above the addresses that V8 and Go ask for, and below where the
/// kernel puts executables, so that it can grow without being reserved.
pub const QUIET_ADDRESSES: core::ops::Range<usize> = 0x4400_0000_0000..0x4800_0000_0000;
/// `seccomp_data::arch`.
pub const AUDIT_ARCH: u32 = 0xc000_003e;
/// The ELF relocations that store a function's address as data: `R_X86_64_64` and `R_X86_64_GLOB_DAT`.
pub const POINTER_RELOCATIONS: [u32; 2] = [1, 6];
/// `R_X86_64_GLOB_DAT` and `R_X86_64_JUMP_SLOT`, which fill the global offset table.
pub const IMPORT_RELOCATION: u32 = 6;
pub const LAZY_RELOCATION: u32 = 7;
/// Has perf sample the frame pointer, the stack pointer and the instruction pointer, in that order.
pub const PERF_FRAME_REGISTERS: u64 = 0b111 << 6;

/// Registers as DWARF numbers them.
pub mod dwarf {
    pub const FRAME_POINTER: u64 = 6;
    pub const STACK_POINTER: u64 = 7;
    pub const RETURN_ADDRESS: u64 = 16;
}

/// A counter that rises at about the processor's rate.
#[inline(always)]
pub fn ticks() -> u64 {
    // SAFETY: reading the counter has no effect.
    unsafe { core::arch::x86_64::_rdtsc() }
}

#[inline(always)]
pub fn prefetch(address: usize) {
    use core::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    // SAFETY: a prefetch never faults, and has no effect but on the cache.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(address as *const i8) }
}
