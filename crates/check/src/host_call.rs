//! What our own guest code asks of the host, by a system call that no kernel has.

use heapwarden_sys::syscall::call_for_program;
use heapwarden_translator::exclusive;

#[derive(Clone, Copy)]
pub enum HostCall {
    Retranslate = 0x6877_0001,
    /// Returns once no other thread is inside [`exclusive`].
    WaitForHost,
}

impl HostCall {
    pub fn make(self) {
        // SAFETY: our own call, which touches no memory and never reaches the kernel.
        let _ = unsafe { call_for_program(self as libc::c_long, [0; 6]) };
    }

    /// The host's side. None if the number is that of a real call.
    pub fn serve(number: libc::c_long) -> Option<i64> {
        match [Self::Retranslate, Self::WaitForHost].into_iter().find(|&call| call as libc::c_long == number)? {
            Self::Retranslate => retranslate(),
            Self::WaitForHost => exclusive(|_| {}),
        }
        Some(0)
    }
}

/// For the host only.
pub fn retranslate() {
    exclusive(|engine| engine.forget_all());
}
