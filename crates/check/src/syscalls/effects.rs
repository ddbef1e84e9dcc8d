//! The ranges of memory that one system call touches.

use heapwarden_translator::SystemCall;
use heapwarden_translator::guest::{error, failed, peek};

use super::table::{Operand, model};

const MAX_VECTORS: u64 = 1024;
const EINTR: i64 = error(libc::EINTR);

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Effect {
    /// The kernel uses every byte.
    Read,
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

/// Visits effect, address and length: with no result, those known before the call; with one, those after it.
pub fn effects(call: &SystemCall, result: Option<i64>, visit: &mut dyn FnMut(Effect, u64, u64)) {
    let mut walk = Walk { call, result, visit };
    match model(call.number) {
        Some(model) => model.operands.iter().for_each(|&operand| walk.operand(operand)),
        None => call.arguments.iter().for_each(|&argument| walk.after_any(Effect::Unknown, argument, 1)),
    }
}

struct Walk<'a> {
    call: &'a SystemCall,
    result: Option<i64>,
    visit: &'a mut dyn FnMut(Effect, u64, u64),
}

/// With its terminator.
fn string_length(start: u64) -> u64 {
    (0..).find(|&index| peek::<u8>(start + index).is_none_or(|byte| byte == 0)).unwrap_or(0) + 1
}

/// The address and length in each `iovec`.
fn listed_vectors(list: u64, count: u64) -> impl Iterator<Item = [u64; 2]> {
    (0..count.min(MAX_VECTORS)).map_while(move |index| peek(list.wrapping_add(16 * index)))
}

