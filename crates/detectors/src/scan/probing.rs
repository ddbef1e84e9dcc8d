//! Lets a scan read memory that the program has protected, sealed, truncated or guarded, and leaves it as it was.

use core::cell::Cell;

use heapwarden_arch::probe::{self, Page};
use heapwarden_heap::Block;
use heapwarden_sys::file::File;
use heapwarden_sys::signal::{self, Action};
use heapwarden_sys::{PAGE, memory};

const SIGNALS: [i32; 2] = [libc::SIGSEGV, libc::SIGBUS];
const SEGV_MAPERR: i32 = 1;

/// While this lives, [`Self::page`] survives a fault.
pub struct Probing {
    programs: [Option<Action>; SIGNALS.len()],
    /// The number of the last page that was found readable.
    readable: Cell<usize>,
}

unsafe extern "C" fn answer_probe(number: i32, info: *mut libc::siginfo_t, context: *mut libc::ucontext_t) {
    // SAFETY: the kernel passes valid information.
    let (code, context) = unsafe { ((*info).si_code, &mut *context) };
    let is_empty = number == libc::SIGBUS || code == SEGV_MAPERR;
    if code > 0 && !probe::answer(context, if is_empty { Page::Empty } else { Page::Protected }) {
        signal::restore_default(number);
    }
}

impl Probing {
    pub fn begin() -> Self {
        // Not on the alternate stack, which the interrupted handler may be using.
        let action = Action::new(answer_probe, 0, u64::MAX);
        // SAFETY: the handler is made for these signals.
        let programs = SIGNALS.map(|number| unsafe { signal::exchange_action(number, Some(&action)) }.ok());
        Self { programs, readable: Cell::new(usize::MAX) }
    }

    #[inline(always)]
    pub(super) fn page(&self, address: usize) -> Page {
        if address / PAGE == self.readable.get() {
            return Page::Readable;
        }
        // SAFETY: our handler is installed.
        let page = unsafe { probe::page(address) };
        if page == Page::Readable {
            self.readable.set(address / PAGE);
        }
        page
    }

    /// The program may have protected the pages that hold a block's canary or poison.
    #[inline(always)]
    pub fn can_inspect(&self, block: &Block) -> bool {
        let watched = block.watched_bytes();
        watched.is_empty() || self.page(watched.start) == Page::Readable && self.page(watched.end - 1) == Page::Readable
    }

    /// Shows `visit` the words from `first` on, within one protected page. Returns false if they cannot be read.
    #[cold]
    pub(super) fn with_protected_words(&self, first: usize, count: usize, visit: &mut dyn FnMut(&[usize])) -> bool {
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
            let opened = probe::page(first);
            if opened == Page::Readable {
                visit(core::slice::from_raw_parts(first as *const usize, count));
            }
            // A protection key denied it, and the mapping did not.
            let _ =
                memory::protect(pages, if opened == Page::Protected { memory::READ_WRITE } else { libc::PROT_NONE });
            opened != Page::Protected
        }
    }
}

impl Drop for Probing {
    fn drop(&mut self) {
        for (number, old) in SIGNALS.into_iter().zip(&self.programs) {
            // SAFETY: puts back what was there.
            let _ = unsafe { signal::exchange_action(number, old.as_ref()) };
        }
    }
}
