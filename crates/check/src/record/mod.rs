//! The tool behind `heapwarden model`: it checks nothing, and hands every access and allocation to the trace.

mod announce;
mod blocks;
mod inline;
mod instrument;
mod outlet;

use alloc::boxed::Box;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use heapwarden_runtime::checker::{self, Hooks};
use heapwarden_trace::Kind;
use heapwarden_translator::asm::{RAX, RSP};
use heapwarden_translator::{Context, Exit, Instrumenter, Next, SystemCall, Thread, Tool};

use crate::report::{self, Gap};
use crate::syscalls::{Effect, effects};
use crate::{modules, operand, shadow, strings};
use instrument::{IRREGULAR, Recording};
pub use outlet::own_ranges;

/// Inside the window, so that the bytes before the first block count as heap.
const HEAP_BASE: u64 = shadow::WINDOW + (2 << 20);

const CLONE: u64 = 56;
const FORK: u64 = 57;
const EXIT: u64 = 60;
/// `execve`, `kill`, `tgkill` and `execveat`. Other calls may come while `fork` holds the locks that announcing takes.
const LAST_CHANCES: [u64; 4] = [59, 62, 234, 322];
const SHARE_MEMORY: u64 = 0x100;
const SUSPEND_PARENT: u64 = 0x4000;

static RETIRED: AtomicBool = AtomicBool::new(false);

struct Recorder {
    own_code: Range<u64>,
    loader: Range<u64>,
}

/// None if there is no channel to write to. The command then counts the process as not modelled.
pub fn tool_and_hooks() -> Option<(&'static dyn Tool, Hooks)> {
    let name = checker::variable(heapwarden_trace::VARIABLE)?;
    outlet::open(name, shadow::WINDOW..shadow::WINDOW + shadow::WINDOW_BYTES)?;
    strings::observe(|caller, address, length, write| {
        let kind = if write { Kind::WriteRange } else { Kind::ReadRange };
        inline::send_as_guest(caller.sp, 0, 0, Kind::Stack as u32);
        inline::send_as_guest(address, 0, length, outlet::range_tag(kind, length));
    });
    let recorder = Recorder { own_code: modules::own(), loader: modules::program_and_loader().1 };
    Some((Box::leak(Box::new(recorder)), Hooks { heap_base: Some(HEAP_BASE as usize), ..blocks::HOOKS }))
}

/// Once nobody reads the records, as after `--limit`, the program is translated again without them.
fn retire_if_unheard() {
    if !outlet::is_heard() && !RETIRED.swap(true, Relaxed) {
        crate::blocks::retranslate();
    }
}

fn is_fork(call: &SystemCall) -> bool {
    call.number == FORK || call.number == CLONE && call.arguments[0] & SHARE_MEMORY == 0
}

/// What the kernel does to the heap counts as accesses by the `syscall` instruction.
fn record_effects(call: &SystemCall, result: Option<i64>) {
    effects(call, result, &mut |effect, address, length| {
        let (kind, length) = match effect {
            Effect::Read | Effect::Inspect => (Kind::ReadRange, length),
            Effect::Written => (Kind::WriteRange, length),
            Effect::WrittenSomehow | Effect::Unknown => match crate::blocks::containing(address) {
                Some(block) => (Kind::WriteRange, (block.start + block.size) as u64 - address),
                None => return,
            },
            Effect::Reserve | Effect::Stack | Effect::Asynchronous => return,
        };
        if shadow::in_heap(address) {
            outlet::send(kind as u32, [address, call.pc, length]);
        }
    });
}

impl Tool for Recorder {
    fn instrumenter(&self, pc: u64, _: Context) -> Option<Box<dyn Instrumenter>> {
        if self.own_code.contains(&pc) {
            return inline::guest_sender(pc);
        }
        if RETIRED.load(Relaxed) {
            return None;
        }
        outlet::name_image_once();
        announce::note(pc);
        Some(Box::new(Recording::new(!self.loader.contains(&pc))))
    }

    fn replacement(&self, pc: u64) -> Option<u64> {
        strings::replacement(pc)
    }

    fn on_exit(&self, thread: &mut Thread, exit: &'static Exit) -> Next {
        let registers = &thread.registers;
        if exit.data != IRREGULAR {
            outlet::wait_for_room(registers.general[RAX as usize]);
            retire_if_unheard();
            return Next::Resume;
        }
        outlet::send(Kind::Stack as u32, [registers.general[RSP as usize], 0, 0]);
        operand::for_each_range(&operand::decode(exit.pc), registers, &mut |range| {
            let kind = if range.write { Kind::WriteRange } else { Kind::ReadRange };
            outlet::send(outlet::range_tag(kind, range.length), [range.address, exit.pc, range.length]);
        });
        Next::Resume
    }

    fn before_syscall(&self, thread: &mut Thread, call: &SystemCall) -> Option<i64> {
        if call.number == CLONE && call.arguments[0] & (SHARE_MEMORY | SUSPEND_PARENT) == SHARE_MEMORY {
            outlet::expect_threads();
        }
        if self.own_code.contains(&call.pc) {
            // The runtime's own forks make copies for a leak scan.
            outlet::prepare_child(false);
            return None;
        }
        outlet::send(Kind::Stack as u32, [thread.registers.general[RSP as usize], 0, 0]);
        record_effects(call, None);
        outlet::send(if call.number == EXIT { Kind::ThreadExit } else { Kind::SystemCall } as u32, [0; 3]);
        if is_fork(call) {
            outlet::prepare_child(true);
        } else if LAST_CHANCES.contains(&call.number) {
            announce::flush();
        }
        None
    }

    fn after_syscall(&self, _: &mut Thread, call: &SystemCall, result: i64) {
        if is_fork(call) && result == 0 {
            outlet::become_child();
        } else if !self.own_code.contains(&call.pc) {
            record_effects(call, Some(result));
            retire_if_unheard();
        }
    }

    fn thread_started(&self, thread: &mut Thread) {
        outlet::join(thread.number);
    }

    fn lost_track(&self, _: &'static str) {
        report::note_once(Gap::LostTrack);
    }
}
