//! Which parts of threads' stacks and registers are dead. Left-over words there would hide leaks; but memory is called
//! dead only on good evidence, since the opposite mistake reports a leak that is not there.

use core::ffi::CStr;
use core::ops::Range;

use heapwarden_unwind::Registers;

use crate::elf::{self, Object};
use crate::stacks::walk::{self, Memory, is_readable};
use crate::{boot, fork, thread};

/// The bytes under the stack pointer that a function may use.
pub const RED_ZONE: usize = 128;
const MOST_FRAMES: usize = 1 << 20;
const MOST_THREADS: usize = 1 << 20;
const SYSCALL: [u8; 2] = [0x0f, 0x05];

pub struct Libc {
    range: Range<usize>,
    object: &'static Object,
}

impl Libc {
    pub fn find() -> Option<Self> {
        let found =
            Object::own().later().find_map(|object| object.symbol(c"gnu_get_libc_version")).and_then(elf::find)?;
        Some(Self { range: found.start..found.end, object: found.object() })
    }

    /// libc's wrappers keep nothing in vector registers or under the stack pointer across a system call.
    pub fn is_system_call(&self, pc: usize) -> bool {
        (self.range.contains(&pc) && is_readable(pc - 2) && is_readable(pc + 1))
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
                let began = is_outermost(frame.sp) || [frame.pc, callee].iter().all(|pc| self.range.contains(pc));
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

    /// Where a field lies in its structure, as glibc tells debuggers.
    fn offset(&self, field: &CStr) -> Option<usize> {
        // SAFETY: each such symbol is a size, a count and an offset.
        self.object.symbol(field).map(|address| unsafe { (address as *const [u32; 3]).read() }[2] as usize)
    }

    /// glibc keeps the stacks of ended threads, until they are joined and then for reuse. Visits their dead parts.
    pub fn for_each_ended(
        &self,
        is_running: impl Fn(usize) -> bool,
        mut visit: impl FnMut(Range<usize>),
    ) -> Option<()> {
        const JOINED: i32 = -1;
        let loader = word_at(self.object.symbol(c"__nptl_rtld_global")?)?;
        let in_use = loader + self.offset(c"_thread_db_rtld_global__dl_stack_used")?;
        // This list's head follows that of the stacks that the program supplied.
        let cached = loader + self.offset(c"_thread_db_rtld_global__dl_stack_user")? + 16;
        let (link, id) = (self.offset(c"_thread_db_pthread_list")?, self.offset(c"_thread_db_pthread_tid")?);
        let routine = self.offset(c"_thread_db_pthread_start_routine")?;
        for head in [in_use, cached] {
            let nodes = core::iter::successors(word_at(head), |&node| word_at(node)).take_while(|&node| node != head);
            let descriptors = nodes.take(MOST_THREADS).map(|node| node.wrapping_sub(link));
            for descriptor in descriptors.take_while(|&descriptor| word_at(descriptor) == Some(descriptor)) {
                let id = word_at(descriptor + id)? as i32;
                // A thread that did not come along through a fork has not ended, and the program may use its variables.
                if (id == JOINED || (id == 0 && !fork::has_inherited_threads())) && !is_running(descriptor) {
                    visit(thread::stack_of(descriptor)?.start..descriptor);
                    if head == cached {
                        // Its result lies two words before its routine, and its argument just after.
                        visit(descriptor + routine - 16..descriptor + routine + 16);
                    }
                }
            }
        }
        Some(())
    }
}

/// Whether this is the stack pointer of the first thread's first frame.
pub fn is_outermost(sp: usize) -> bool {
    boot::main_stack_end().wrapping_sub(sp) < 256
}

fn word_at(address: usize) -> Option<usize> {
    // SAFETY: the word was just found readable.
    (address.is_multiple_of(8) && is_readable(address)).then(|| unsafe { (address as *const usize).read_volatile() })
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
