//! Lets a scan read memory that the program has protected, truncated or guarded. The process is ending, or is a copy,
//! so a page that faults is simply made readable.

use heapwarden_sys::signal::{self, Action};
use heapwarden_sys::{PAGE, memory};

use crate::stacks::walk::is_readable;

const SIGNALS: [i32; 2] = [libc::SIGSEGV, libc::SIGBUS];

pub struct Recovering([Option<Action>; SIGNALS.len()]);

unsafe extern "C" fn make_readable(number: i32, info: *mut libc::siginfo_t, _: *mut libc::ucontext_t) {
    // SAFETY: the kernel passes valid information. A page is replaced only if it cannot be read, and so has no
    // contents for the program to lose.
    unsafe {
        let page = (*info).si_addr() as usize / PAGE * PAGE;
        let opened = || memory::protect(page..page + PAGE, memory::READ_WRITE).is_ok() && is_readable(page);
        if (*info).si_code > 0 && !opened() && (page == 0 || memory::replace(page..page + PAGE).is_err()) {
            signal::restore_default(number);
        }
    }
}

impl Recovering {
    pub fn begin() -> Self {
        // Not on the alternate stack, which the interrupted handler may be using.
        let action = Action::new(make_readable, 0, u64::MAX);
        // SAFETY: the handler is made for these signals.
        Self(SIGNALS.map(|number| unsafe { signal::exchange_action(number, Some(&action)) }.ok()))
    }
}

impl Drop for Recovering {
    fn drop(&mut self) {
        for (number, old) in SIGNALS.into_iter().zip(&self.0) {
            // SAFETY: puts back what was there.
            let _ = unsafe { signal::exchange_action(number, old.as_ref()) };
        }
    }
}
