//! What a system call can do to a range of memory, and the steps that every model is made of.

use core::ops::Range;

use heapwarden_translator::SystemCall;
use heapwarden_translator::guest::{PAGE, failed, is_readable, peek};

use crate::layout::in_heap;

/// The kernel transfers no more in one call.
const MOST_BYTES: u64 = 1 << 31;

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Effect {
    /// The kernel uses every byte.
    Read,
    /// It uses this part of what it was just said to inspect.
    Field,
    /// It may read any of them.
    Inspect,
    /// It may write any of them.
    Reserve,
    /// It has written them.
    Written,
    /// It may have written from here on; the length means nothing.
    WrittenSomehow,
    /// Like `WrittenSomehow`, because we have no model of the call.
    Unknown,
    Stack,
    /// It will write to memory that we cannot name, at any time.
    Asynchronous,
}

/// One call, before it is made or with its result.
pub struct Walk<'a> {
    pub call: &'a SystemCall,
    pub result: Option<i64>,
    pub visit: &'a mut dyn FnMut(Effect, u64, u64),
}

/// With its terminator, or the first byte that cannot be read.
fn string_length(start: u64, limit: u64) -> u64 {
    // A fault is fatal in a thread that blocks SIGSEGV, so the kernel is asked about each page.
    let is_there = |at: u64| at != start && !at.is_multiple_of(PAGE) || in_heap(at) || is_readable(at);
    let ends = |at: u64| !is_there(at) || peek::<u8>(at).is_none_or(|byte| byte == 0);
    (0..limit).find(|&index| ends(start.wrapping_add(index))).map_or(limit, |index| index + 1)
}

impl Walk<'_> {
    pub fn argument(&self, index: u8) -> u64 {
        self.call.arguments[usize::from(index)]
    }

    /// The result, if the call has succeeded.
    pub fn success(&self) -> Option<u64> {
        self.result.filter(|&result| !failed(result)).map(|result| result as u64)
    }

    pub fn visit_if(&mut self, due: bool, effect: Effect, address: u64, length: u64) {
        if due && address != 0 && length != 0 {
            (self.visit)(effect, address, length.min(if effect == Effect::Written { u64::MAX } else { MOST_BYTES }));
        }
    }

    pub fn before(&mut self, effect: Effect, address: u64, length: u64) {
        self.visit_if(self.result.is_none(), effect, address, length);
    }

    pub fn after(&mut self, effect: Effect, address: u64, length: u64) {
        self.visit_if(self.success().is_some(), effect, address, length);
    }

    pub fn after_any(&mut self, effect: Effect, address: u64, length: u64) {
        self.visit_if(self.result.is_some(), effect, address, length);
    }

    pub fn fills(&mut self, address: u64, room: u64, written: u64) {
        self.before(Effect::Reserve, address, room);
        self.after(Effect::Written, address, written.min(room));
    }

    /// The whole structure must be there, and its `used` bytes initialised.
    pub fn fields(&mut self, address: u64, size: u64, used: &[Range<u8>]) {
        if address != 0 {
            self.before(Effect::Inspect, address, size);
            for field in used.iter().filter(|field| u64::from(field.end) <= size) {
                self.before(Effect::Field, address.wrapping_add(field.start.into()), field.len() as u64);
            }
        }
    }

    pub fn string(&mut self, address: u64, limit: u64) {
        if self.result.is_none() && address != 0 {
            self.before(Effect::Read, address, string_length(address, limit));
        }
    }
}