impl Walk<'_> {
    fn argument(&self, index: u8) -> u64 {
        self.call.arguments[usize::from(index)]
    }

    /// The result, if the call has succeeded.
    fn success(&self) -> Option<u64> {
        self.result.filter(|&result| !failed(result)).map(|result| result as u64)
    }

    fn visit_if(&mut self, due: bool, effect: Effect, address: u64, length: u64) {
        if due && address != 0 && length != 0 {
            (self.visit)(effect, address, length);
        }
    }

    fn before(&mut self, effect: Effect, address: u64, length: u64) {
        self.visit_if(self.result.is_none(), effect, address, length);
    }

    fn after(&mut self, effect: Effect, address: u64, length: u64) {
        self.visit_if(self.success().is_some(), effect, address, length);
    }

    fn after_any(&mut self, effect: Effect, address: u64, length: u64) {
        self.visit_if(self.result.is_some(), effect, address, length);
    }

    fn fills(&mut self, address: u64, room: u64, written: u64) {
        self.before(Effect::Reserve, address, room);
        self.after(Effect::Written, address, written.min(room));
    }

    /// Only the heap is checked, and a string elsewhere is not worth measuring.
    fn string(&mut self, address: u64) {
        if self.result.is_none() && crate::layout::in_heap(address) {
            self.before(Effect::Read, address, string_length(address));
        }
    }

    fn operand(&mut self, operand: Operand) {
        use Operand::*;
        let [first, second, third, fourth, fifth, _] = self.call.arguments;
        let returned = self.success().unwrap_or(0);
        match operand {
            Input(pointer, length) => self.before(Effect::Read, self.argument(pointer), self.argument(length)),
            Structure(pointer, length) => {
                self.before(Effect::Inspect, self.argument(pointer), self.argument(length) as u32 as u64)
            }
            Output(pointer, count, 1) => self.fills(self.argument(pointer), self.argument(count), returned),
            Output(pointer, count, size) => {
                let room = (self.argument(count) as i32).max(0) as u64;
                self.fills(self.argument(pointer), room * u64::from(size), returned * u64::from(size));
            }
            Reads(pointer, size) => self.before(Effect::Inspect, self.argument(pointer), size.into()),
            Fills(pointer, size) => self.fills(self.argument(pointer), size.into(), size.into()),
            MayFill(pointer, size) => {
                self.visit_if(self.result == Some(EINTR), Effect::Written, self.argument(pointer), size.into())
            }
            Path(pointer) => self.string(self.argument(pointer)),
            Strings(list) => {
                let list = self.argument(list);
                for address in (0..).map_while(|index| peek::<u64>(list + 8 * index).filter(|&address| address != 0)) {
                    self.string(address);
                }
            }
            Sized(pointer, length) if self.argument(pointer) != 0 => {
                self.sized(self.argument(pointer), self.argument(length))
            }
            Sized(..) => {}
            Opaque(pointer) => self.after(Effect::WrittenSomehow, self.argument(pointer), 1),
            Vectors(written) => self.vectors(second, third as u32 as u64, written, returned),
            Messages(written) if matches!(self.call.number, libc::SYS_sendmsg | libc::SYS_recvmsg) => {
                self.message(second, written, returned)
            }
            Messages(written) => {
                for header in
                    (0..self.success().unwrap_or(third as u32 as u64).min(MAX_VECTORS)).map(|index| second + 64 * index)
                {
                    self.message(header, written, peek::<u32>(header + 56).unwrap_or(0).into());
                    self.fills(header + 56, 4, 4);
                }
            }
            Poll => {
                let count = second as u32 as u64;
                self.before(Effect::Inspect, first, 8 * count);
                if self.success().is_some() || self.result == Some(EINTR) {
                    (0..count).for_each(|index| self.after_any(Effect::Written, first + 8 * index + 6, 2));
                }
            }
            Select => {
                let bytes = ((first as i32).max(0) as u64).div_ceil(8);
                [second, third, fourth].into_iter().for_each(|set| self.after(Effect::Written, set, bytes));
            }
            // Waking touches nothing, and a mutex may be freed the moment that it is unlocked.
            Futex if matches!(second & 0x7f, 0 | 9) => self.before(Effect::Inspect, first, 4),
            Futex => {}
            Ioctl => self.ioctl(second as u32, third),
            Clone => {
                self.before(Effect::Stack, second.saturating_sub(1), 1);
                self.after(Effect::Written, if first & 0x10_1000 != 0 { third } else { 0 }, 4);
                self.after(Effect::Written, if first & 0x120_0000 != 0 { fourth } else { 0 }, 4);
                self.before(Effect::WrittenSomehow, if first & 0x8_0000 != 0 { fifth } else { 0 }, 1);
            }
            SignalStack => {
                self.before(Effect::Stack, Some(first).filter(|&new| new != 0).and_then(peek).unwrap_or(0), 1)
            }
            Remaps if self.call.number == libc::SYS_mmap => self.after(Effect::Written, returned, second),
            // MADV_DONTNEED, MADV_FREE and MADV_REMOVE.
            Remaps if matches!(third, 4 | 8 | 9) => self.after(Effect::Written, first, second),
            Remaps => {}
            Submissions if self.result.is_none() => {
                let indexes = 0..(second as i64).max(0) as u64;
                for control in indexes.map_while(|index| peek::<u64>(third.wrapping_add(8 * index))) {
                    let Some(()) = self.submission(control) else { break };
                }
            }
            Submissions => {}
            Asynchronous => self.after(Effect::Asynchronous, 1, 1),
        }
    }

    /// A read counts as done, in full, before it is submitted: any thread may take its completion from the ring at any
    /// time after, without a system call. None if the kernel would stop at this control block.
    fn submission(&mut self, control: u64) -> Option<()> {
        const READ: u16 = 0;
        const WRITE: u16 = 1;
        const READ_VECTORS: u16 = 7;
        const WRITE_VECTORS: u16 = 8;
        let [_, _, operation, buffer, length, ..] = peek::<[u64; 8]>(control)?;
        self.before(Effect::Inspect, control, 64);
        self.before(Effect::Written, control + 8, 4); // aio_key
        let mut will_fill = |address, length| {
            self.before(Effect::Reserve, address, length);
            self.before(Effect::Written, address, length);
        };
        match operation as u16 {
            READ => will_fill(buffer, length),
            READ_VECTORS => {
                listed_vectors(buffer, length).for_each(|[address, length]| will_fill(address, length));
                self.before(Effect::Inspect, buffer, 16 * length.min(MAX_VECTORS));
            }
            WRITE => self.before(Effect::Read, buffer, length),
            WRITE_VECTORS => self.vectors(buffer, length, false, 0),
            _ => {}
        }
        Some(())
    }

    /// The kernel reports the length that it needed, which may be more than it wrote.
    fn sized(&mut self, buffer: u64, length_pointer: u64) {
        let length = peek::<u32>(length_pointer).map_or(0, |length| (length as i32).max(0) as u64);
        self.before(Effect::Read, length_pointer, 4);
        self.fills(buffer, length, length);
    }

    fn vectors(&mut self, list: u64, count: u64, written: bool, mut transferred: u64) {
        let count = if count > MAX_VECTORS { 0 } else { count };
        self.before(Effect::Inspect, list, 16 * count);
        for [address, length] in listed_vectors(list, count) {
            if written {
                self.fills(address, length, transferred);
                transferred = transferred.saturating_sub(length);
            } else {
                self.before(Effect::Read, address, length);
            }
        }
    }

    fn message(&mut self, header: u64, written: bool, transferred: u64) {
        let Some([name, name_length, list, count, control, control_length]) = peek::<[u64; 6]>(header) else { return };
        self.before(Effect::Inspect, header, 52);
        self.vectors(list, count, written, transferred);
        for (address, length) in [(name, name_length as u32 as u64), (control, control_length)] {
            if written { self.fills(address, length, length) } else { self.before(Effect::Inspect, address, length) }
        }
        if written {
            self.after(Effect::Written, header + 8, 4);
            self.after(Effect::Written, header + 40, 12);
        }
    }

    /// Most requests do not say truly what they write, so only the commonest are modelled.
    fn ioctl(&mut self, request: u32, pointer: u64) {
        match request {
            0x5401 => self.after(Effect::Written, pointer, 36),    // TCGETS
            0x5413 => self.fills(pointer, 8, 8),                   // TIOCGWINSZ
            0x540f | 0x5411 | 0x541b => self.fills(pointer, 4, 4), // TIOCGPGRP, TIOCOUTQ, FIONREAD
            0x5402..=0x5404 | 0x5410 | 0x5414 | 0x5421 | 0x5450..=0x5452 => {}
            0x4004_9409 => {} // FICLONE
            _ => self.after_any(Effect::Unknown, pointer, 1),
        }
    }
}
