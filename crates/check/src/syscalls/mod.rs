//! Checking the buffers of system calls, and noting what the kernel has initialised.

// A list of fields may have one member.
#![allow(clippy::single_range_in_vec_init)]

mod effects;
mod limits;
mod structures;
mod table;
mod unmapped;
mod walk;

pub use effects::effects;
use heapwarden_protocol::Gap;
use heapwarden_translator::guest::{PAGE, is_readable, peek};
use heapwarden_translator::{Registers, SystemCall};
pub use limits::adjust;
pub use walk::Effect;

use crate::blame::Blame;
use crate::checker::Checker;
use crate::counters::note_once;

/// How far into an unknown structure we look for pointers that the kernel may follow.
const NESTED_WORDS: u64 = 32;

/// The call's name for a report, and how many arguments it uses.
pub fn signature(number: i64) -> (&'static str, usize) {
    table::model(number).map_or(("system call", 0), |model| (model.description, model.arguments))
}

/// How many more arguments than its signature's the call uses, because of its command or flags.
pub fn optional_arguments(number: i64, second: u64, third: u64) -> usize {
    use libc::{
        F_ADD_SEALS, F_DUPFD, F_DUPFD_CLOEXEC, F_SETFD, F_SETFL, F_SETLK, F_SETLKW, F_SETOWN, F_SETPIPE_SZ, O_CREAT,
        O_TMPFILE,
    };
    let has_mode = |flags: u64| flags as i32 & O_CREAT != 0 || flags as i32 & O_TMPFILE == O_TMPFILE;
    let takes_value =
        [F_DUPFD, F_DUPFD_CLOEXEC, F_SETFD, F_SETFL, F_SETOWN, F_SETPIPE_SZ, F_ADD_SEALS, F_SETLK, F_SETLKW];
    usize::from(match number {
        libc::SYS_fcntl => takes_value.contains(&(second as i32)),
        libc::SYS_open => has_mode(second),
        libc::SYS_openat => has_mode(third),
        _ => false,
    })
}

/// Whether our own code makes this call with the program's arguments, from an interposer.
pub fn is_relayed(number: i64) -> bool {
    [libc::SYS_execve, libc::SYS_execveat, libc::SYS_prctl, libc::SYS_seccomp].contains(&number)
}

impl Checker {
    /// `result` is none before the call.
    pub fn check_syscall(&self, call: &SystemCall, result: Option<i64>, registers: &Registers) {
        let blame = &Blame { detail: signature(call.number).0, ..Blame::instruction(call.pc, registers) };
        let mut modelled = result.is_none() || table::model(call.number).is_some();
        unmapped::check(call, result, blame);
        self.descriptors.follow(call, result, registers);
        effects(call, result, &mut |effect, address, length| match effect {
            // The structure around it has been reported already.
            Effect::Field if self.first_forbidden(address, length).is_some() => {}
            Effect::Read | Effect::Field => self.read(address, length, blame),
            Effect::Inspect => self.reach(address, length, false, blame),
            Effect::Reserve => self.reach(address, length, true, blame),
            Effect::Written => self.shadow.define(address, length),
            Effect::WrittenSomehow => self.define_rest(address),
            Effect::Unknown => {
                modelled = false;
                self.define_reachable(address);
            }
            Effect::Stack => self.used_as_stack(address),
            Effect::Asynchronous => {
                self.settings.stop_tracking();
                note_once(Gap::AsynchronousIo);
            }
        });
        if !modelled {
            self.counters.unmodelled_call(call.number as u64);
        }
    }

    /// Whatever the argument leads to may have been written.
    fn define_reachable(&self, argument: u64) {
        let words = if is_readable(argument) { NESTED_WORDS.min((PAGE - argument % PAGE) / 8) } else { 0 };
        let nested = (0..words).map_while(|index| peek::<u64>(argument + 8 * index));
        for address in nested.chain([argument]) {
            self.define_rest(address);
        }
    }
}
