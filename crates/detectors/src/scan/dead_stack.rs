//! Which parts of threads' stacks and registers are dead. Left-over words there would hide leaks; but memory is called
//! dead only on good evidence, since the opposite mistake reports a leak that is not there.

use core::ops::Range;

use heapwarden_arch::{self as arch, RED_ZONE};
use heapwarden_host::{self as host, thread_stacks};
use heapwarden_stacks::Memory;
use heapwarden_sys::memory::is_readable;
use heapwarden_unwind::Registers;

use super::Scanner;

const MOST_FRAMES: usize = 1 << 20;

pub struct Libc<'a> {
    scanner: &'a Scanner,
    /// Itself, and the library with its threads.
    ranges: [Range<usize>; 2],
}

impl<'a> Libc<'a> {
    pub fn find(scanner: &'a Scanner) -> Option<Self> {
        let libc = scanner.host.libc()?;
        let threads = scanner.host.thread_library().map_or(0..0, |found| found.start..found.end);
        Some(Self { scanner, ranges: [libc.start..libc.end, threads] })
    }

    fn contains(&self, pc: usize) -> bool {
        self.ranges.iter().any(|range| range.contains(&pc))
    }

    /// libc's wrappers keep nothing in vector registers or under the stack pointer across a system call.
    pub fn is_system_call(&self, pc: usize) -> bool {
        (self.contains(pc) && is_readable(pc - 2) && is_readable(pc + 1))
            // SAFETY: both ends were just found readable.
            && unsafe { ((pc - 2) as *const [[u8; 2]; 2]).read() }.contains(&arch::code::SYSTEM_CALL)
    }

    /// The lowest address in use in a thread's own `stack`, if its frames lead back to where it began. They do not on a
    /// coroutine's stack, which may be an array in the thread's own with live frames under it.
    pub fn lowest_in_use(&self, stack: &Range<usize>, mut frame: Registers, live_from: usize) -> Option<usize> {
        let mut lowest = Some(live_from).filter(|address| stack.contains(address));
        let (mut memory, mut callee) = (Memory::UNTRUSTED, 0);
        for _ in 0..MOST_FRAMES {
            let Some(caller) = self.scanner.walker.frame_and_rule(&frame).1.step(frame, &mut memory) else {
                // A thread begins in `clone`, which calls `start_thread`.
                let began =
                    thread_stacks::is_outermost(frame.sp) || [frame.pc, callee].iter().all(|&pc| self.contains(pc));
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
        host::descriptors::for_each(self.scanner.host, |descriptor| {
            // A thread that did not come along through a fork has not ended, and the program may use its variables.
            let has_ended =
                descriptor.is_joined || (descriptor.has_no_id && !self.scanner.threads.some_were_left_behind());
            if has_ended && !is_running(descriptor.address) {
                // SAFETY: the descriptor is in one of glibc's lists.
                let stack =
                    unsafe { thread_stacks::of(descriptor.address) }.map(|stack| stack.start..descriptor.address);
                stack.into_iter().chain(descriptor.dead_fields).for_each(&mut visit);
            }
        })
    }
}
