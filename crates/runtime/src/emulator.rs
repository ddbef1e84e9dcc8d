//! A user-mode emulator passes its environment, and so our library, on to its guest. A guest cannot be watched: it
//! shares its pid, threads and signals with the emulator, and is shown only part of the address space.

use heapwarden_host::startup;
use heapwarden_link::ExecNotice;
use heapwarden_protocol::{Preload, UNKNOWN_PID};
use heapwarden_sys::cell::U8;

use crate::parts::LINK;

const NOT_ASKED: u8 = 0;
const GUEST: u8 = 1;
const NATIVE: u8 = 2;

static ANSWER: U8 = U8::new(NOT_ASKED);

pub fn is_guest() -> bool {
    if ANSWER.get() == NOT_ASKED {
        ANSWER.set(if startup::is_emulated() { GUEST } else { NATIVE });
    }
    ANSWER.get() == GUEST
}

/// Has the guest listed as unwatched, and gives up its slot. With no slot the runtime is only an allocator.
pub fn stand_aside() {
    let name = startup::arguments().next().unwrap_or_default().to_bytes();
    // The real pid would say that the emulator's image has been replaced.
    ExecNotice::post(&LINK, UNKNOWN_PID, u64::MAX, name.get(..1024).unwrap_or(name), Preload::Emulated);
    LINK.finish();
}
