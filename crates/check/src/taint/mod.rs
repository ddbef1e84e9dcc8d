//! Following uninitialised bits through registers, without any cost to code that meets none.
//!
//! Ordinary translations assume that every register is clean. When a load finds uninitialised bytes, the thread moves
//! to a translation made for exactly that [`State`]. Each instruction's effect on the state is worked out while it is
//! translated, so all that runs is a shadow store where taint reaches the heap and a report where it decides
//! something. The thread returns to the ordinary code when the state is empty, or some branches later.
//!
//! Masks err on the side of too few bits: whatever we cannot follow becomes clean.

mod compare;
mod harmless;
mod operands;
mod rules;
mod state;
mod vector;

use alloc::collections::BTreeMap;
use alloc::vec::Vec;

pub use compare::judge;
pub use harmless::arms_rejoin;
use heapwarden_translator::Context;
pub use rules::{Effect, Use, advance};
pub use state::{Place, State, Taint};

/// Nothing is tainted, and the next instruction's load needs no check.
pub const CHECKED: Context = 1;

/// The states that have been given a number.
pub struct Contexts {
    states: Vec<State>,
    numbers: BTreeMap<State, Context>,
}

impl Contexts {
    pub const fn new() -> Self {
        Self { states: Vec::new(), numbers: BTreeMap::new() }
    }

    pub fn state(&self, context: Context) -> State {
        let mut state = State::default();
        match context {
            0 => {}
            CHECKED => state.set(Place::Loaded, Taint::default()),
            _ => state = self.states[usize::from(context) - 2],
        }
        state
    }

    /// When the numbers run out, the taint is dropped.
    pub fn number(&mut self, state: &State) -> Context {
        if state.is_empty() {
            return 0;
        }
        if let Some(&known) = self.numbers.get(state) {
            return known;
        }
        let Ok(context) = Context::try_from(self.states.len() + 2) else {
            crate::counters::note_once(heapwarden_protocol::Gap::TooManyStates);
            return state.find(Place::Loaded).map_or(0, |_| CHECKED);
        };
        self.states.push(*state);
        self.numbers.insert(*state, context);
        context
    }
}
