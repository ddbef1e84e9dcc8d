//! The checker, as the translator sees it.

use alloc::boxed::Box;
use core::ops::Range;

use heapwarden_translator::{Context, Exit, Instrumenter, Next, SystemCall, Thread, Tool, exclusive, sys};

use crate::instrument::Checks;
use crate::report::{self, Gap};
use crate::{blocks, exits, large, settings, stale, strings, syscalls};

/// What guest code of ours asks of the host, by a system call that no kernel has.
#[derive(Clone, Copy)]
pub enum Errand {
    Retranslate = 0x6877_0001,
    /// Returns once no other thread is inside [`exclusive`].
    WaitForHost,
}

impl Errand {
    pub fn run(self) {
        // SAFETY: our own call, which touches no memory.
        unsafe { sys::syscall(self as u64, []) };
    }
}

pub struct Checker {
    pub own_code: Range<u64>,
    /// The dynamic loader's code.
    pub loader: Range<u64>,
}

impl Tool for Checker {
    fn instrumenter(&self, pc: u64, context: Context) -> Option<Box<dyn Instrumenter>> {
        (!self.own_code.contains(&pc)).then(|| Box::new(Checks::new(context, self.loader.contains(&pc))) as _)
    }

    fn replacement(&self, pc: u64) -> Option<u64> {
        strings::replacement(pc)
    }

    fn on_exit(&self, thread: &mut Thread, exit: &'static Exit) -> Next {
        exits::handle(thread, exit)
    }

    fn before_syscall(&self, thread: &mut Thread, call: &SystemCall) -> Option<i64> {
        if !self.own_code.contains(&call.pc) {
            syscalls::check(call, None, &thread.registers);
            stale::tick();
            large::progress::catch_up();
            return syscalls::adjust(call);
        }
        match call.number {
            number if number == Errand::Retranslate as u64 => blocks::retranslate(),
            number if number == Errand::WaitForHost as u64 => exclusive(|_| {}),
            _ => return None,
        }
        Some(0)
    }

    fn after_syscall(&self, thread: &mut Thread, call: &SystemCall, result: i64) {
        if !self.own_code.contains(&call.pc) {
            syscalls::check(call, Some(result), &thread.registers);
        }
    }

    fn lost_track(&self, _why: &'static str) {
        settings::stop_tracking();
        report::note_once(Gap::LostTrack);
    }
}

/// Checks nothing, to measure the translator alone.
pub struct Bare;

impl Tool for Bare {}
