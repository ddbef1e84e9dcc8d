//! All that the host needs to know of an instruction, worked out the first time that it comes there.

use alloc::boxed::Box;
use core::sync::atomic::{AtomicU8, AtomicU64, Ordering::Relaxed};

use heapwarden_translator::iced_x86::{Instruction, InstructionInfoFactory, Mnemonic, OpKind};
use heapwarden_translator::{Context, Exit, Next, exclusive};

use crate::action::Action;
use crate::event::Event;
use crate::layout::ARENA;
use crate::moves::Move;
use crate::operand;
use crate::taint::{self, Places, Rule, Usage};

pub struct Plan {
    pub instruction: Instruction,
    pub action: Action,
    pub rule: Rule,
    pub plain_move: Option<Move>,
    /// It has no operand that could need a check.
    pub is_direct_call: bool,
    pub usage: Usage,
    pub live_after: Places,
    pub memory_check: bool,
    pub flags_live: bool,
    /// A bit for each kind of stub for first stores that the site has been given.
    pub stubs: AtomicU8,
    /// The instruction's translation in each context. Zero until it is needed.
    translations: [AtomicU64; 4],
}

/// Plans lie in the first part of the arena.
const UNIT: u64 = 16;

impl Plan {
    pub fn make(exit: &Exit, memory_check: bool, flags_live: bool, in_loader: bool) -> &'static Self {
        let plan: &Self = exclusive(|_| {
            let (instruction, mut factory) = (operand::decode(exit.pc), InstructionInfoFactory::new());
            let (live_after, info) = (taint::live_after(&instruction, &mut factory), factory.info(&instruction));
            let (action, usage) = (Action::of(&instruction, info, in_loader), Usage::of(&instruction, info));
            let (rule, (stubs, translations)) = (Rule::of(&instruction, info), Default::default());
            Box::leak(Box::new(Self {
                instruction,
                action,
                rule,
                usage,
                live_after,
                memory_check,
                flags_live,
                stubs,
                translations,
                plain_move: Move::of(&instruction, action, rule),
                is_direct_call: instruction.mnemonic() == Mnemonic::Call
                    && instruction.op0_kind() != OpKind::Register
                    && matches!(action, Action::Plain(None)),
            }))
        });
        exit.set_data(Event::Planned(((&raw const *plan as u64 - ARENA) / UNIT) as u32).encode());
        plan
    }

    /// # Safety
    /// The number is from an [`Event::Planned`].
    #[inline(always)]
    pub unsafe fn numbered(number: u32) -> &'static Self {
        // SAFETY: plans are never freed.
        unsafe { &*((ARENA + u64::from(number) * UNIT) as *const Self) }
    }

    /// Goes to the instruction's translation in `context`.
    #[inline(always)]
    pub fn go_on_in(&self, context: Context) -> Next {
        match self.translations[usize::from(context) % 4].load(Relaxed) {
            0 => self.translate(context),
            code => Next::At(code),
        }
    }

    #[cold]
    fn translate(&self, context: Context) -> Next {
        let code = exclusive(|engine| engine.plain(self.instruction.ip(), context));
        code.inspect(|&code| self.translations[usize::from(context) % 4].store(code, Relaxed))
            .map_or(Next::Retry(context), Next::At)
    }
}
