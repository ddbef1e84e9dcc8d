//! Calls, returns and indirect jumps.
//!
//! A call pushes the guest's return address and then makes a real `call`, whose own return address the callee's entry
//! drops. A return looks the guest's address up in a table and makes a real `ret` to what it finds: normally the *pad*
//! right after the call, so the processor's return predictor is right. Table entries check the address, and pass a
//! stranger on down their chain. The check is quicker if it may spoil the flags, so a chain keeps them only when one
//! of its targets may need them.

use iced_x86::Instruction;

use super::Builder;
use crate::asm::{Condition, Mem, RCX, RSP};
use crate::blocks::Context;
use crate::blocks::Entry;
use crate::cache::Table;
use crate::cache::{Emitter, Reason};
use crate::marks::State;
use crate::words::Word;

/// Where a return keeps `rcx`: the callee's frame is dead by then.
pub(crate) const RETURN_SPILL: i32 = -16;

/// The hash of a target that carries a context.
pub(crate) fn carried_hash(pc: u64, context: Context) -> u64 {
    pc.wrapping_add(u64::from(context) * 37)
}

impl Emitter {
    /// The entry of `table` for `key`. Falls through with the guest's registers, except that a call's entry leaves
    /// the real return address on the stack. Returns the field of its jump to `next`.
    pub(crate) fn table_entry(&mut self, table: Table, key: u64, next: u64, keeps_flags: bool) -> u64 {
        let subtract = |out: &mut Self, value: i32| {
            out.bytes(&[0x48, 0x8d, 0x89]); // lea rcx, [rcx + imm32]
            out.imm32(value as u32);
        };
        let target = if table == Table::Return { Mem::at(RSP, 0) } else { Word::Target.operand() };
        let short = i32::try_from(key).is_ok();
        if keeps_flags {
            self.load(RCX, target);
            let low = (key as i32).wrapping_neg();
            subtract(self, low);
            if !short {
                self.rotate_right(RCX, 32);
                subtract(self, ((key.wrapping_add(low as u64) >> 32) as i32).wrapping_neg());
            }
            self.bytes(&[0xe3, 5]); // jrcxz
        } else if short {
            self.compare_immediate(8, target, key as u32);
        } else {
            self.constant(RCX, key);
            self.op(8, &[0x3b], RCX, target); // cmp
        }
        self.jump((!keeps_flags).then_some(Condition::NOT_EQUAL), next);
        let field = self.here() - 4;
        if table == Table::Return {
            self.load(RCX, Mem::at(RSP, RETURN_SPILL));
            self.drop_word();
        } else {
            self.load(RCX, Word::Spill.operand());
        }
        field
    }

    /// A `ret` in context zero.
    pub(crate) fn plain_return(&mut self) {
        self.store(Mem::at(RSP, RETURN_SPILL), RCX);
        let slot = self.pick_return_slot();
        self.op(4, &[0xff], 6, slot);
        self.bytes(&[0xc3]);
    }

    pub(crate) fn drop_word(&mut self) {
        self.lea(RSP, Mem::at(RSP, 8));
    }

    pub(crate) fn push_constant(&mut self, value: u64) {
        if i32::try_from(value).is_ok() {
            self.bytes(&[0x68]);
            self.imm32(value as u32);
        } else {
            let literal = self.literal(value);
            self.bytes(&[0xff, 0x35]);
            self.relative(literal);
        }
    }

    /// Records the target in `rcx` for the entries to check, and returns the slot to go through.
    fn look_up(&mut self, table: Table, context: Context) -> Mem {
        if context == 0 {
            self.store(Word::Target.operand(), RCX);
            return self.pick_slot(table);
        }
        self.rotate_right(RCX, 48);
        self.lea(RCX, Mem::at(RCX, context.into()));
        self.rotate_right(RCX, 16);
        self.store(Word::Target.operand(), RCX);
        self.lea(RCX, Mem::at(RCX, carried_hash(0, context) as i32));
        self.pick_slot(Table::Carried)
    }

