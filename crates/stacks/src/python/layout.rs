//! Where each version of CPython keeps what we read. The offsets are those of its own headers.

use heapwarden_host::Object;

/// How to tell the outermost of the frames that one call of the evaluator runs.
#[derive(Clone, Copy)]
pub enum Entry {
    Each,
    FlagAt(usize),
    /// A frame of no code follows it, whose owner is here.
    ShimOwnerAt(usize),
}

#[derive(Clone, Copy)]
pub enum Position {
    /// A 32-bit index, in units of this many bytes.
    Index(usize),
    /// A pointer into the instructions, which start here in the code object.
    Pointer(usize),
}

#[derive(Clone, Copy)]
pub struct Layout {
    pub minor: u8,
    /// Offsets to follow from the thread's state to its innermost frame.
    pub to_frame: &'static [usize],
    pub previous: usize,
    pub code: usize,
    pub position: (usize, Position),
    pub entry: Entry,
    pub function: usize,
    pub file: usize,
    pub first_line: usize,
    pub line_table: usize,
    /// Where the characters start: in an ASCII string, and in any other.
    pub characters: [usize; 2],
}

const V9: Layout = Layout {
    minor: 9,
    to_frame: &[24],
    previous: 24,
    code: 32,
    position: (104, Position::Index(1)),
    entry: Entry::Each,
    function: 112,
    file: 104,
    first_line: 40,
    line_table: 120,
    characters: [48, 72],
};
const V10: Layout = Layout { minor: 10, position: (96, Position::Index(2)), ..V9 };
const V11: Layout = Layout {
    minor: 11,
    to_frame: &[56, 8],
    previous: 48,
    position: (56, Position::Pointer(184)),
    entry: Entry::FlagAt(68),
    function: 128,
    file: 112,
    first_line: 72,
    line_table: 136,
    ..V9
};
const V12: Layout = Layout {
    minor: 12,
    to_frame: &[56, 0],
    previous: 8,
    code: 0,
    position: (56, Position::Pointer(192)),
    entry: Entry::ShimOwnerAt(70),
    first_line: 68,
    characters: [40, 56],
    ..V11
};
const V13: Layout = Layout { minor: 13, to_frame: &[72], position: (56, Position::Pointer(200)), ..V12 };
const V14: Layout = Layout { minor: 14, position: (56, Position::Pointer(208)), entry: Entry::ShimOwnerAt(74), ..V13 };

static LAYOUTS: [Layout; 7] = [V9, V10, V11, V12, V13, V14, Layout { minor: 15, ..V14 }];

impl Layout {
    pub fn of_version(minor: u8) -> Option<&'static Self> {
        LAYOUTS.iter().find(|layout| layout.minor == minor)
    }

    /// None for a version that we do not know, and for a build without the global lock.
    pub fn of_interpreter(object: &Object) -> Option<&'static Self> {
        let minor = match object.symbol(c"Py_Version") {
            _ if object.symbol(c"_Py_DecRefShared").is_some() => return None,
            // SAFETY: the variable is an `unsigned long`.
            Some(version) => (unsafe { (version as *const u64).read() } >> 16) as u8,
            None if object.symbol(c"PyModule_AddObjectRef").is_some() => 10,
            None => object.symbol(c"PyThreadState_GetFrame").map(|_| 9)?,
        };
        Self::of_version(minor)
    }
}
