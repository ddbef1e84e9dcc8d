//! Lets a scan read memory that the program has protected, sealed, truncated or guarded, and leaves it as it was.

use heapwarden_sys::file::File;
use heapwarden_sys::signal::{self, Action};
use heapwarden_sys::{PAGE, memory};

const SIGNALS: [i32; 2] = [libc::SIGSEGV, libc::SIGBUS];
const SEGV_MAPERR: i32 = 1;

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Page {
    Readable,
    Protected,
    /// Unmapped, a guard region, or past the end of its file.
    Empty,
}

/// While this lives, [`page`] survives a fault.
pub struct Probing([Option<Action>; SIGNALS.len()]);

/// What the page at an address is. The load must be the first instruction, and is three bytes long.
#[unsafe(naked)]
pub extern "C" fn page(address: usize) -> Page {
    core::arch::naked_asm!(".cfi_startproc", "cmp byte ptr [rdi], 0", "mov al, 0", "ret", ".cfi_endproc")
}

unsafe extern "C" fn answer_probe(number: i32, info: *mut libc::siginfo_t, context: *mut libc::ucontext_t) {
    const LOAD_AND_ANSWER: i64 = 5;
    // SAFETY: the kernel passes valid information.
    let (code, registers) = unsafe { ((*info).si_code, &mut (*context).uc_mcontext.gregs) };
    if code <= 0 {
        return;
    }
    if registers[libc::REG_RIP as usize] != page as *const () as i64 {
        return signal::restore_default(number);
    }
    let is_empty = number == libc::SIGBUS || code == SEGV_MAPERR;
    registers[libc::REG_RAX as usize] = if is_empty { Page::Empty } else { Page::Protected } as i64;
    registers[libc::REG_RIP as usize] += LOAD_AND_ANSWER;
}

/// Shows `visit` the words from `first` on, within one protected page. Returns false if they cannot be read.
#[cold]
pub fn with_protected_words(first: usize, count: usize, visit: &mut dyn FnMut(&[usize])) -> bool {
    let mut words = [0; PAGE / 8];
    let words = &mut words[..count];
    // The kernel reads through any protection, as it does for a debugger.
    if File::open(c"/proc/thread-self/mem").and_then(|file| file.read_words(first / 8, words)) == Ok(count) {
        // SAFETY: the two types are the same.
        visit(unsafe { core::slice::from_raw_parts(words.as_ptr().cast(), count) });
        return true;
    }
    let pages = first / PAGE * PAGE..(first / PAGE + 1) * PAGE;
    // SAFETY: a page that cannot be read has no access at all, which is put back before any thread goes on.
    unsafe {
        if memory::protect(pages.clone(), libc::PROT_READ).is_err() {
            return false;
        }
        let opened = page(first);
        if opened == Page::Readable {
            visit(core::slice::from_raw_parts(first as *const usize, count));
        }
        // A protection key denied it, and the mapping did not.
        let _ = memory::protect(pages, if opened == Page::Protected { memory::READ_WRITE } else { libc::PROT_NONE });
        opened != Page::Protected
    }
}

impl Probing {
    pub fn begin() -> Self {
        // Not on the alternate stack, which the interrupted handler may be using.
        let action = Action::new(answer_probe, 0, u64::MAX);
        // SAFETY: the handler is made for these signals.
        Self(SIGNALS.map(|number| unsafe { signal::exchange_action(number, Some(&action)) }.ok()))
    }
}

impl Drop for Probing {
    fn drop(&mut self) {
        for (number, old) in SIGNALS.into_iter().zip(&self.0) {
            // SAFETY: puts back what was there.
            let _ = unsafe { signal::exchange_action(number, old.as_ref()) };
        }
    }
}
