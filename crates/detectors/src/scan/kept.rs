//! Tells, as Memcheck does, a reachable block from one that is possibly lost: kept only by pointers into its middle.

use heapwarden_heap::Block;
use heapwarden_host::Host;
use heapwarden_protocol::Heuristics;
use heapwarden_sys::memory::is_readable;

const WORD: usize = size_of::<usize>();

/// Which of them are wanted, site by site.
#[derive(Clone, Copy)]
pub struct KeptKinds {
    pub possible: bool,
    pub reachable: bool,
    pub heuristics: Heuristics,
}

impl KeptKinds {
    pub const NONE: Self = Self { possible: false, reachable: false, heuristics: Heuristics::ALL };

    pub fn any(self) -> bool {
        self.possible || self.reachable
    }
}

/// Whether C++ or a well-known library keeps a pointer at this place in a block, in place of one to its start.
pub(super) fn is_usual_pointer(host: &Host, heuristics: Heuristics, block: &Block, pointer: usize) -> bool {
    let (offset, size) = (pointer - block.start, block.size);
    let word = |offset: usize| {
        let address = block.start + offset;
        let is_there = offset.is_multiple_of(WORD) && offset + WORD <= size && is_readable(address);
        // SAFETY: the word was just found readable, and other threads are stopped.
        is_there.then(|| unsafe { (address as *const usize).read() })
    };
    let is_virtual_table = |offset| word(offset).is_some_and(|table| table % WORD == 0 && host.find(table).is_some());
    let uses = |heuristic| heuristics.contains(heuristic);
    // The old `std::string` has its length, capacity and reference count before its characters.
    offset == 3 * WORD
        && uses(Heuristics::STD_STRING)
        && word(WORD).is_some_and(|room| Some(room) == size.checked_sub(offset + 1))
        || offset == WORD && uses(Heuristics::LENGTH_64) && word(0) == Some(size - WORD)
        || offset == WORD
            && uses(Heuristics::NEW_ARRAY)
            && word(0).is_some_and(|n| n > 0 && (size - WORD).is_multiple_of(n))
        || uses(Heuristics::MULTIPLE_INHERITANCE) && is_virtual_table(0) && is_virtual_table(offset)
}
