//! Which parts of threads' stacks and registers are dead. Left-over words there would hide leaks; but memory is called
//! dead only on good evidence, since the opposite mistake reports a leak that is not there.

use core::ops::Range;

use heapwarden_unwind::Registers;

use crate::elf;
use crate::glibc::{self, descriptors, libpthread};
use crate::stacks::walk::{self, Memory, is_readable};
use crate::{boot, fork, thread};

/// The bytes under the stack pointer that a function may use.
pub const RED_ZONE: usize = 128;
const MOST_FRAMES: usize = 1 << 20;
const SYSCALL: [u8; 2] = [0x0f, 0x05];

pub struct Libc {
    /// Itself, and the library with its threads.
    ranges: [Range<usize>; 2],
}

impl Libc {
    pub fn find() -> Option<Self> {
        let libc = glibc::original(c"gnu_get_libc_version").and_then(elf::find)?;
        Some(Self { ranges: [libc.start..libc.end, libpthread::find().map_or(0..0, |found| found.start..found.end)] })
    }

    fn contains(&self, pc: usize) -> bool {
        self.ranges.iter().any(|range| range.contains(&pc))
    }

    /// libc's wrappers keep nothing in vector registers or under the stack pointer across a system call.
    pub fn is_system_call(&self, pc: usize) -> bool {
        (self.contains(pc) && is_readable(pc - 2) && is_readable(pc + 1))
            // SAFETY: both ends were just found readable.
            && unsafe { ((pc - 2) as *const [[u8; 2]; 2]).read() }.contains(&SYSCALL)
    }

    /// The lowest address in use in a thread's own `stack`, if its frames lead back to where it began. They do not on a
    /// coroutine's stack, which may be an array in the thread's own with live frames under it.
    pub fn lowest_in_use(&self, stack: &Range<usize>, mut frame: Registers, live_from: usize) -> Option<usize> {
        let mut lowest = Some(live_from).filter(|address| stack.contains(address));
        let (mut memory, mut callee) = (Memory::UNTRUSTED, 0);
        for _ in 0..MOST_FRAMES {
            let Some(caller) = walk::frame_and_rule(&frame).1.step(frame, &mut memory) else {
                // A thread begins in `clone`, which calls `start_thread`.
                let began = is_outermost(frame.sp) || [frame.pc, callee].iter().all(|&pc| self.contains(pc));
                return lowest.filter(|_| began && stack.contains(&frame.sp));
            };
            // A handler on an alternate stack has interrupted this frame.
            if stack.contains(&caller.sp) && lowest.is_none_or(|lowest| caller.sp < lowest) {
                lowest = Some(caller.sp - RED_ZONE);
            }
            (callee, frame) = (frame.pc, caller);
        }
        None
    }

    /// glibc keeps the stacks of ended threads, until they are joined and then for reuse. Visits their dead parts.
    pub fn for_each_ended(
        &self,
        is_running: impl Fn(usize) -> bool,
        mut visit: impl FnMut(Range<usize>),
    ) -> Option<()> {
        descriptors::for_each(|descriptor| {
            // A thread that did not come along through a fork has not ended, and the program may use its variables.
            let has_ended = descriptor.is_joined || (descriptor.has_no_id && !fork::has_inherited_threads());
            if has_ended && !is_running(descriptor.address) {
                let stack = thread::stack_of(descriptor.address).map(|stack| stack.start..descriptor.address);
                stack.into_iter().chain(descriptor.dead_fields).for_each(&mut visit);
            }
        })
    }
}

/// Whether this is the stack pointer of the first thread's first frame.
pub fn is_outermost(sp: usize) -> bool {
    boot::main_stack_end().wrapping_sub(sp) < 256
}

/// Every vector register that the kernel saved. `memmove` holds the only copy of some words in them.
pub fn vector_state(context: &libc::ucontext_t) -> Range<usize> {
    const FIRST_XMM: usize = 160;
    const LAST_XMM_END: usize = 416;
    const LAST_ZMM_END: usize = 2688;
    const EXTENSION: usize = 464;
    const EXTENSION_MAGIC: u32 = 0x4650_5853;
    let start = context.uc_mcontext.fpregs as usize;
    if start == 0 {
        return 0..0;
    }
    // SAFETY: the kernel saved at least the 512 bytes of `fxsave` there.
    let [magic, _, _, _, size] = unsafe { ((start + EXTENSION) as *const [u32; 5]).read() };
    start + FIRST_XMM..start + if magic == EXTENSION_MAGIC { LAST_ZMM_END.min(size as usize) } else { LAST_XMM_END }
}
