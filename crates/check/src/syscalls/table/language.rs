//! How a model is written down.

use core::ops::Range;

/// Numbers are those of arguments, counted from zero, unless they are said to be sizes.
#[derive(Clone, Copy)]
pub enum Operand {
    /// A pointer and a length; every byte is used.
    Input(u8, u8),
    /// A pointer and a length, with padding that nobody reads.
    Structure(u8, u8),
    /// A pointer, a count and the size of an element; the result says how many were written.
    Output(u8, u8, u8),
    /// A pointer, a count and the size of an element; all are used, or all are written.
    Array(u8, u8, u8),
    FillsArray(u8, u8, u8),
    /// A pointer and a size; every byte is used.
    Reads(u8, u16),
    /// The bytes must be there, but may hold anything.
    Holds(u8, u16),
    /// A pointer, a size, and the bytes that are used.
    Fields(u8, u16, &'static [Range<u8>]),
    Fills(u8, u16),
    /// Used, and then written.
    Updates(u8, u16),
    /// Written only when the call is interrupted.
    MayFill(u8, u16),
    Path(u8),
    /// A string that need not end within its 16 bytes.
    Name(u8),
    /// A list like `argv`.
    Strings(u8),
    /// A buffer, and a pointer to its length, which the kernel updates.
    Sized(u8, u8),
    /// May point to something that the kernel writes.
    Opaque(u8),
    /// Like `Opaque`, and so may the pointers in it. The report says that the call has no model.
    Unknown(u8),
    /// A socket address and its length.
    Address(u8, u8),
    /// A set of NUMA nodes, its length in bits, and whether it is written.
    Nodes(u8, u8, bool),
    /// A `file_handle`, and whether it is written.
    Handle(u8, bool),
    /// Two `timespec`s, whose seconds a special value makes unused.
    Times(u8),
    /// `iovec`s, and whether they are written.
    Vectors(bool),
    Messages(bool),
    /// A System V message.
    Letter(bool),
    Capabilities(bool),
    /// The operands depend on the arguments.
    ByCommand(fn([u64; 6]) -> &'static [Operand]),
    /// `iovec`s that are read or written, as the pipe's end decides.
    Spliced,
    /// An `ifconf`.
    Interfaces,
    /// The `iovec` of `PTRACE_GETREGSET`.
    RegisterSet,
    Residency,
    Poll,
    Select,
    Clone,
    SignalStack,
    Remaps,
    /// The control blocks of `io_submit`.
    Submissions,
    /// From here on the kernel writes memory outside system calls.
    Asynchronous,
}

/// `arguments` is how many of them the kernel uses in every case.
pub struct Model {
    pub description: &'static str,
    pub arguments: usize,
    pub operands: &'static [Operand],
}

/// "system call read", from `SYS_read`.
macro_rules! description {
    ($name:ident) => {{
        const PADDED: &str = concat!("system c", stringify!($name));
        const BYTES: [u8; PADDED.len()] = {
            let mut bytes = *PADDED.as_bytes().first_chunk().unwrap();
            (bytes[8], bytes[9], bytes[10], bytes[11]) = (b'a', b'l', b'l', b' ');
            bytes
        };
        const { if let Ok(text) = str::from_utf8(&BYTES) { text } else { "" } }
    }};
}

macro_rules! models {
    ($($name:ident $arguments:literal [$($operand:expr),*])*) => {
        #[allow(non_upper_case_globals)]
        pub fn model(number: libc::c_long) -> Option<super::language::Model> {
            use super::language::Operand::{self, *};
            use super::language::{Model, description};
            let (description, arguments, operands): (_, _, &[Operand]) = match number {
                $(super::numbers::$name => (description!($name), $arguments, &[$($operand),*]),)*
                _ => return None,
            };
            Some(Model { description, arguments, operands })
        }
    };
}

pub(super) use {description, models};
