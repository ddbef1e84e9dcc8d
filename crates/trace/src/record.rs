//! One event in four words.

/// What a record's three operands are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Kind {
    /// Address, instruction, and the stack pointer shifted left by 16 above the size.
    Load,
    /// As `Load`.
    Store,
    /// An update in place; as `Load`.
    Modify,
    /// The store of a return address; as `Load`.
    Call,
    /// The load of a return address; as `Load`.
    Return,
    /// Address, instruction (zero inside a function that we replace), size.
    ReadRange,
    /// As `ReadRange`.
    WriteRange,
    /// The stack pointer, ahead of a range.
    Stack,
    /// The heap's start and end. Comes first in a new image.
    Start,
    /// The channel that a child about to be forked goes on in.
    Fork,
    /// One frame of a site, before the site is first used: site, index, and the protocol's frame.
    Frame,
    /// Address, size, and the padding shifted left by 32 above the site.
    Allocate,
    /// As `Allocate`.
    AllocateZeroed,
    /// A `realloc` in place; as `Allocate`.
    Resize,
    /// A `realloc` copies: from, to, bytes.
    Move,
    /// Address and site.
    Free,
    SystemCall,
    ThreadExit,
}

impl Kind {
    const ALL: [Self; 18] = {
        use Kind::*;
        [
            Load,
            Store,
            Modify,
            Call,
            Return,
            ReadRange,
            WriteRange,
            Stack,
            Start,
            Fork,
            Frame,
            Allocate,
            AllocateZeroed,
            Resize,
            Move,
            Free,
            SystemCall,
            ThreadExit,
        ]
    };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record {
    pub operands: [u64; 3],
    /// The sum of the kind, [`Record::thread_tag`] and [`Record::instructions_tag`].
    pub tag: u32,
}

impl Record {
    /// Threads whose numbers are 2,048 apart share a tag, which can only confuse their call stacks.
    pub const fn thread_tag(number: u64) -> u32 {
        (number as u32 & 0x7ff) << 5
    }

    /// The instructions since the thread's last record.
    pub const fn instructions_tag(count: u32) -> u32 {
        count << 16
    }

    #[inline]
    pub fn kind(&self) -> Option<Kind> {
        Kind::ALL.get(self.tag as usize & 0x1f).copied()
    }

    #[inline]
    pub fn thread(&self) -> u32 {
        self.tag >> 5 & 0x7ff
    }

    #[inline]
    pub fn instructions(&self) -> u32 {
        self.tag >> 16
    }
}
