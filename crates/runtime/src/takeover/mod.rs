//! Takes over from an allocator that cannot be interposed: one that is built in, or any in a process that is running.
//!
//! Each entry point gets a jump to a stub. While the gate is open, new blocks are ours. A block that comes back goes
//! by its address, so both allocators can have blocks at once, and the gate can close at any time.

mod calls;
mod control;
mod files;
mod general;
mod plan;
mod record;

use core::sync::atomic::Ordering::SeqCst;

use heapwarden_allocators::Entry;
use heapwarden_host::Object;
use heapwarden_protocol::Gap;
use heapwarden_sys::area::Scratch;

use crate::parts::{HOST, LINK, OPTIONS};
use crate::rivals::RIVALS;
use files::Sighting;
pub use plan::{MOST_ENTRIES, Plan};

/// What has been taken over at start-up.
#[derive(Default)]
pub struct Taken {
    /// The bias of the object before ours whose C++ operators now lead to us.
    operators: Option<usize>,
}

impl Taken {
    pub fn has_operators_of(&self, object: &Object) -> bool {
        self.operators == Some(object.bias)
    }
}

/// None if the program keeps a `malloc` of its own.
///
/// # Safety
/// No other thread exists.
pub unsafe fn at_start(ours: &'static Object) -> Option<Taken> {
    let (mut taken, mut any) = (Taken::default(), false);
    let earlier = |name| ours.earlier().find_map(|object| object.symbol(name)).unwrap_or(0);
    RIVALS.earlier_malloc.set(earlier(c"malloc"));
    RIVALS.earlier_realloc.set(earlier(c"realloc"));
    let candidates = ours.earlier().map(|object| (object, true)).chain(ours.later().map(|object| (object, false)));
    for (object, is_earlier) in candidates.filter(|_| LINK.is_open()) {
        let Some(found) = HOST.find_whole(object) else { continue };
        let has_the_malloc = is_earlier && object.symbol(c"malloc").is_some();
        // SAFETY: passed on to the caller.
        let take = |entries: &[Entry]| unsafe { Plan::new(entries, !is_earlier)?.apply() };
        let is_watched = match files::look_at(&found) {
            Sighting::Nothing => !has_the_malloc,
            Sighting::Hidden => false,
            // A library after ours is interposed all the same.
            Sighting::Allocator(_) if OPTIONS.keep_allocator => !is_earlier && object.symbol(c"malloc").is_some(),
            Sighting::Allocator(survey) => {
                let mut entries = Scratch::with_capacity(MOST_ENTRIES)?;
                survey.entries(object.bias).for_each(|entry| _ = entries.push(entry));
                let is_taken = !(has_the_malloc && survey.has_unknown_malloc()) && take(&entries).is_some();
                if is_taken && is_earlier && survey.has_allocators_operators() {
                    taken.operators = Some(object.bias);
                }
                any |= is_taken;
                is_taken
            }
        };
        if !is_watched && has_the_malloc {
            RIVALS.leave_alone();
            return None;
        } else if !is_watched {
            LINK.note_gap(Gap::PrivateHeap);
        }
    }
    RIVALS.gate.open.store(any, SeqCst);
    (LINK.is_open() || RIVALS.earlier_malloc.get() == 0).then_some(taken)
}
