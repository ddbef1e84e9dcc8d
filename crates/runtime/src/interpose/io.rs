//! The common calls that hand the kernel a buffer. The kernel raises no signal at a guard: the call would only fail
//! or come up short. So a guard in its way is opened, and the access is reported if it then happens.

use heapwarden_protocol::{Access, Detector};

use super::next;
use crate::errors::{self, Incident};
use crate::stacks::Call;
use crate::{HEAP, guard};

/// Defines an entry that jumps straight to libc's function unless the buffer, its second argument, is guarded.
macro_rules! transfers {
    ($($name:ident $symbol:literal fills: $fills:literal),* $(,)?) => {$(
        #[unsafe(naked)]
        #[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
        pub unsafe extern "C" fn $name() {
            extern "C" fn choose(buffer: usize, length: usize) -> usize {
                // SAFETY: the function is only jumped to, with the caller's own arguments.
                if crosses_guard(buffer, length) { 0 } else { unsafe { next!(fn() -> (), $symbol) as usize } }
            }
            extern "C" fn guarded(arguments: &[usize; 6], call: &Call) -> isize {
                // SAFETY: the function takes at most six arguments, all in registers.
                let real = unsafe { next!(fn(usize, usize, usize, usize, usize, usize) -> isize, $symbol) };
                transfer(real, arguments, $fills, $symbol.to_bytes(), call)
            }
            core::arch::naked_asm!(
                ".cfi_startproc",
                ".irp register, rbp, r9, r8, rcx, rdx, rsi, rdi",
                "push \\register",
                ".cfi_adjust_cfa_offset 8",
                ".endr",
                "mov rdi, rsi",
                "mov rsi, rdx",
                "call {choose}",
                "test rax, rax",
                "jz 2f",
                ".cfi_remember_state",
                ".irp register, rdi, rsi, rdx, rcx, r8, r9, rbp",
                "pop \\register",
                ".cfi_adjust_cfa_offset -8",
                ".endr",
                "jmp rax",
                ".cfi_restore_state",
                ".cfi_def_cfa_offset 64",
                "2: mov rdi, rsp",
                "lea rsi, [rsp + 48]",
                "call {guarded}",
                "add rsp, 56",
                ".cfi_def_cfa_offset 8",
                "ret",
                ".cfi_endproc",
                choose = sym choose,
                guarded = sym guarded,
            )
        }
    )*};
}

transfers! {
    read c"read" fills: true,
    pread c"pread" fills: true,
    pread64 c"pread64" fills: true,
    recv c"recv" fills: true,
    recvfrom c"recvfrom" fills: true,
    write c"write" fills: false,
    pwrite c"pwrite" fills: false,
    pwrite64 c"pwrite64" fills: false,
    send c"send" fills: false,
    sendto c"sendto" fills: false,
}

#[inline]
fn crosses_guard(buffer: usize, length: usize) -> bool {
    let crosses = |block: heapwarden_heap::Block| {
        !block.tag.is_live() || buffer.saturating_add(length) > block.start + block.room
    };
    HEAP.guarded_range().contains(&buffer)
        && length > 0
        && HEAP.block_at(buffer).is_some_and(crosses)
        && !heapwarden_sys::lock::any_held()
}

type Transfer = unsafe extern "C" fn(usize, usize, usize, usize, usize, usize) -> isize;

#[cold]
fn transfer(
    real: Transfer,
    &[descriptor, buffer, length, d, e, f]: &[usize; 6],
    fills: bool,
    name: &[u8],
    call: &Call,
) -> isize {
    let block = HEAP.block_at(buffer);
    if let Some(block) = block {
        let guard_page = block.start + block.room;
        if !block.tag.is_live() {
            HEAP.open_guard(&block, block.start);
        }
        if buffer.saturating_add(length) > guard_page {
            HEAP.open_guard(&block, guard_page);
        }
    }
    // SAFETY: this is the program's own call.
    let result = unsafe { real(descriptor, buffer, length, d, e, f) };
    if let Some(block) = block {
        let first_bad = if block.tag.is_live() { buffer.max(block.range().end) } else { buffer };
        let end = buffer + length.min(result.max(0) as usize);
        if end > first_bad {
            let incident = Incident::new(
                errors::kind_of_access(&block, first_bad),
                Detector::GuardPage,
                first_bad,
                Some(call.caller()),
            );
            let access = Some(Access { write: fills, size: (end - first_bad) as u64 });
            errors::report(&Incident { access, block: Some(block), detail: name, ..incident });
            guard::culprit_named(HEAP.site_of(&block));
        }
    }
    result
}
