//! What a tool gives the translator.

use alloc::boxed::Box;
use core::ops::Range;

use iced_x86::Instruction;

use crate::blocks::Context;
use crate::cache::{Emitter, Exit};
use crate::guest::SystemCall;
use crate::liveness::Lookahead;
use crate::thread::Thread;

/// One guest instruction, about to be copied.
pub struct Step<'a> {
    pub instruction: &'a Instruction,
    pub(crate) lookahead: &'a Lookahead<'a>,
    pub(crate) index: usize,
}

impl Step<'_> {
    /// Whether code placed before the instruction must preserve the arithmetic flags.
    pub fn flags_live(&self) -> bool {
        self.lookahead.flags_live(self.index, self.instruction.ip())
    }

    /// The instruction before this one in the trace. Other code may jump in between them.
    pub fn previous(&self) -> Option<&Instruction> {
        self.earlier().last()
    }

    /// All those before it.
    pub fn earlier(&self) -> &[Instruction] {
        &self.lookahead.trace[..self.index]
    }

    /// The instructions that follow in memory, as far as they are known not to change.
    pub fn following(&self) -> impl Iterator<Item = Instruction> {
        let Lookahead { trace, region, .. } = self.lookahead;
        let beyond = core::iter::successors(trace.last().copied(), |last| region.decode(last.next_ip())).skip(1);
        trace[self.index + 1..].iter().copied().chain(beyond)
    }

    /// Whether the flags may be read at the next instruction in memory.
    pub fn flags_live_after(&self) -> bool {
        self.lookahead.flags_live(self.index + 1, self.instruction.next_ip())
    }
}

/// Instruments one trace: a run of consecutive instructions, which conditional jumps may leave and calls come back to.
pub trait Instrumenter {
    /// Emits what runs before the instruction. That code must not fault, touch the guest's stack or leave a register
    /// changed. No signal handler runs inside it, but it runs again if the instruction faults and is retried.
    fn before(&mut self, out: &mut Emitter, step: &Step);

    /// Other code may jump to the next instruction, or has run since the last one.
    fn join(&mut self) {}

    /// Whether the context after the last instruction is other than zero. Asked only in traces that start so.
    fn has_context(&self) -> bool {
        false
    }

    /// The context after the last instruction.
    fn context(&mut self) -> Context {
        0
    }
}

/// Where the guest goes on after an exit to the tool.
pub enum Next {
    /// At the place given to [`Emitter::resume_here`].
    Resume,
    /// At the start of the same instruction, translated in this context.
    Retry(Context),
    /// At code of the tool's own, or at what [`crate::Engine::plain`] returned for the same instruction.
    At(u64),
}

/// Callbacks run on the host's stack, in parallel, and are never interrupted by the guest's signal handlers.
pub trait Tool: Sync {
    /// None copies the trace that starts at `pc` as it is. Called inside [`crate::exclusive`].
    fn instrumenter(&self, _pc: u64, _context: Context) -> Option<Box<dyn Instrumenter>> {
        None
    }

    /// Code to run in place of that at `pc`. Called inside [`crate::exclusive`].
    fn replacement(&self, _pc: u64) -> Option<u64> {
        None
    }

    /// Whether `pc` starts a function that is run as it is. It follows the C convention, has no argument on the stack, and
    /// announces its system calls to `heapwarden_sys`. All that it calls runs so too. Called inside [`crate::exclusive`].
    fn runs_natively(&self, _pc: u64) -> bool {
        false
    }

    /// Whether code that has run natively so far can go on translated at `pc`. If not, a signal waits until it can.
    fn can_take_over_at(&self, _pc: u64) -> bool {
        true
    }

    /// The guest has jumped to an exit made by [`Emitter::new_exit`].
    fn on_exit(&self, _thread: &mut Thread, _exit: &'static Exit) -> Next {
        Next::Resume
    }

    /// A result answers the call without the kernel. It is asked again if a signal restarts the call.
    fn before_syscall(&self, _thread: &mut Thread, _call: &SystemCall) -> Option<i64> {
        None
    }

    /// After `fork` this runs in both processes. A new thread gets [`Tool::thread_started`] instead.
    fn after_syscall(&self, _thread: &mut Thread, _call: &SystemCall, _result: i64) {}

    /// Not called for a `vfork` child, which borrows its parent's thread-local words.
    fn thread_started(&self, _thread: &mut Thread) {}

    /// A handler of the guest's is about to run, on a frame that has just been written.
    fn signal_frame(&self, _frame: Range<u64>) {}

    /// The program does something that the translator cannot follow, and may run unwatched from here on.
    fn lost_track(&self, _why: &'static str) {}
}
