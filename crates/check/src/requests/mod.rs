//! Valgrind's client requests, as programs built with valgrind.h and memcheck.h make them.

mod chunks;
mod numbers;
mod printf;
mod state;

use heapwarden_protocol::Message;
use heapwarden_runtime::requested_scan::{self, Request};
use heapwarden_runtime::{checker, tool_errors};
use heapwarden_sys::process;
use heapwarden_translator::asm::{RAX, RDX};
use heapwarden_translator::guest::{peek, poke};
use heapwarden_translator::iced_x86::{Instruction, Register};
use heapwarden_translator::{Registers, exclusive};
use numbers::*;

use crate::blame::Blame;
use crate::checker::Checker;
use crate::marks::Mark;

/// Four rotations of `rdi` that add up to none.
const PREAMBLE: [u8; 16] = *b"\x48\xc1\xc7\x03\x48\xc1\xc7\x0d\x48\xc1\xc7\x3d\x48\xc1\xc7\x33";
const TOOL_NAME: &[u8] = b"memcheck";

/// Whether this `xchg` completes a request.
pub fn ends_at(instruction: &Instruction) -> bool {
    [instruction.op0_register(), instruction.op1_register()] == [Register::RBX; 2]
        && peek(instruction.ip() - PREAMBLE.len() as u64) == Some(PREAMBLE)
}

impl Checker {
    /// `rax` points to the request and its arguments, and `rdx` holds the default answer.
    pub fn serve_request(&self, registers: &mut Registers, blame: &Blame) {
        let arguments_at = registers.general[RAX as usize];
        let Some(request) = peek::<[u64; 6]>(arguments_at) else { return };
        if let Some(answer) = self.answer(request, arguments_at < blame.sp, blame) {
            registers.general[RDX as usize] = answer;
        }
    }

    /// None leaves the default.
    fn answer(&self, request: [u64; 6], from_leaf: bool, blame: &Blame) -> Option<u64> {
        let [number, a, b, c, d, _] = request;
        let range = a..a.saturating_add(b);
        match number {
            RUNNING_ON_VALGRIND | REPLACES_MALLOC => return Some(1),
            GET_TOOLNAME => {
                self.give_string(a, b, TOOL_NAME);
                return Some(TOOL_NAME.len() as u64 + 1);
            }
            // Generated code checks itself.
            DISCARD_TRANSLATIONS | STACK_DEREGISTER => {}
            CLIENT_CALL0..=CLIENT_CALL3 if a != 0 => {
                // SAFETY: the program has asked for its function to run unchecked, with a thread's number first.
                let function = unsafe { core::mem::transmute::<u64, extern "C" fn(u64, u64, u64, u64) -> u64>(a) };
                return Some(function(process::thread_id().into(), b, c, d));
            }
            COUNT_ERRORS => return Some(tool_errors::count() as u64),
            CHANGE_ERR_DISABLEMENT if a != 1 => tool_errors::unmute(),
            CHANGE_ERR_DISABLEMENT if tool_errors::mute() => {}
            PRINTF | PRINTF_BACKTRACE => {
                let text = printf::format(a, b);
                let site = if number == PRINTF { 0 } else { checker::site_of(&blame.origin()) };
                checker::send_now(&Message::Printed { text: text.as_bytes(), at: checker::site_frames(site) });
                return Some(text.as_bytes().len() as u64);
            }
            STACK_REGISTER => self.used_as_stack(a.min(b)),
            STACK_CHANGE => self.used_as_stack(b.min(c)),

            MAKE_MEM_NOACCESS | MAKE_MEM_UNDEFINED | MAKE_MEM_DEFINED => {
                self.mark(
                    a,
                    b,
                    [Mark::NoAccess, Mark::Undefined, Mark::Defined][(number - MAKE_MEM_NOACCESS) as usize],
                );
                return Some(u64::MAX);
            }
            MAKE_MEM_DEFINED_IF_ADDRESSABLE => {
                self.shadow.define(a, b);
                return Some(u64::MAX);
            }
            CHECK_MEM_IS_ADDRESSABLE => return Some(self.check_on_request(a, b, false, blame)),
            CHECK_MEM_IS_DEFINED => return Some(self.check_on_request(a, b, true, blame)),
            GET_VBITS | SET_VBITS => return Some(self.exchange_bits(a, b, c, number == SET_VBITS)),
            CREATE_BLOCK => {
                return exclusive(|_| {
                    let described = &mut self.pools.lock().described;
                    let handle = described.last_key_value().map_or(0, |(last, _)| last + 1);
                    described.insert(handle, (range, printf::string(c).as_bytes().into()));
                    Some(handle)
                });
            }
            DISCARD => return Some(exclusive(|_| self.pools.lock().described.remove(&b).is_none()).into()),
            ENABLE_ADDR_ERROR_REPORTING_IN_RANGE | DISABLE_ADDR_ERROR_REPORTING_IN_RANGE => {
                exclusive(|_| self.pools.lock().set_excused(range, number == DISABLE_ADDR_ERROR_REPORTING_IN_RANGE));
                return Some(1);
            }
            MALLOCLIKE_BLOCK..=RESIZEINPLACE_BLOCK => return self.serve_pool_request(request, blame),

            DO_LEAK_CHECK => Request { quiet: a != 0, from_leaf }.send(),
            MONITOR_COMMAND if printf::string(a).as_bytes().starts_with(b"leak_check") => {
                let quiet = printf::string(a).as_bytes().split(|&byte| byte == b' ').any(|word| word == b"summary");
                Request { quiet, from_leaf }.send();
            }
            COUNT_LEAKS | COUNT_LEAK_BLOCKS => {
                let totals = requested_scan::totals();
                // Suppressions are applied outside the process, so none is counted here.
                let amounts = [totals.lost, totals.possible, totals.reachable, heapwarden_protocol::Amount::NONE];
                for (address, amount) in [a, b, c, d].into_iter().zip(amounts) {
                    self.give(address, if number == COUNT_LEAKS { amount.bytes } else { amount.blocks });
                }
            }
            _ if !is_for_memcheck(number) => {}
            _ => {
                self.counters.ignored_requests.add_one();
                if number == MAP_IP_TO_SRCLOC {
                    self.give_string(b, 1, b"");
                }
                return (number == MONITOR_COMMAND).then_some(1);
            }
        }
        None
    }

    fn give_string(&self, buffer: u64, room: u64, text: &[u8]) {
        let Some(longest) = room.checked_sub(1).filter(|_| buffer != 0) else { return };
        for (address, &byte) in (buffer..).zip(text.iter().take(longest as usize).chain(&[0])) {
            // SAFETY: the program has asked for the text there.
            unsafe { poke(address, byte) }.inspect(|()| self.shadow.define(address, 1));
        }
    }

    fn give(&self, address: u64, value: u64) {
        // SAFETY: the program has asked for the figure there.
        unsafe { poke(address, value) }.inspect(|()| self.shadow.define(address, 8));
    }
}
