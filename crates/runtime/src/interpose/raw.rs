//! `syscall` and `prctl`, through which programs install seccomp filters, and fork and exec behind libc's back.

use heapwarden_host::{Next, next, set_errno};
use heapwarden_sys::memory::is_readable;
use heapwarden_sys::syscall::call_for_program;
use heapwarden_sys::{seccomp, time};

use super::lifecycle::{forking, is_fork};
use super::{exec, pages};
use crate::exit;

static NEXT_SYSCALL: Next = Next::new(c"syscall");

#[unsafe(naked)]
#[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
pub unsafe extern "C" fn syscall() {
    heapwarden_arch::system_call_stub!(choose)
}

extern "C" fn choose(number: i64, arguments: &[usize; 5]) -> usize {
    let plain_clone3 = || {
        // SAFETY: the arguments were just found readable; flags and stack are the first and sixth.
        is_readable(arguments[0])
            && is_readable(arguments[0] + 40)
            && unsafe {
                let [flags, _, _, _, _, stack] = (arguments[0] as *const [u64; 6]).read_unaligned();
                is_fork(flags) && stack == 0
            }
    };
    match number {
        libc::SYS_seccomp | libc::SYS_prctl => filtering as *const () as usize,
        libc::SYS_fork => fork_directly as *const () as usize,
        libc::SYS_clone if is_fork(arguments[0] as u64) && arguments[1] == 0 => fork_directly as *const () as usize,
        libc::SYS_clone3 if plain_clone3() => fork_directly as *const () as usize,
        libc::SYS_execve | libc::SYS_execveat => exec_directly as *const () as usize,
        libc::SYS_madvise => {
            pages::note_advice(arguments[0], arguments[2] as i32);
            NEXT_SYSCALL.address()
        }
        libc::SYS_exit_group => {
            // SAFETY: the stub takes no arguments.
            unsafe { exit::finish_here() };
            NEXT_SYSCALL.address()
        }
        _ => NEXT_SYSCALL.address(),
    }
}

fn call(number: i64, arguments: [usize; 6]) -> i64 {
    // SAFETY: this is the program's own call.
    unsafe { call_for_program(number, arguments) }.map_or_else(
        |error| {
            set_errno(error.0);
            -1
        },
        |result| result as i64,
    )
}

extern "C" fn fork_directly(number: i64, a: usize, b: usize, c: usize, d: usize, e: usize) -> i64 {
    forking(|| call(number, [a, b, c, d, e, 0]))
}

extern "C" fn exec_directly(number: i64, a: usize, b: usize, c: usize, d: usize, e: usize) -> i64 {
    // SAFETY: these are the program's own arguments for that call.
    i64::from(unsafe {
        match number {
            libc::SYS_execve => exec::execve_by_system_call(a as _, b as _, c as _),
            _ => exec::execveat(a as _, b as _, c as _, d as _, e as _),
        }
    })
}

extern "C" fn filtering(number: i64, a: usize, b: usize, c: usize, d: usize, e: usize) -> i64 {
    let result = call(number, [a, b, c, d, e, 0]);
    if result >= 0 {
        note_filter(number, [a, b, c]);
    }
    result
}

#[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
pub unsafe extern "C" fn prctl(option: i32, b: usize, c: usize, d: usize, e: usize) -> i32 {
    // SAFETY: the type is that of `prctl`, with all of its optional arguments.
    let result = unsafe { next!(fn(i32, usize, usize, usize, usize) -> i32, c"prctl")(option, b, c, d, e) };
    if result == 0 {
        note_filter(libc::SYS_prctl, [option as usize, b, c]);
    }
    result
}

/// After a call that succeeded.
fn note_filter(number: i64, [operation, mode, program]: [usize; 3]) {
    let strict = match (number, operation as u32, mode as u32) {
        (libc::SYS_seccomp, libc::SECCOMP_SET_MODE_STRICT, _) => true,
        (libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, _) => false,
        (libc::SYS_prctl, option, mode) if option == libc::PR_SET_SECCOMP as u32 => mode == libc::SECCOMP_MODE_STRICT,
        (libc::SYS_prctl, option, _) if option == libc::PR_SET_TSC as u32 => return time::forbid_ticks(),
        _ => return,
    };
    if strict {
        time::forbid_ticks();
        return seccomp::INSTALLED.forbid_all();
    }
    // SAFETY: the kernel has just read this filter.
    unsafe {
        let filter = (program as *const libc::sock_fprog).read_unaligned();
        seccomp::INSTALLED
            .remember((0..filter.len.into()).map(|index| filter.filter.cast::<u64>().add(index).read_unaligned()));
    }
}
