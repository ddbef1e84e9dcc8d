//! A user-mode emulator passes its environment, and so our library, on to its guest. A guest cannot be watched: it
//! shares its pid, threads and signals with the emulator, and is shown only part of the address space.

use heapwarden_heap::U8;
use heapwarden_protocol::{Preload, UNKNOWN_PID};
use heapwarden_sys::file;
use heapwarden_sys::text::leading_number;

use crate::boot;
use crate::link::{self, ExecNotice};

const NOT_ASKED: u8 = 0;
const GUEST: u8 = 1;
const NATIVE: u8 = 2;

static ANSWER: U8 = U8::new(NOT_ASKED);

/// Whether the program was started on another stack than the one that the kernel made for this process.
pub fn is_guest() -> bool {
    /// A loader or an unpacker may move the arguments a little. The kernel maps nothing else this near.
    const SAME_STACK: usize = 1 << 20;
    if ANSWER.get() == NOT_ASKED {
        let elsewhere = kernels_stack().is_some_and(|start| start.abs_diff(boot::main_stack_end()) > SAME_STACK);
        ANSWER.set(if elsewhere { GUEST } else { NATIVE });
    }
    ANSWER.get() == GUEST
}

/// Emulators forge `/proc/self/stat`, and leave a thread's own file alone.
fn kernels_stack() -> Option<usize> {
    const FIELDS_BETWEEN_NAME_AND_STACK: usize = 25;
    let mut buffer = [0; 640];
    let text = file::read_start(c"/proc/thread-self/stat", &mut buffer).ok()?;
    let after_name = text.rsplit(|&byte| byte == b')').next()?.trim_ascii_start();
    let field = after_name.split(|&byte| byte == b' ').nth(FIELDS_BETWEEN_NAME_AND_STACK)?;
    Some(leading_number(field, 10) as usize).filter(|&start| start != 0)
}

/// Has the guest listed as unwatched, and gives up its slot. With no slot the runtime is only an allocator.
pub fn stand_aside() {
    let name = boot::arguments().next().unwrap_or_default().to_bytes();
    // The real pid would say that the emulator's image has been replaced.
    ExecNotice::post(UNKNOWN_PID, u64::MAX, name.get(..1024).unwrap_or(name), Preload::Emulated);
    link::finish();
}
