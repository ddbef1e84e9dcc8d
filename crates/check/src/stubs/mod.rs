//! Stubs: code for a harmless case that keeps failing an instruction's check, made once the host has seen it.

mod code;

use core::sync::atomic::Ordering::Relaxed;

use heapwarden_translator::{Exit, Registers, exclusive};

use crate::action::{Access, Action};
use crate::checker::Checker;
use crate::emit::Site;
use crate::event::HANDLED;
use crate::layout::in_heap;
use crate::operand::DIRECTION;
use crate::plan::Plan;
use crate::shadow::{SPECIAL, VACANT};
use crate::taint;

impl Checker {
    /// For an instruction that has stopped many times.
    pub fn add_stub_for_hot(&self, exit: &Exit, plan: &Plan, registers: &Registers) {
        match plan.action {
            _ if plan.flags_live => {}
            Action::Plain(Some(access)) if plan.memory_check && access.operand.reads => {
                self.add_field_stub(exit, plan, &access, access.address(&registers.general))
            }
            Action::Fill { copies: false, element: 8, repeated: true } if registers.flags & DIRECTION == 0 => {
                self.add_clearing_stub(exit)
            }
            _ => {}
        }
    }

    fn add_clearing_stub(&self, exit: &Exit) {
        exclusive(|engine| {
            (exit.context == 0 && !self.shadow.is_wide() && !engine.out.is_diverted(exit)).then_some(())?;
            let next = engine.out.copy_exit(exit, exit.data());
            Site::clearing_stub(&mut engine.out, next).map(|stub| engine.out.divert(exit, stub))
        });
    }

    /// If a load's uninitialised bits are ones that the code ignores, it need not come again.
    fn add_field_stub(&self, exit: &Exit, plan: &Plan, access: &Access, address: u64) {
        let (mem, size, wide) = (access.operand.mem, access.operand.size, self.shadow.is_wide());
        let Some(shadow) = self.shadow.of(address, size.into()) else { return };
        let site = Site { mem, fixed: access.fixed, size, flags_live: false, wide };
        let unknown = self.shadow.patterns.bits_of_word(shadow.word(0));
        exclusive(|engine| {
            let demanded = taint::demanded_bits(&plan.instruction, &|pc| engine.decode(pc));
            let demanded = demanded.filter(|bits| bits & unknown == 0 && !engine.out.is_diverted(exit))?;
            let onward = if plan.is_relied_on { engine.plain(exit.pc, HANDLED)? } else { exit.resume_address() };
            let next = engine.out.copy_exit(exit, exit.data());
            let stub = site.field_stub(&mut engine.out, demanded, self.shadow.patterns.table(), next, onward);
            engine.out.divert(exit, stub);
            Some(())
        });
    }

    /// A store of an initialised value has failed its check. If it only met fresh memory, it need not come again.
    pub fn add_store_stub(&self, exit: &Exit, plan: &Plan, access: &Access, address: u64) {
        const SHORT: u8 = 1;
        const LOCAL: u8 = 2;
        const FULL: u8 = 4;
        let Some(shadow) = self.shadow.of(address, access.operand.size.into()) else {
            return self.shadow.note_stray_stop();
        };
        let stubs = plan.stubs.load(Relaxed);
        if stubs & FULL != 0 || shadow.summary() == 0 || !shadow.is_ordinary() {
            return;
        }
        let (mem, size, wide) = (access.operand.mem, access.operand.size, self.shadow.is_wide());
        let site = Site { mem, fixed: access.fixed, size, flags_live: plan.flags_live, wide };
        let wants_short = stubs & SHORT == 0 && in_heap(address) && shadow.summary() & SPECIAL == 0;
        let wants_local = stubs & LOCAL == 0 && shadow.get(0) == VACANT;
        exclusive(|engine| {
            if !engine.out.is_diverted(exit) {
                let next = engine.out.copy_exit(exit, exit.data());
                let special = match (wants_short, wants_local) {
                    (true, _) => site.short_stub(&mut engine.out, next).zip(Some(SHORT)),
                    (_, true) => site.local_stub(&mut engine.out, next).zip(Some(LOCAL)),
                    _ => None,
                };
                let (stub, kind) = special.unwrap_or_else(|| (site.full_stub(&mut engine.out, next), FULL));
                plan.stubs.fetch_or(kind, Relaxed);
                engine.out.divert(exit, stub);
            }
        });
    }
}
