//! Signal actions and masks in the kernel's own form, bypassing libc and the runtime's interposers.

use core::ptr::{from_ref, null};

use crate::{Result, process, syscall};

pub const SA_RESTORER: u64 = 0x0400_0000;

pub type Handler = unsafe extern "C" fn(i32, *mut libc::siginfo_t, *mut libc::ucontext_t);

#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Action {
    pub handler: usize,
    pub flags: u64,
    pub restorer: usize,
    pub mask: u64,
}

impl Action {
    pub const DEFAULT: Self = Self { handler: libc::SIG_DFL, flags: 0, restorer: 0, mask: 0 };

    pub fn new(handler: Handler, flags: i32, mask: u64) -> Self {
        Self::at(handler as usize, flags, mask)
    }

    /// For the address of a [`Handler`].
    pub fn at(handler: usize, flags: i32, mask: u64) -> Self {
        let flags = u64::from((flags | libc::SA_SIGINFO) as u32) | SA_RESTORER;
        Self { handler, flags, restorer: heapwarden_arch::context::restorer(), mask }
    }

    pub fn has(&self, flag: i32) -> bool {
        self.flags as i32 & flag != 0
    }

    pub fn is_function(&self) -> bool {
        self.handler != libc::SIG_DFL && self.handler != libc::SIG_IGN
    }
}

pub const fn bit(number: i32) -> u64 {
    1 << (number - 1)
}

/// Returns the old action.
///
/// # Safety
/// The new handler is fit to be called for this signal at any time.
pub unsafe fn exchange_action(number: i32, new: Option<&Action>) -> Result<Action> {
    let mut old = Action::DEFAULT;
    // SAFETY: both structures have the kernel's layout; the caller vouches for the handler.
    unsafe { syscall!(SYS_rt_sigaction, number, new.map_or(null(), from_ref), &raw mut old, 8) }?;
    Ok(old)
}

pub fn action(number: i32) -> Result<Action> {
    // SAFETY: no handler is installed.
    unsafe { exchange_action(number, None) }
}

pub fn is_ignored(number: i32) -> bool {
    let by_default = [libc::SIGCHLD, libc::SIGCONT, libc::SIGURG, libc::SIGWINCH].contains(&number);
    action(number).is_ok_and(|action| action.handler == libc::SIG_IGN || by_default && action.handler == libc::SIG_DFL)
}

/// The standard signals that the kernel drops, unless the thread that they are addressed to blocks them. Then it wakes
/// another thread, whose system call fails or comes up short though no handler runs. So we never block these.
pub fn ignored() -> u64 {
    (1..32).filter(|&number| is_ignored(number)).map(bit).sum()
}

pub fn restore_default(number: i32) {
    // SAFETY: no handler is installed.
    let _ = unsafe { exchange_action(number, Some(&Action::DEFAULT)) };
}

/// Changes this thread's mask as `sigprocmask` does, and returns the old one.
pub fn change_mask(how: i32, signals: u64) -> u64 {
    let mut old = 0u64;
    // SAFETY: both sets are the eight bytes that the call is told of.
    let _ = unsafe { syscall!(SYS_rt_sigprocmask, how, &raw const signals, &raw mut old, 8) };
    old
}

pub fn pending() -> u64 {
    let mut signals = 0u64;
    // SAFETY: the set is the eight bytes that the call is told of.
    let _ = unsafe { syscall!(SYS_rt_sigpending, &raw mut signals, 8) };
    signals
}

/// Keeps every signal away from this thread while it lives.
pub struct Blocked(u64);

impl Blocked {
    pub fn all() -> Self {
        Self(change_mask(libc::SIG_SETMASK, u64::MAX))
    }

    /// Leaves the [`ignored`] ones as they are, and unblocks `open`.
    pub fn all_but(open: u64) -> Self {
        let before = change_mask(libc::SIG_BLOCK, !(open | ignored()));
        if before & open != 0 {
            change_mask(libc::SIG_UNBLOCK, open);
        }
        Self(before)
    }
}

impl Drop for Blocked {
    fn drop(&mut self) {
        change_mask(libc::SIG_SETMASK, self.0);
    }
}

/// Sends a signal to a thread of this process; zero only asks whether the thread exists.
pub fn send(thread: u32, number: i32) -> Result<()> {
    // SAFETY: sending a signal touches no memory.
    unsafe { syscall!(SYS_tgkill, process::id(), thread, number) }.map(drop)
}

pub fn raise(number: i32) {
    let _ = send(process::thread_id(), number);
}

/// Sends this thread a signal with a value, as `pthread_sigqueue` does.
pub fn queue(number: i32, value: usize) {
    let mut info = [0; 16];
    info[..4].copy_from_slice(&[number as usize, libc::SI_QUEUE as u32 as usize, process::id() as usize, value]);
    // SAFETY: the array has the size and layout of a `siginfo_t`.
    let _ = unsafe { syscall!(SYS_rt_tgsigqueueinfo, process::id(), process::thread_id(), number, info.as_ptr()) };
}

/// Ends the process as the signal's default action does.
pub fn die_by(number: i32) -> ! {
    restore_default(number);
    change_mask(libc::SIG_UNBLOCK, bit(number));
    raise(number);
    // Still here: the first process of a PID namespace ignores its own signals.
    process::exit(128 + number)
}

/// Returns the old alternate stack.
///
/// # Safety
/// The new stack stays mapped, and otherwise unused, while it is installed.
pub unsafe fn exchange_stack(new: Option<&libc::stack_t>) -> Result<libc::stack_t> {
    let mut old = libc::stack_t { ss_sp: core::ptr::null_mut(), ss_flags: 0, ss_size: 0 };
    // SAFETY: both structures have the kernel's layout; the caller vouches for the stack.
    unsafe { syscall!(SYS_sigaltstack, new.map_or(null(), from_ref), &raw mut old) }?;
    Ok(old)
}