    fn jump_through_table(&mut self, context: Context) {
        let slot = self.look_up(Table::Jump, context);
        self.op(4, &[0xff], 4, slot);
    }
}

impl Builder<'_> {
    /// Blocks jump straight only to blocks that are thrown away together with them, or that check themselves.
    fn links_to(&self, target: u64) -> bool {
        self.region.contains(target)
    }

    pub(crate) fn jump(&mut self, condition: Option<Condition>, target: u64, context: Context) {
        if self.links_to(target) {
            return match self.engine.find(target, context, Entry::Plain) {
                Some(code) => self.engine.out.jump(condition, code),
                None => self.link_later(condition, target, context),
            };
        }
        let out = &mut self.engine.out;
        let skip = condition.map(|condition| out.jump_forward(Some(Condition(condition.0 ^ 1))));
        out.store(Word::Spill.operand(), RCX);
        out.constant(RCX, target);
        out.jump_through_table(context);
        skip.into_iter().for_each(|skip| out.bind(skip));
    }

    pub(crate) fn indirect_jump(&mut self, instruction: &Instruction, context: Context) {
        self.engine.out.store(Word::Spill.operand(), RCX);
        self.load_destination(instruction, RCX);
        self.engine.out.jump_through_table(context);
    }

    pub(crate) fn call(&mut self, instruction: &Instruction, context: Context, flags_live: bool) {
        let (pc, target) = (instruction.ip(), instruction.near_branch_target());
        if instruction.is_call_near() && self.links_to(target) {
            self.engine.out.push_constant(instruction.next_ip());
            self.mark(pc, State::Partial { spilled: None, pushed: 8 });
            let known = self.engine.find(target, context, Entry::Called);
            let out = &mut self.engine.out;
            out.bytes(&[0xe8]);
            if let Some(code) = known {
                return out.relative(code);
            }
            let exit = out.exit_for(Reason::Call, target, context, 0);
            out.relative(exit.address());
            return out.note_branch(exit);
        }
        self.engine.out.store(Word::Spill.operand(), RCX);
        if instruction.is_call_near() {
            self.engine.out.constant(RCX, target);
        } else {
            self.load_destination(instruction, RCX);
        }
        let slot = self.engine.out.look_up(if flags_live { Table::Jump } else { Table::Call }, context);
        self.mark(pc, State::Partial { spilled: Some(RCX), pushed: 0 });
        self.engine.out.push_constant(instruction.next_ip());
        self.mark(pc, State::Partial { spilled: Some(RCX), pushed: 8 });
        let out = &mut self.engine.out;
        if context == 0 && !flags_live {
            return out.op(4, &[0xff], 2, slot);
        }
        let over = out.jump_forward(None);
        let callee = out.here();
        out.drop_word();
        out.op(4, &[0xff], 4, slot);
        out.bind(over);
        out.bytes(&[0xe8]);
        out.relative(callee);
    }

    /// The pad joins its table when a return first misses it.
    pub(crate) fn pad(&mut self, return_address: u64, flags_live: bool) {
        let (start, keeps_flags) =
            (self.engine.out.here(), self.engine.tables.chain_keeps_flags(return_address, flags_live));
        let field = self.engine.out.table_entry(Table::Return, return_address, start, keeps_flags);
        self.engine.remember(return_address, keeps_flags.into(), Entry::Pad, start);
        self.engine.remember(return_address, keeps_flags.into(), Entry::PadField, field);
    }

    pub(crate) fn ret(&mut self, instruction: &Instruction, context: Context) {
        let out = &mut self.engine.out;
        if context == 0 && instruction.op_count() == 0 {
            return out.plain_return();
        }
        out.store(Word::Spill.operand(), RCX);
        out.load(RCX, Mem::at(RSP, 0));
        out.lea(RSP, Mem::at(RSP, instruction.stack_pointer_increment()));
        let slot = out.look_up(Table::Jump, context);
        out.op(4, &[0xff], 6, slot);
        out.bytes(&[0xc3]);
    }
}
