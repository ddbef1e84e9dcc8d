//! The checker, as the translator sees it.

use alloc::boxed::Box;
use core::ops::Range;

use heapwarden_protocol::Gap;
use heapwarden_runtime::checker::needs_no_translation;
use heapwarden_translator::asm::{RDI, RSI, RSP, Reg};
use heapwarden_translator::{
    Context, Exit, Instrumenter, Next, Registers, SystemCall, Thread, Tool, exclusive, is_obsolete,
};

use crate::blame::Blame;
use crate::checker::Checker;
use crate::counters::note_once;
use crate::entries::{Entries, Entry};
use crate::event::{Event, WARY};
use crate::exits::{self, Stop};
use crate::host_call::HostCall;
use crate::instrument::Checks;
use crate::own_code::OwnCode;
use crate::plan::Plan;
use crate::strings::StandIns;
use crate::syscalls;
use crate::taint::{Places, State};
use crate::{vacate, words};

pub struct Checking {
    pub checker: &'static Checker,
    pub stand_ins: &'static StandIns,
    pub entries: Entries,
    pub own_code: Range<u64>,
    /// The dynamic loader's code.
    pub loader: Range<u64>,
}

#[inline(always)]
fn state_and_registers<'a>(thread: &'a mut Thread, exit: &Exit) -> (&'a mut State, &'a mut Registers) {
    if thread.tool_data == 0 {
        thread.tool_data = new_state() as u64;
    }
    // SAFETY: made above, never freed, and used only by the thread that has the record.
    let state = unsafe { &mut *(thread.tool_data as *mut State) };
    if exit.context != WARY {
        (state.tainted, state.choice) = (Places::NONE, None);
    }
    (state, &mut thread.registers)
}

#[cold]
fn new_state() -> *mut State {
    exclusive(|_| Box::into_raw(Box::new(State::new())))
}

impl Checking {
    fn entry(&self, pc: u64) -> Option<Entry> {
        self.entries.at(pc).or_else(|| self.stand_ins.arguments(pc).map(|(pc, arguments)| Entry::using(pc, arguments)))
    }

    #[inline(always)]
    fn stop(&self, thread: &mut Thread, exit: &'static Exit, plan: &'static Plan) -> Next {
        let (state, registers) = state_and_registers(thread, exit);
        let blame = Blame::instruction(exit.pc, registers);
        Stop { checker: self.checker, exit, plan, registers, state, blame }.handle()
    }

    #[inline(never)]
    fn on_rare_exit(&self, thread: &mut Thread, exit: &'static Exit, event: Event) -> Next {
        let (checker, blame) = (self.checker, Blame::instruction(exit.pc, &thread.registers));
        // These come after the instruction's own checks, and have nothing to do with the registers.
        if let Event::NewFrame { size, is_short } = event {
            return exclusive(|engine| match is_obsolete(exit) {
                true => Next::Resume,
                false => {
                    Next::At(vacate::add_frame_stub(&mut engine.out, exit, size, is_short, checker.shadow.is_wide()))
                }
            });
        }
        if let Event::NewArray | Event::Unwound = event {
            checker.mark_skipped_stack(event, exit.pc, &thread.registers.general);
            return Next::Resume;
        }
        let (state, registers) = state_and_registers(thread, exit);
        if checker.widen_if_crowded() {
            return Next::Retry(exit.context);
        }
        let plan = match event {
            // SAFETY: the number is from such an event.
            Event::Planned(number) => unsafe { Plan::numbered(number) },
            Event::Step { memory_check, flags_live, is_relied_on } => {
                Plan::make(exit, [memory_check, flags_live, is_relied_on], self.loader.contains(&exit.pc))
            }
            Event::NewStack => {
                let was_wide = checker.shadow.is_wide();
                checker.used_as_stack(blame.sp);
                return if checker.shadow.is_wide() == was_wide { Next::Resume } else { Next::Retry(exit.context) };
            }
            Event::NewFrame { .. } | Event::NewArray | Event::Unwound => return Next::Resume,
            Event::Bound => return exits::bound(state, registers),
            Event::Entry => {
                match self.entry(exit.pc) {
                    Some(entry) => self.enter(entry, state, registers, blame),
                    None => exits::park_arguments(state, blame.sp, registers),
                }
                return Next::Resume;
            }
        };
        self.stop(thread, exit, plan)
    }

