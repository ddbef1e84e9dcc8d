//! What the host does when translated code finds something that is not plainly fine.

use heapwarden_translator::asm::{Mem, RAX, RCX, RDI, RSI, RSP};
use heapwarden_translator::iced_x86::Instruction;
use heapwarden_translator::{Context, Emitter, Exit, Next, Registers, Thread, exclusive, set_tool_word, tool_word};

use crate::blame::Blame;
use crate::checker::Checker;
use crate::emit::{BINDING, ORIGIN, Site};
use crate::layout::{WINDOW, WINDOW_BYTES};
use crate::shadow::{self, NO_ACCESS, Shadow, WATCHED, is_uninitialised};
use crate::taint::{self, CHECKED, Place, Use};
use crate::{operand, syscalls};

/// How many stubs one site may get.
const MAX_STUBS: u8 = 6;

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Purpose {
    Load,
    Store,
    TaintedStore,
    /// The check covers more than the instruction may touch.
    Irregular,
    /// The stack pointer has just been loaded.
    Stack,
}

/// Why translated code calls the host.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Event {
    Access {
        purpose: Purpose,
        size: u8,
        flags_live: bool,
        stubs: u8,
    },
    Misuse {
        used_for: Use,
        origin: u8,
        outside: bool,
    },
    Irregular,
    /// `rep stos` or `rep movs`, which are common enough to be worth knowing without decoding.
    Repeat {
        copies: bool,
        element: u8,
    },
    /// The loader starts to look up the function that is being called, or is about to jump to it.
    Binding {
        done: bool,
    },
    /// `xsave` and its kin.
    SavedState,
    Comparison,
    SyscallArguments,
    Request,
}

impl Event {
    pub fn access(purpose: Purpose, site: Site) -> Self {
        Self::Access { purpose, size: site.size as u8, flags_live: site.flags_live, stubs: 0 }
    }

    pub fn encode(self) -> u32 {
        u32::from_le_bytes(match self {
            Self::Access { purpose, size, flags_live, stubs } => [purpose as u8, size, flags_live.into(), stubs],
            Self::Misuse { used_for, origin, outside } => [5, used_for as u8, origin, outside.into()],
            Self::Irregular => [6, 0, 0, 0],
            Self::SavedState => [7, 0, 0, 0],
            Self::Comparison => [8, 0, 0, 0],
            Self::SyscallArguments => [9, 0, 0, 0],
            Self::Repeat { copies, element } => [10, copies.into(), element, 0],
            Self::Binding { done } => [11, done.into(), 0, 0],
            Self::Request => [12, 0, 0, 0],
        })
    }

    fn decode(data: u32) -> Self {
        use Purpose::*;
        match data.to_le_bytes() {
            [purpose @ 0..5, size, flags_live, stubs] => {
                let purpose = [Load, Store, TaintedStore, Irregular, Stack][usize::from(purpose)];
                Self::Access { purpose, size, flags_live: flags_live != 0, stubs }
            }
            [5, used_for, origin, outside] => Self::Misuse {
                used_for: [Use::Branch, Use::Address][usize::from(used_for)],
                origin,
                outside: outside != 0,
            },
            [6, ..] => Self::Irregular,
            [7, ..] => Self::SavedState,
            [8, ..] => Self::Comparison,
            [9, ..] => Self::SyscallArguments,
            [10, copies, element, _] => Self::Repeat { copies: copies != 0, element },
            [11, done, ..] => Self::Binding { done: done != 0 },
            _ => Self::Request,
        }
    }
}

