//! The tool behind `heapwarden model`: it checks nothing, and hands every access and allocation to the trace.

mod announce;
mod blocks;
mod inline;
mod instrument;
mod outlet;

use alloc::boxed::Box;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use announce::Announcer;
use heapwarden_protocol::Gap;
use heapwarden_runtime::checker::{self, Hooks};
use heapwarden_trace::Kind;
use heapwarden_translator::asm::{RAX, RSP};
use heapwarden_translator::{Context, Exit, Instrumenter, Next, SystemCall, Thread, Tool};
use inline::IRREGULAR;
use instrument::Recording;
use outlet::Outlet;

use crate::counters::note_once;
use crate::syscalls::{Effect, effects};
use crate::{RECORDER, STAND_INS, layout, modules, operand};

/// Inside the window, so that the bytes before the first block count as heap.
const HEAP_BASE: u64 = layout::WINDOW + (2 << 20);

/// Other calls may come while `fork` holds the locks that announcing takes.
const LAST_CHANCES: [libc::c_long; 4] = [libc::SYS_execve, libc::SYS_kill, libc::SYS_tgkill, libc::SYS_execveat];
const SHARE_MEMORY: u64 = libc::CLONE_VM as u64;
const SUSPEND_PARENT: u64 = libc::CLONE_VFORK as u64;

/// Sites with higher numbers are described again at each use.
const REMEMBERED_SITES: usize = 1 << 22;

pub struct Recorder {
    pub outlet: Outlet,
    announcer: Announcer,
    /// A bit for each site whose frames have been sent.
    described: [AtomicU64; REMEMBERED_SITES / 64],
    retired: AtomicBool,
}

impl Recorder {
    pub const fn new() -> Self {
        let described = [const { AtomicU64::new(0) }; REMEMBERED_SITES / 64];
        Self { outlet: Outlet::new(), announcer: Announcer::new(), described, retired: AtomicBool::new(false) }
    }
}

struct Tracing {
    own_code: Range<u64>,
    loader: Range<u64>,
}

/// None if there is no channel to write to. The command then counts the process as not modelled.
pub fn tool_and_hooks() -> Option<(&'static dyn Tool, Hooks)> {
    let name = checker::variable(heapwarden_trace::VARIABLE)?;
    RECORDER.outlet.open(name, layout::WINDOW..layout::WINDOW + layout::WINDOW_BYTES)?;
    STAND_INS.observe(|caller, address, length, write| {
        let kind = if write { Kind::WriteRange } else { Kind::ReadRange };
        inline::send_as_guest(caller.sp, 0, 0, Kind::Stack as u32);
        inline::send_as_guest(address, 0, length, outlet::range_tag(kind, length));
    });
    let recorder = Tracing { own_code: modules::own(), loader: modules::program_and_loader().1 };
    Some((Box::leak(Box::new(recorder)), Hooks { heap_base: Some(HEAP_BASE as usize), ..blocks::HOOKS }))
}

/// Once nobody reads the records, as after `--limit`, the program is translated again without them.
fn retire_if_unheard() {
    if !RECORDER.outlet.is_heard() && !RECORDER.retired.swap(true, Relaxed) {
        crate::host_call::retranslate();
    }
}

fn is_fork(call: &SystemCall) -> bool {
    call.number == libc::SYS_fork || call.number == libc::SYS_clone && call.arguments[0] & SHARE_MEMORY == 0
}

/// What the kernel does to the heap counts as accesses by the `syscall` instruction.
fn record_effects(call: &SystemCall, result: Option<i64>) {
    effects(call, result, &mut |effect, address, length| {
        let (kind, length) = match effect {
            Effect::Read | Effect::Inspect => (Kind::ReadRange, length),
            Effect::Written => (Kind::WriteRange, length),
            Effect::WrittenSomehow | Effect::Unknown => match crate::notes::containing(address) {
                Some(block) => (Kind::WriteRange, (block.start + block.size) as u64 - address),
                None => return,
            },
            Effect::Field | Effect::Reserve | Effect::Stack | Effect::Asynchronous => return,
        };
        if layout::in_heap(address) {
            RECORDER.outlet.send(kind as u32, [address, call.pc, length]);
        }
    });
}

impl Tool for Tracing {
    fn instrumenter(&self, pc: u64, _: Context) -> Option<Box<dyn Instrumenter>> {
        if self.own_code.contains(&pc) {
            return inline::guest_sender(pc);
        }
        if RECORDER.retired.load(Relaxed) {
            return None;
        }
        RECORDER.outlet.name_image_once();
        RECORDER.announcer.note(pc);
        Some(Box::new(Recording::new(!self.loader.contains(&pc))))
    }

    fn replacement(&self, pc: u64) -> Option<u64> {
        STAND_INS.replacement(pc)
    }

    fn on_exit(&self, thread: &mut Thread, exit: &'static Exit) -> Next {
        let registers = &thread.registers;
        if exit.data() != IRREGULAR {
            RECORDER.outlet.wait_for_room(registers.general[RAX as usize]);
            retire_if_unheard();
            return Next::Resume;
        }
        RECORDER.outlet.send(Kind::Stack as u32, [registers.general[RSP as usize], 0, 0]);
        operand::for_each_range(&operand::decode(exit.pc), registers, &mut |range| {
            let kind = if range.write { Kind::WriteRange } else { Kind::ReadRange };
            RECORDER.outlet.send(outlet::range_tag(kind, range.length), [range.address, exit.pc, range.length]);
        });
        Next::Resume
    }

    fn before_syscall(&self, thread: &mut Thread, call: &SystemCall) -> Option<i64> {
        if call.number == libc::SYS_clone && call.arguments[0] & (SHARE_MEMORY | SUSPEND_PARENT) == SHARE_MEMORY {
            RECORDER.outlet.expect_threads();
        }
        if self.own_code.contains(&call.pc) {
            // The runtime's own forks make copies for a leak scan.
            RECORDER.outlet.prepare_child(false);
            return None;
        }
        RECORDER.outlet.send(Kind::Stack as u32, [thread.registers.general[RSP as usize], 0, 0]);
        record_effects(call, None);
        RECORDER
            .outlet
            .send(if call.number == libc::SYS_exit { Kind::ThreadExit } else { Kind::SystemCall } as u32, [0; 3]);
        if is_fork(call) {
            RECORDER.outlet.prepare_child(true);
        } else if LAST_CHANCES.contains(&call.number) {
            RECORDER.announcer.flush();
        }
        None
    }

    fn after_syscall(&self, _: &mut Thread, call: &SystemCall, result: i64) {
        if is_fork(call) && result == 0 {
            RECORDER.outlet.become_child();
        } else if !self.own_code.contains(&call.pc) {
            record_effects(call, Some(result));
            retire_if_unheard();
        }
    }

    fn thread_started(&self, thread: &mut Thread) {
        RECORDER.outlet.join(thread.number);
    }

    fn lost_track(&self, _: &'static str) {
        note_once(Gap::LostTrack);
    }
}
