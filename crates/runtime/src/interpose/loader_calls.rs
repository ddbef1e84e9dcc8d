//! Before glibc 2.40 the resolver of TLS descriptors allocates without saving the vector registers, in which its caller
//! may still have arguments. glibc's own allocator happens to change few of them; ours changes none for the loader.

use core::arch::x86_64::__cpuid;

use heapwarden_heap::{Flag, Usize};

use crate::elf;
use crate::stacks::Call;

/// The x87, SSE, AVX and AVX-512 registers, and room for them in `xsave`'s standard form.
const SAVED_STATE: u32 = 0xe7;
const SAVED_BYTES: usize = 3072;

pub(super) static LOADER_START: Usize = Usize::new(0);
pub(super) static LOADER_LENGTH: Usize = Usize::new(0);
static HAS_XSAVE: Flag = Flag::new(false);

unsafe extern "C" {
    fn __tls_get_addr();
}

pub(super) fn start() {
    const OSXSAVE: u32 = 1 << 27;
    HAS_XSAVE.set(__cpuid(1).ecx & OSXSAVE != 0);
    if let Some(loader) = elf::find(__tls_get_addr as *const () as usize) {
        LOADER_START.set(loader.start);
        LOADER_LENGTH.set(loader.end - loader.start);
    }
}

/// Calls the function in rax with the arguments that it was given.
#[unsafe(naked)]
pub(super) unsafe extern "C" fn keeping_vectors(_: usize, _: usize, _: &Call) {
    core::arch::naked_asm!(
        ".cfi_startproc",
        "push rbp",
        "mov rbp, rsp",
        ".cfi_def_cfa rbp, 16",
        ".cfi_offset rbp, -16",
        "sub rsp, {bytes}",
        "and rsp, -64",
        "mov r11, rax",
        "cmp byte ptr [rip + {has_xsave}], 0",
        "je 2f",
        "mov r10, rdx",
        "xor edx, edx",
        ".irp offset, 512, 520, 528, 536, 544, 552, 560, 568",
        "mov [rsp + \\offset], rdx",
        ".endr",
        "mov eax, {state}",
        "xsave [rsp]",
        "mov rdx, r10",
        "call r11",
        "mov r11, rax",
        "xor edx, edx",
        "mov eax, {state}",
        "xrstor [rsp]",
        "mov rax, r11",
        "jmp 3f",
        "2: fxsave [rsp]",
        "call r11",
        "fxrstor [rsp]",
        "3: leave",
        ".cfi_def_cfa rsp, 8",
        "ret",
        ".cfi_endproc",
        bytes = const SAVED_BYTES,
        state = const SAVED_STATE,
        has_xsave = sym HAS_XSAVE,
    )
}

/// As [`entry`](super::entry), for the functions that the loader calls.
macro_rules! entry_for_loader_too {
    ($($name:ident($register:literal) => $target:path;)*) => {$(
        #[unsafe(naked)]
        #[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
        pub unsafe extern "C" fn $name() {
            core::arch::naked_asm!(
                ".cfi_startproc",
                "mov rax, [rsp]",
                "push rbp",
                ".cfi_adjust_cfa_offset 8",
                concat!("mov ", $register, ", rsp"),
                "sub rax, [rip + {start}]",
                "cmp rax, [rip + {length}]",
                "jb 2f",
                "call {target}",
                "3: pop rcx",
                ".cfi_adjust_cfa_offset -8",
                "ret",
                ".cfi_adjust_cfa_offset 8",
                "2: lea rax, [rip + {target}]",
                "call {keeping_vectors}",
                "jmp 3b",
                ".cfi_endproc",
                target = sym $target,
                start = sym $crate::interpose::loader_calls::LOADER_START,
                length = sym $crate::interpose::loader_calls::LOADER_LENGTH,
                keeping_vectors = sym $crate::interpose::loader_calls::keeping_vectors,
            )
        }
    )*};
}
pub(super) use entry_for_loader_too;
