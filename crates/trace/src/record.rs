//! One event in four words.

/// What a record's three operands are. Code addresses are the protocol's frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Kind {
    /// Address, instruction, size.
    Read,
    /// Address, instruction, size.
    Write,
    /// An update in place: address, instruction, size.
    Modify,
    /// The return address's slot, and the instruction.
    Call,
    /// The return address's slot, and the instruction.
    Return,
    /// The heap's start and end, and the image's sequence number. Comes first.
    Start,
    /// The channel that a child about to be forked goes on in.
    Fork,
    /// One frame of a site, before the site is first used: site, index, frame.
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
    const ALL: [Self; 15] = {
        use Kind::*;
        [
            Read,
            Write,
            Modify,
            Call,
            Return,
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
    /// From the low byte up: the kind, the instructions since the thread's last record, and the thread in two bytes.
    pub tag: u32,
}

impl Record {
    pub const fn tag(kind: Kind, instructions: u8, thread: u16) -> u32 {
        kind as u32 | (instructions as u32) << 8 | (thread as u32) << 16
    }

    #[inline]
    pub fn kind(&self) -> Option<Kind> {
        Kind::ALL.get(self.tag as usize & 0xff).copied()
    }

    #[inline]
    pub fn instructions(&self) -> u32 {
        self.tag >> 8 & 0xff
    }

    #[inline]
    pub fn thread(&self) -> u32 {
        self.tag >> 16
    }
}
