//! The thread-local words that translated code and the host share.

use heapwarden_translator::asm::Mem;
use heapwarden_translator::{clear_spills, set_tool_word, tool_word, tool_word_operand};

#[derive(Clone, Copy)]
pub enum Word {
    SavedRcx,
    SavedRax,
    /// Two words, for a vector register or for the flags.
    SavedLow,
    SavedHigh,
    /// Says which instructions must go to the host: see [`crate::taint::Places::filter`].
    Filter,
    /// The thread's own stack, up to its first frame. Inverted, since it may be a heap block that is lost.
    StackStart,
    StackEnd,
    /// See [`crate::taint::State::parked_at`].
    ParkedAt,
}

impl Word {
    pub fn operand(self) -> Mem {
        tool_word_operand(self as usize)
    }

    #[inline(always)]
    pub fn get(self) -> u64 {
        tool_word(self as usize)
    }

    #[inline(always)]
    pub fn set(self, value: u64) {
        set_tool_word(self as usize, value);
    }
}

/// Wipes this thread's copies of guest registers, which a leak scan would take for pointers.
pub fn wipe() {
    [Word::SavedRcx, Word::SavedRax, Word::SavedLow, Word::SavedHigh].into_iter().for_each(|word| word.set(0));
    clear_spills();
}
