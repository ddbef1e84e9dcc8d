//! The other allocators in the process, whose blocks can reach our functions.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use heapwarden_arch::detour::Gate;
use heapwarden_host::{Next, thread_stacks};
use heapwarden_protocol::{Gap, Message, Note};
use heapwarden_sys::PAGE;
use heapwarden_sys::cell::{Flag, Usize};

use crate::hooks;
use crate::parts::{HEAP, HOST, LINK, MODULES};

/// A stack address that is given to `free` is no further than this above the caller's frame.
const NEARBY_STACK: usize = 8 << 20;

pub static RIVALS: Rivals = Rivals {
    present: Flag::new(false),
    families_mixed: Flag::new(false),
    free: Next::new(c"free"),
    realloc: Next::new(c"realloc"),
    usable_size: Next::new(c"malloc_usable_size"),
    gate: Gate::closed(),
    earlier_malloc: Usize::new(0),
    earlier_realloc: Usize::new(0),
    left_alone: Flag::new(false),
    blocks_are_anywhere: Flag::new(false),
    has_emergency_blocks: Flag::new(false),
};

pub struct Rivals {
    /// Set when a library after ours has an allocator with an interface of its own.
    pub present: Flag,
    /// Set once the C++ library's `new` may have allocated, which it does with `malloc`.
    pub families_mixed: Flag,
    pub free: Next,
    pub realloc: Next,
    pub usable_size: Next,
    /// For the stubs in front of their entry points.
    pub gate: Gate,
    /// The functions that the program is bound to, if they are not ours.
    pub earlier_malloc: Usize,
    pub earlier_realloc: Usize,
    /// Set once the gate is closed for good.
    pub left_alone: Flag,
    blocks_are_anywhere: Flag,
    has_emergency_blocks: Flag,
}

impl Rivals {
    /// The other allocator's function for an address that is not in our heap.
    #[inline]
    pub fn foreign(&self, address: usize, function: &Next) -> Option<usize> {
        (self.present.get() && !HEAP.extent().contains(&address) && self.may_own(address)).then(|| {
            hooks::installed().inspect(|hooks| (hooks.before_programs_code)());
            function.address()
        })
    }

    /// False for an address that is sure to be the program's mistake, which they would crash on and we can report.
    pub fn may_own(&self, address: usize) -> bool {
        let here = &raw const address as usize;
        let is_on_stack = || address.wrapping_sub(here) < NEARBY_STACK && thread_stacks::own().contains(&address);
        self.blocks_are_anywhere.get() || address >= PAGE && HOST.find(address).is_none() && !is_on_stack()
    }

    pub fn is_open(&self) -> bool {
        self.gate.open.load(Relaxed)
    }

    /// From now on, they get every block that is not ours.
    pub fn trust_with_any_address(&self) {
        self.blocks_are_anywhere.set(true);
        self.gate.others_are_old.store(!self.has_emergency_blocks.get(), SeqCst);
    }

    /// Those lie outside the heap, where a stub cannot tell them from another's.
    pub fn have_emergency_blocks(&self) {
        self.has_emergency_blocks.set(true);
        self.gate.others_are_old.store(false, SeqCst);
    }

    /// Has them make the program's blocks from now on, and says so.
    pub fn leave_alone(&self) {
        self.left_alone.set(true);
        self.gate.open.store(false, SeqCst);
        self.trust_with_any_address();
        match self.earlier_malloc.get() {
            0 => _ = LINK.note_gap(Gap::PrivateHeap),
            theirs => {
                let address = MODULES.frame_at(theirs).0;
                LINK.send_with_stacks(&[&[address]], &Message::Note { note: Note::OwnAllocator { address } });
            }
        }
    }
}
