//! The ranges of memory that one system call touches.

use heapwarden_translator::SystemCall;
use heapwarden_translator::guest::{PAGE, error, peek};

use super::table::{Operand, model};
use super::walk::{Effect, Walk};

const EINTR: i64 = error(libc::EINTR);
/// The kernel's limit for one argument of `execve`.
const LONGEST_STRING: u64 = 32 * PAGE;

/// Visits effect, address and length: with no result, those known before the call; with one, those after it.
pub fn effects(call: &SystemCall, result: Option<i64>, visit: &mut dyn FnMut(Effect, u64, u64)) {
    let mut walk = Walk { call, result, visit };
    match model(call.number) {
        Some(model) => model.operands.iter().for_each(|&operand| walk.operand(operand)),
        None => call.arguments.iter().for_each(|&argument| walk.after_any(Effect::Unknown, argument, 1)),
    }
}

impl Walk<'_> {
    /// An argument that is an `int`, and counts something.
    fn count(&self, index: u8) -> u64 {
        (self.argument(index) as i32).max(0) as u64
    }

    fn operand(&mut self, operand: Operand) {
        use Operand::*;
        let [first, second, third, fourth, fifth, _] = self.call.arguments;
        let returned = self.success().unwrap_or(0);
        match operand {
            Input(pointer, length) => self.before(Effect::Read, self.argument(pointer), self.argument(length)),
            Structure(pointer, length) => self.before(Effect::Inspect, self.argument(pointer), self.count(length)),
            Output(pointer, count, 1) => self.fills(self.argument(pointer), self.argument(count), returned),
            Output(pointer, count, size) => {
                self.fills(self.argument(pointer), self.count(count) * u64::from(size), returned * u64::from(size));
            }
            Array(pointer, count, size) => {
                self.before(Effect::Read, self.argument(pointer), self.count(count) * u64::from(size));
            }
            FillsArray(pointer, count, size) => {
                self.fills(self.argument(pointer), self.count(count) * u64::from(size), u64::MAX);
            }
            Reads(pointer, size) => self.before(Effect::Read, self.argument(pointer), size.into()),
            Holds(pointer, size) => self.before(Effect::Inspect, self.argument(pointer), size.into()),
            Fields(pointer, size, used) => self.fields(self.argument(pointer), size.into(), used),
            Fills(pointer, size) => self.fills(self.argument(pointer), size.into(), size.into()),
            Updates(pointer, size) => {
                self.before(Effect::Read, self.argument(pointer), size.into());
                self.after(Effect::Written, self.argument(pointer), size.into());
            }
            MayFill(pointer, size) => {
                self.visit_if(self.result == Some(EINTR), Effect::Written, self.argument(pointer), size.into())
            }
            Path(pointer) => self.string(self.argument(pointer), LONGEST_STRING),
            Name(pointer) => self.string(self.argument(pointer), 15),
            Strings(list) if self.result.is_none() => {
                for entry in (self.argument(list)..).step_by(8) {
                    self.before(Effect::Read, entry, 8);
                    let Some(string @ 1..) = peek::<u64>(entry) else { break };
                    self.string(string, LONGEST_STRING);
                }
            }
            Sized(pointer, length) if self.argument(pointer) != 0 => {
                self.sized(self.argument(pointer), self.argument(length))
            }
            Opaque(pointer) => self.after(Effect::WrittenSomehow, self.argument(pointer), 1),
            // The file knows no such request.
            Unknown(_) if self.result == Some(error(libc::ENOTTY)) => {}
            Unknown(pointer) => self.after_any(Effect::Unknown, self.argument(pointer), 1),
            Address(pointer, length) => self.socket_address(self.argument(pointer), self.count(length)),
            // The kernel takes one bit fewer than it is told.
            Nodes(pointer, bits, written) => match (self.argument(pointer), self.count(bits).saturating_sub(1)) {
                (set, bits) if written => self.fills(set, bits.div_ceil(64) * 8, u64::MAX),
                (set, bits) => self.before(Effect::Read, set, bits / 8),
            },
            Handle(pointer, written) => self.file_handle(self.argument(pointer), written),
            Times(pointer) => self.times(self.argument(pointer)),
            Vectors(written) => self.vectors(second, self.count(2), written, returned),
            Spliced if self.result.is_none() => self.before(Effect::Inspect, second, 16 * self.count(2)),
            Spliced => self.vectors(second, self.count(2), true, returned),
            Messages(written) if matches!(self.call.number, libc::SYS_sendmsg | libc::SYS_recvmsg) => {
                self.message(second, written, returned)
            }
            Messages(written) => self.messages(second, self.success().unwrap_or(self.count(2)), written),
            Letter(true) => self.fills(second, third.saturating_add(8), returned + 8),
            Letter(false) => self.before(Effect::Read, second, third.saturating_add(8)),
            Capabilities(written) => self.capabilities(first, second, written),
            ByCommand(choose) => choose(self.call.arguments).iter().for_each(|&operand| self.operand(operand)),
            Interfaces => self.described_buffer(third.wrapping_add(8), third),
            RegisterSet => self.described_buffer(fourth, fourth.wrapping_add(8)),
            Residency => self.fills(third, second.div_ceil(PAGE), u64::MAX),
            Poll => self.poll(first, self.count(1)),
            Select => self.select(self.count(0), [second, third, fourth]),
            Clone => {
                self.before(Effect::Stack, second.saturating_sub(1), 1);
                self.after(Effect::Written, if first & 0x10_1000 != 0 { third } else { 0 }, 4);
                self.after(Effect::Written, if first & 0x120_0000 != 0 { fourth } else { 0 }, 4);
                self.before(Effect::WrittenSomehow, if first & 0x8_0000 != 0 { fifth } else { 0 }, 1);
            }
            SignalStack => self.signal_stack(first),
            Remaps if self.call.number == libc::SYS_mmap => self.after(Effect::Written, returned, second),
            // MADV_DONTNEED, MADV_FREE and MADV_REMOVE.
            Remaps if matches!(third, 4 | 8 | 9) => self.after(Effect::Written, first, second),
            Submissions if self.result.is_none() => self.submissions(third, (second as i64).max(0) as u64),
            Asynchronous => self.after(Effect::Asynchronous, 1, 1),
            Strings(_) | Sized(..) | Remaps | Submissions => {}
        }
    }
}