    fn enter(&self, entry: Entry, state: &mut State, registers: &Registers, blame: Blame) {
        if entry.result != 0 {
            self.checker.write(registers.general[RDI as usize], entry.result, &blame);
        }
        let blame = Blame { pc: entry.pc, detail: entry.detail(), ..blame };
        // The upper half of an `int` is nobody's business.
        let is_tainted = |&&register: &&Reg| state.word(register.into()) as u32 != 0;
        if let Some(origin) = entry.used(&registers.general).iter().find(is_tainted).map(|&it| state.origin(it.into()))
        {
            self.checker.report_use(origin, &blame);
            state.forget_origin(origin);
        }
        let structure = registers.general[RSI as usize];
        for field in entry.copied.iter().filter(|_| structure != 0) {
            let (address, length) = (structure.wrapping_add(field.start), field.end - field.start);
            self.checker.read(address, length, &blame);
            // The kernel may be given the original after all, and one report is enough.
            self.checker.shadow.define(address, length);
        }
        if entry.call.is_some() {
            exits::park_arguments(state, blame.sp, registers);
        }
    }
}

impl Tool for Checking {
    fn instrumenter(&self, pc: u64, context: Context) -> Option<Box<dyn Instrumenter>> {
        if !self.own_code.contains(&pc) {
            return Some(Box::new(Checks::new(self.checker, context, self.loader.contains(&pc))));
        }
        let wide = self.checker.shadow.is_wide();
        self.checker.settings.follows_values().then(|| Box::new(OwnCode { context, wide, entry: self.entry(pc) }) as _)
    }

    fn replacement(&self, pc: u64) -> Option<u64> {
        self.stand_ins.replacement(pc)
    }

    fn runs_natively(&self, pc: u64) -> bool {
        needs_no_translation(pc as usize)
    }

    /// What the C library has stored in its frames meanwhile is not marked as initialised.
    fn can_take_over_at(&self, pc: u64) -> bool {
        self.own_code.contains(&pc)
    }

    fn on_exit(&self, thread: &mut Thread, exit: &'static Exit) -> Next {
        match Event::decode(exit.data()) {
            Event::Planned(number) if !self.checker.shadow.is_crowded() => {
                // SAFETY: the number is from such an event.
                self.stop(thread, exit, unsafe { Plan::numbered(number) })
            }
            event => self.on_rare_exit(thread, exit, event),
        }
    }

    fn thread_started(&self, thread: &mut Thread) {
        self.checker.thread_started(thread.registers.general[RSP as usize]);
    }

    fn signal_frame(&self, frame: Range<u64>) {
        self.checker.used_as_stack(frame.start);
        self.checker.shadow.define(frame.start, frame.end - frame.start);
        words::wipe();
    }

    fn before_syscall(&self, thread: &mut Thread, call: &SystemCall) -> Option<i64> {
        self.checker.follow_mappings(call, None);
        if call.number == libc::SYS_exit {
            words::wipe();
        }
        if !self.own_code.contains(&call.pc) {
            self.checker.check_syscall(call, None, &thread.registers);
            self.checker.staleness.tick(&self.checker.shadow);
            self.checker.progress.catch_up(&self.checker.shadow);
            return syscalls::adjust(call);
        }
        if syscalls::is_relayed(call.number) {
            self.checker.check_syscall(call, None, &thread.registers);
        }
        HostCall::serve(call)
    }

    fn after_syscall(&self, thread: &mut Thread, call: &SystemCall, result: i64) {
        self.checker.follow_mappings(call, Some(result));
        self.checker.widen_if_crowded();
        if !self.own_code.contains(&call.pc) || syscalls::is_relayed(call.number) {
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

impl Tool for Bare {
    fn runs_natively(&self, pc: u64) -> bool {
        needs_no_translation(pc as usize)
    }
}
