//! The checker, as the translator sees it.

use alloc::boxed::Box;
use core::ops::Range;

use heapwarden_protocol::Gap;
use heapwarden_translator::{Context, Exit, Instrumenter, Next, SystemCall, Thread, Tool};

use crate::checker::Checker;
use crate::counters::note_once;
use crate::host_call::HostCall;
use crate::instrument::Checks;
use crate::strings::StandIns;
use crate::syscalls;

pub struct Checking {
    pub checker: &'static Checker,
    pub stand_ins: &'static StandIns,
    pub own_code: Range<u64>,
    /// The dynamic loader's code.
    pub loader: Range<u64>,
}

impl Tool for Checking {
    fn instrumenter(&self, pc: u64, context: Context) -> Option<Box<dyn Instrumenter>> {
        (!self.own_code.contains(&pc))
            .then(|| Box::new(Checks::new(self.checker, context, self.loader.contains(&pc))) as _)
    }

    fn replacement(&self, pc: u64) -> Option<u64> {
        self.stand_ins.replacement(pc)
    }

    fn on_exit(&self, thread: &mut Thread, exit: &'static Exit) -> Next {
        self.checker.handle_exit(thread, exit)
    }

    fn before_syscall(&self, thread: &mut Thread, call: &SystemCall) -> Option<i64> {
        if !self.own_code.contains(&call.pc) {
            self.checker.check_syscall(call, None, &thread.registers);
            self.checker.staleness.tick(&self.checker.shadow);
            self.checker.progress.catch_up(&self.checker.shadow);
            return syscalls::adjust(call);
        }
        HostCall::serve(call.number)
    }

    fn after_syscall(&self, thread: &mut Thread, call: &SystemCall, result: i64) {
        if !self.own_code.contains(&call.pc) {
            self.checker.check_syscall(call, Some(result), &thread.registers);
        }
    }

    fn lost_track(&self, _why: &'static str) {
        self.checker.settings.stop_tracking();
        note_once(Gap::LostTrack);
    }
}

/// Checks nothing, to measure the translator alone.
pub struct Bare;

impl Tool for Bare {}
