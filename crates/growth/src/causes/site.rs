//! What is folded, and what into.

use heapwarden_report::Frame;

use crate::strands::Rise;

pub struct Site<'a> {
    pub stack: &'a [Frame],
    pub rise: Option<Rise>,
    /// It surely does not grow. Of some sites neither can be said yet.
    pub is_flat: bool,
    /// Its line is only the next that allocated after the objects were taken from a free list.
    pub is_recycled: bool,
}

#[derive(Debug, PartialEq)]
pub struct Cause {
    /// Indices of sites.
    pub members: Vec<usize>,
    /// How many of the first members have a stack that may be shown for it.
    pub shown: usize,
    /// The member and the index in its stack of the frame that the cause is named after.
    pub named_after: (usize, usize),
}

/// A function, with a line or else an address in it.
pub type Place<'a> = (Function<'a>, u64);
type Function<'a> = (Option<&'a str>, Option<&'a str>, Option<u64>);

pub fn place(frame: &Frame) -> Place<'_> {
    let home = frame.file.as_deref().or(frame.module.as_deref());
    let function = (home, frame.function.as_deref(), frame.offset.filter(|_| frame.function.is_none()));
    (function, frame.line.map(u64::from).or(frame.offset).unwrap_or(0))
}
