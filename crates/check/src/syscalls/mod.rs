//! Checking the buffers of system calls, and noting what the kernel has initialised.

mod effects;
mod limits;
mod table;

use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub use effects::{Effect, effects};
use heapwarden_translator::{Registers, SystemCall, sys};
pub use limits::adjust;

use crate::report::{self, Blame, Gap};
use crate::{access, blocks, settings, shadow};

/// How far into an unknown structure we look for pointers that the kernel may follow.
const NESTED_WORDS: u64 = 32;

/// The call's name for a report, and how many arguments it uses.
pub fn signature(number: u64) -> (&'static str, usize) {
    table::model(number).map_or(("system call", 0), |model| (model.description, model.arguments))
}

/// `result` is none before the call.
pub fn check(call: &SystemCall, result: Option<i64>, registers: &Registers) {
    let blame = &Blame { detail: signature(call.number).0, ..Blame::instruction(call.pc, registers) };
    let mut modelled = result.is_none() || table::model(call.number).is_some();
    effects(call, result, &mut |effect, address, length| match effect {
        Effect::Read => access::read(address, length, blame),
        Effect::Inspect => access::reach(address, length, false, blame),
        Effect::Reserve => access::reach(address, length, true, blame),
        Effect::Written => shadow::define(address, length),
        Effect::WrittenSomehow => blocks::define_rest(address),
        Effect::Unknown => {
            modelled = false;
            unknown(address);
        }
        Effect::Stack => blocks::used_as_stack(address),
        Effect::Asynchronous => {
            settings::stop_tracking();
            report::note_once(Gap::AsynchronousIo);
        }
    });
    if !modelled {
        count_unmodelled(call.number);
    }
}

/// Each process also names each such call once.
fn count_unmodelled(number: u64) {
    static NAMED: [AtomicBool; 1000] = [const { AtomicBool::new(false) }; 1000];
    report::UNMODELLED_CALLS.add_one();
    if NAMED.get(number as usize).is_some_and(|named| !named.swap(true, Relaxed)) {
        report::name_unmodelled_call(number);
    }
}

/// Whatever the argument leads to may have been written.
fn unknown(argument: u64) {
    let words = if sys::is_readable(argument) { NESTED_WORDS.min((sys::PAGE - argument % sys::PAGE) / 8) } else { 0 };
    let nested = (0..words).map_while(|index| sys::peek::<u64>(argument + 8 * index));
    for address in nested.chain([argument]).filter(|&address| shadow::in_heap(address)) {
        blocks::define_rest(address);
    }
}
