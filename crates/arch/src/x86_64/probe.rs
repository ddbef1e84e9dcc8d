//! A load whose fault a handler can turn into an answer.

use libc::{REG_RAX, REG_RIP, ucontext_t};

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Page {
    Readable,
    Protected,
    /// Unmapped, a guard region, or past the end of its file.
    Empty,
}

/// What the page at an address is. The load must be the first instruction, and is three bytes long.
///
/// # Safety
/// Faults are given to [`answer`] meanwhile.
#[unsafe(naked)]
pub unsafe extern "C" fn page(address: usize) -> Page {
    core::arch::naked_asm!(".cfi_startproc", "cmp byte ptr [rdi], 0", "mov al, 0", "ret", ".cfi_endproc")
}

/// Makes [`page`] return `what`. False if the fault was elsewhere.
pub fn answer(context: &mut ucontext_t, what: Page) -> bool {
    const LOAD_AND_ANSWER: i64 = 5;
    let registers = &mut context.uc_mcontext.gregs;
    let is_probe = registers[REG_RIP as usize] == page as *const () as i64;
    if is_probe {
        registers[REG_RAX as usize] = what as i64;
        registers[REG_RIP as usize] += LOAD_AND_ANSWER;
    }
    is_probe
}