impl Checker {
    pub fn handle_exit(&self, thread: &mut Thread, exit: &'static Exit) -> Next {
        let blame = Blame::instruction(exit.pc, &thread.registers);
        let event = Event::decode(exit.data);
        if let Event::Repeat { copies, element } = event {
            self.repeat(copies, element.into(), &thread.registers, &blame);
            return Next::Resume;
        }
        let instruction = operand::decode(exit.pc);
        match event {
            Event::Repeat { .. } => {}
            Event::Binding { done } => return binding(done, exit.context, thread.registers.general[RSP as usize]),
            Event::Access { purpose: Purpose::Irregular, .. } | Event::Irregular => {
                self.irregular(&instruction, thread, &blame)
            }
            Event::Access { purpose, size, flags_live, stubs } => {
                let mem = if purpose == Purpose::Stack { Some(Mem::at(RSP, -8)) } else { Mem::of(&instruction) };
                // Another thread may have rewritten the instruction.
                let Some(mem) = mem else { return Next::Retry(0) };
                let (site, address) = (
                    Site { mem, size: size.into(), flags_live, wide: self.shadow.is_wide() },
                    mem.address(&thread.registers.general),
                );
                return Stop { checker: self, exit, site, purpose, stubs, address, blame }.handle();
            }
            Event::Misuse { used_for: Use::Branch, .. } if taint::arms_rejoin(&instruction, &thread.registers) => {}
            Event::Misuse { used_for, origin, outside } => {
                let detail = if used_for == Use::Branch { "branch" } else { "address" };
                self.misuse(origin, outside, &Blame { detail, ..blame });
            }
            Event::SavedState => self.save_state(&instruction, thread, &blame),
            Event::Comparison => {
                return Next::Retry(exclusive(|_| {
                    let mut contexts = self.contexts.lock();
                    let mut state = contexts.state(exit.context);
                    taint::judge(&mut state, &instruction, &thread.registers);
                    contexts.number(&state)
                }));
            }
            Event::SyscallArguments => {
                let state = exclusive(|_| self.contexts.lock().state(exit.context));
                let (detail, count) = syscalls::signature(thread.registers.general[RAX as usize] as i64);
                let mut arguments =
                    [7, 6, 2, 10, 8, 9].into_iter().take(count).map(|register| state.get(Place::General(register)));
                // The upper half of an `int` is nobody's business.
                if let Some(taint) = arguments.find(|taint| taint.mask as u32 != 0) {
                    self.misuse(taint.origin, taint.outside, &Blame { detail, ..blame });
                }
            }
            Event::Request => self.serve_request(&mut thread.registers, &blame),
        }
        Next::Resume
    }

    fn misuse(&self, origin: u8, outside: bool, blame: &Blame) {
        let address = WINDOW + tool_word(ORIGIN + usize::from(origin)) % WINDOW_BYTES;
        let loaded = self.shadow.of(address, 64).expect("an origin is in the heap");
        if outside {
            let offset = loaded.first_forbidden().unwrap_or(0);
            self.report_bad_access(address + offset, (offset + 1).next_power_of_two(), false, blame);
        } else {
            let inside = |&offset: &u64| loaded.first_forbidden().is_none_or(|end| offset < end);
            self.report_uninitialised(address + loaded.first_uninitialised().filter(inside).unwrap_or(0), blame);
        }
    }

    fn repeat(&self, copies: bool, element: u64, registers: &Registers, blame: &Blame) {
        let [to, from, count] = [RDI, RSI, RCX].map(|register| registers.general[register as usize]);
        let length = count.saturating_mul(element);
        let back = if registers.flags & operand::DIRECTION == 0 { 0 } else { length.wrapping_sub(element) };
        match copies {
            true => self.copy(to.wrapping_sub(back), from.wrapping_sub(back), length, blame),
            false => self.write(to.wrapping_sub(back), length, blame),
        }
    }

    fn irregular(&self, instruction: &Instruction, thread: &Thread, blame: &Blame) {
        let compares = instruction.rflags_written() != 0;
        operand::for_each_range(instruction, &thread.registers, &mut |range| match range.write {
            true => self.write(range.address, range.length, blame),
            false if compares => self.read(range.address, range.length, blame),
            false => self.reach(range.address, range.length, false, blame),
        });
    }

    /// How much `xsave` writes depends on the processor, so whatever follows in the block counts as written.
    fn save_state(&self, instruction: &Instruction, thread: &Thread, blame: &Blame) {
        let Some(address) = Mem::of(instruction).map(|mem| mem.address(&thread.registers.general)) else { return };
        match instruction.memory_size().size() {
            0 => self.define_rest(address),
            size => self.write(address, size as u64, blame),
        }
    }
}

