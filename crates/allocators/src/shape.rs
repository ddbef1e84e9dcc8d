//! What an entry point does, and what its arguments mean.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Allocate,
    Resize,
    Free,
    UsableSize,
    /// Returns the block if it has the size asked for, and otherwise null.
    Expand,
    /// How much of a block of this size could be used.
    RoundSize,
    /// Returns this for a block of ours.
    Answer(usize),
    /// `strdup` and `strndup`.
    Duplicate,
    /// jemalloc's `mallctl`, `mallctlbymib` and `mallctlnametomib`.
    Control,
    ControlByNumbers,
    Translate,
    /// tcmalloc's `GetNumericProperty`.
    Property,
    /// `mallinfo` and `mallinfo2`, by the bytes in a field.
    Describe(usize),
    /// It allocates from a heap that the program manages itself.
    PrivateHeap,
    /// From here on, the program depends on where its blocks come from.
    Depend,
    /// glibc's `_Fork`, inside all fork handlers.
    Fork,
    /// No entry point: it shows that C++'s operators are the allocator's.
    MarksOperators,
    /// No entry point: it shows that the allocator is there.
    Marks,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Malloc,
    New,
    NewArray,
}

#[derive(Clone, Copy)]
pub enum Argument {
    Block,
    Size,
    Count,
    Alignment,
    /// jemalloc's.
    Flags,
    /// Where in the block the alignment is to hold.
    Offset,
    /// Where the block's address is kept. The function returns an error number.
    Place,
    /// One of mimalloc's.
    Heap,
    /// Where to store the usable size of the new block, and of the old.
    NewSize,
    OldSize,
}

/// The letters of the table's signatures, in the order of [`Argument`].
const LETTERS: [u8; 10] = *b"bsnafophuw";
const ABSENT: u8 = u8::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub action: Action,
    pub family: Family,
    pub zeroed: bool,
    /// Aligned to a page, and also rounded up to whole ones.
    pub paged: bool,
    pub whole_pages: bool,
    /// Out of memory, it calls the new-handler or throws.
    pub throws: bool,
    pub frees_on_failure: bool,
    /// A resize to nothing returns a block.
    pub keeps_empty: bool,
    /// It has no other arguments than a block and a size.
    pub simple: bool,
    positions: [u8; LETTERS.len()],
}

impl Shape {
    /// `signature` has a letter or `_` for each argument, then capitals: `Z`eroed, `P`aged, `W`hole pages, `T`hrows,
    /// `F`rees on failure, `K`eeps empty, `O`bject, `A`rray.
    pub const fn new(action: Action, signature: &str) -> Self {
        const fn position(signature: &str, letter: u8) -> u8 {
            let mut index = 0;
            while index < signature.len() {
                if signature.as_bytes()[index] == letter {
                    return index as u8;
                }
                index += 1;
            }
            ABSENT
        }
        const fn has(signature: &str, letter: u8) -> bool {
            position(signature, letter) != ABSENT
        }
        let (mut positions, mut simple, mut index) = ([ABSENT; LETTERS.len()], !has(signature, b'P'), 0);
        while index < LETTERS.len() {
            positions[index] = position(signature, LETTERS[index]);
            simple &= index <= Argument::Size as usize || positions[index] == ABSENT;
            index += 1;
        }
        let family = match (has(signature, b'O'), has(signature, b'A')) {
            (true, _) => Family::New,
            (_, true) => Family::NewArray,
            _ => Family::Malloc,
        };
        Self {
            action,
            family,
            zeroed: has(signature, b'Z'),
            paged: has(signature, b'P'),
            whole_pages: has(signature, b'W'),
            throws: has(signature, b'T') || !matches!(family, Family::Malloc),
            frees_on_failure: has(signature, b'F'),
            keeps_empty: has(signature, b'K'),
            simple,
            positions,
        }
    }

    #[inline(always)]
    pub fn position(&self, argument: Argument) -> Option<usize> {
        Some(usize::from(self.positions[argument as usize])).filter(|&position| position < 6)
    }

    #[inline(always)]
    pub fn get(&self, argument: Argument, arguments: &[usize; 6]) -> Option<usize> {
        self.position(argument).map(|position| arguments[position])
    }

    /// Whether a block of ours could get to it, or it would hand out blocks that we do not see.
    pub fn is_essential(&self) -> bool {
        self.position(Argument::Block).is_some()
            || matches!(self.action, Action::Allocate | Action::Resize | Action::RoundSize)
    }
}
