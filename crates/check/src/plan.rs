//! All that the host needs to know of an instruction, worked out the first time that it comes there.

use alloc::boxed::Box;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicU8, AtomicU64};

use heapwarden_translator::iced_x86::{Instruction, InstructionInfoFactory, Mnemonic, OpKind};
use heapwarden_translator::{Context, Exit, Next, exclusive};

use crate::action::Action;
use crate::event::Event;
use crate::layout::ARENA;
use crate::moves::Move;
use crate::operand;
use crate::sequel::Sequel;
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
    /// The trace cannot go on unless the operand's shadow is zero.
    pub is_relied_on: bool,
    /// Counts up to [`HOT`].
    stops: AtomicU8,
    sequel: AtomicPtr<Sequel>,
    /// A bit for each kind of stub for first stores that the site has been given.
    pub stubs: AtomicU8,
    /// The instruction's translation in each context. Zero until it is needed.
    translations: [AtomicU64; 4],
}

/// Plans lie in the first part of the arena.
const UNIT: u64 = 16;

/// After this many stops, an instruction is worth looking for a way round them.
const HOT: u8 = 24;

impl Plan {
    pub fn make(exit: &Exit, [memory_check, flags_live, is_relied_on]: [bool; 3], in_loader: bool) -> &'static Self {
        let plan: &Self = exclusive(|_| {
            let (instruction, mut factory) = (operand::decode(exit.pc), InstructionInfoFactory::new());
            let (live_after, info) = (taint::live_after(&instruction, &mut factory), factory.info(&instruction));
            let (action, usage) = (Action::of(&instruction, info, in_loader), Usage::of(&instruction, info));
            let (rule, (stubs, translations, stops, sequel)) = (Rule::of(&instruction, info), Default::default());
            Box::leak(Box::new(Self {
                instruction,
                action,
                rule,
                usage,
                live_after,
                memory_check,
                flags_live,
                is_relied_on,
                // The loader's loads are not followed.
                stops: if in_loader { HOT.into() } else { stops },
                sequel,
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

    /// Counts a stop. True when there have just been many: once, unless threads race.
    #[inline(always)]
    pub fn turns_hot(&self) -> bool {
        let stops = self.stops.load(Relaxed);
        if stops < HOT {
            self.stops.store(stops + 1, Relaxed);
        }
        stops == HOT - 1
    }

    #[inline(always)]
    pub fn sequel(&self) -> Option<&'static Sequel> {
        // SAFETY: null, or what `set_sequel` was given.
        unsafe { self.sequel.load(Acquire).as_ref() }
    }

    pub fn set_sequel(&self, sequel: &'static Sequel) {
        self.sequel.store(core::ptr::from_ref(sequel).cast_mut(), Release);
    }

    /// Goes to the instruction's translation in `context`.
    #[inline(always)]
    pub fn go_on_in(&self, context: Context) -> Next {
        self.go_on_through(&self.translations[usize::from(context) % 4], context)
    }

    /// The same, with another word to remember the translation in.
    #[inline(always)]
    pub fn go_on_through(&self, known: &AtomicU64, context: Context) -> Next {
        match known.load(Relaxed) {
            0 => self.translate(known, context),
            code => Next::At(code),
        }
    }

    #[cold]
    fn translate(&self, known: &AtomicU64, context: Context) -> Next {
        let code = exclusive(|engine| engine.plain(self.instruction.ip(), context));
        code.inspect(|&code| known.store(code, Relaxed)).map_or(Next::Retry(context), Next::At)
    }
}