/// The loader's work would outlast the tracking of a call's arguments, so their taint is set aside meanwhile.
fn binding(done: bool, context: Context, sp: u64) -> Next {
    /// The loader's saved `rbx`, and the two words that the procedure linkage table pushed.
    const PUSHED: u64 = 24;
    let set_aside = tool_word(BINDING);
    if !done {
        set_tool_word(BINDING, (sp + PUSHED) << 16 | u64::from(context));
    } else if set_aside >> 16 == sp {
        set_tool_word(BINDING, 0);
        return Next::Retry(set_aside as Context);
    }
    Next::Resume
}

/// A check that has failed.
struct Stop<'a> {
    checker: &'a Checker,
    exit: &'static Exit,
    site: Site,
    purpose: Purpose,
    stubs: u8,
    address: u64,
    blame: Blame,
}

impl Stop<'_> {
    fn handle(&self) -> Next {
        let size = self.site.size.into();
        let Some(shadow) = self.checker.shadow.of(self.address, size) else {
            self.add_stub(|out, next| self.site.matching_stub(out, next, None));
            return Next::Resume;
        };
        match self.purpose {
            Purpose::Load => return self.load(shadow),
            Purpose::Stack => self.checker.used_as_stack(self.address),
            purpose => {
                if purpose == Purpose::Store && shadow.summary() == shadow::UNINITIALISED {
                    self.add_stub(|out, next| self.site.initialising_stub(out, next));
                }
                self.checker.write(self.address, size, &self.blame);
            }
        }
        Next::Resume
    }

    fn load(&self, shadow: Shadow) -> Next {
        let size = u64::from(self.site.size);
        if shadow.summary() & WATCHED != 0 {
            self.checker.staleness.used(&self.checker.shadow, self.address, &self.blame);
        }
        let mut found = [0; 64];
        found.iter_mut().take(size as usize).enumerate().for_each(|(offset, byte)| *byte = shadow.get(offset));
        let (forbidden, fresh) = (shadow.mask(|state| state & NO_ACCESS != 0), shadow.mask(is_uninitialised));
        let aligned = size.is_power_of_two() && self.address.is_multiple_of(size);
        if forbidden != 0 && !(aligned && u64::from(forbidden.count_ones()) < size) {
            self.checker.report_bad_access(
                self.address + u64::from(forbidden.trailing_zeros()),
                size,
                false,
                &self.blame,
            );
            return Next::Retry(CHECKED);
        }
        if forbidden == 0 && (fresh == 0 || !self.checker.settings.tracks_uninitialised()) {
            shadow.define();
            return if shadow.summary() == 0 { Next::Resume } else { Next::Retry(CHECKED) };
        }
        if fresh != 0 && self.checker.settings.reports_loads() {
            self.checker.report_uninitialised(
                self.address + u64::from(fresh.trailing_zeros()),
                &Blame { detail: "load", ..self.blame },
            );
            return Next::Retry(CHECKED);
        }
        let (context, origin) = exclusive(|_| {
            let mut contexts = self.checker.contexts.lock();
            let mut state = contexts.state(self.exit.context);
            let origin = state.load(if forbidden != 0 { forbidden } else { fresh }, forbidden != 0);
            (contexts.number(&state), origin)
        });
        // A stub matches the shadow alone, and could not tell an aligned load from another.
        if forbidden == 0 && !self.checker.injector.loaded_fresh(self.address) {
            self.add_stub(|out, next| {
                self.site.matching_stub(out, next, Some((&found[..size as usize], context, origin)))
            });
        }
        set_tool_word(ORIGIN + usize::from(origin), self.address);
        Next::Retry(context)
    }

    fn add_stub(&self, emit: impl FnOnce(&mut Emitter, &Exit) -> u64) {
        if self.stubs == MAX_STUBS {
            return;
        }
        let (purpose, size, flags_live) = (self.purpose, self.site.size as u8, self.site.flags_live);
        let event = Event::Access { purpose, size, flags_live, stubs: self.stubs + 1 };
        exclusive(|engine| {
            if !engine.out.is_diverted(self.exit) {
                let next = engine.out.copy_exit(self.exit, event.encode());
                let stub = emit(&mut engine.out, next);
                engine.out.divert(self.exit, stub);
            }
        });
    }
}
