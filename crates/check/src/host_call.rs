//! What our own guest code asks of the host, by a system call that no kernel has.

use heapwarden_sys::syscall::{announce, call_for_program};
use heapwarden_translator::{SystemCall, exclusive};

#[derive(Clone, Copy)]
pub enum HostCall {
    /// Returns once no other thread is inside [`exclusive`].
    WaitForHost = 0x6877_0001,
    /// Runs the closure that its argument points to.
    Run,
}

impl HostCall {
    pub fn make(self) {
        self.make_with(0);
    }

    fn make_with(self, argument: usize) {
        announce(self as libc::c_long);
        // SAFETY: our own call, which never reaches the kernel. At most it runs the closure that `as_host` passes.
        let _ = unsafe { call_for_program(self as libc::c_long, [argument, 0, 0, 0, 0, 0]) };
    }

    /// The host's side. None if the number is that of a real call.
    pub fn serve(call: &SystemCall) -> Option<i64> {
        match [Self::WaitForHost, Self::Run].into_iter().find(|&ours| ours as i64 == call.number)? {
            // SAFETY: only `as_host` makes this call, and it waits with the closure on its stack.
            Self::Run => unsafe { (*(call.arguments[0] as *mut &mut dyn FnMut()))() },
            Self::WaitForHost => exclusive(|_| {}),
        }
        Some(0)
    }
}

/// For our guest code only: has the host do work that allocates, or takes the host's locks. The default is for a
/// process that is not translated.
pub fn as_host<T: Default>(work: impl Fn() -> T) -> T {
    let mut result = T::default();
    let mut run: &mut dyn FnMut() = &mut || result = work();
    HostCall::Run.make_with((&raw mut run) as usize);
    result
}

/// For the host only.
pub fn retranslate() {
    exclusive(|engine| engine.forget_all());
}
