//! Reads an ELF file's sections from its bytes, with no allocation. Damage only hides them.

use crate::survey::Symbol;

const SECTION_BYTES: usize = 64;
const SYMBOL_BYTES: usize = 24;
const FUNCTION: u8 = 2;
const NO_CONTENTS: u64 = 8;

fn field(bytes: &[u8], at: usize, size: usize) -> Option<u64> {
    Some(bytes.get(at..at + size)?.iter().rfold(0, |sum, &byte| sum << 8 | u64::from(byte)))
}

#[derive(Clone, Copy)]
pub struct File<'a>(pub &'a [u8]);

impl<'a> File<'a> {
    fn headers(self) -> Option<&'a [[u8; SECTION_BYTES]]> {
        self.0.starts_with(b"\x7fELF\x02").then_some(())?;
        self.0.get(field(self.0, 0x28, 8)? as usize..)?.as_chunks().0.get(..field(self.0, 0x3c, 2)? as usize)
    }

    fn contents(self, header: &[u8]) -> Option<&'a [u8]> {
        (field(header, 4, 4)? != NO_CONTENTS).then_some(())?;
        self.0.get(field(header, 0x18, 8)? as usize..)?.get(..field(header, 0x20, 8)? as usize)
    }

    pub fn section(self, name: &str) -> Option<&'a [u8]> {
        self.contents(self.header(name)?)
    }

    /// The main section of code, and its address.
    pub fn code(self) -> Option<(&'a [u8], u64)> {
        let header = self.header(".text")?;
        self.contents(header).zip(field(header, 0x10, 8).filter(|&address| address < 1 << 48))
    }

    fn header(self, name: &str) -> Option<&'a [u8; SECTION_BYTES]> {
        let headers = self.headers()?;
        let names = self.contents(headers.get(field(self.0, 0x3e, 2)? as usize)?)?;
        let name_of = |header: &[u8]| names.get(field(header, 0, 4)? as usize..)?.split(|&byte| byte == 0).next();
        headers.iter().find(|header| name_of(&header[..]) == Some(name.as_bytes()))
    }

    /// From the full symbol table; none if it has been stripped.
    pub fn functions(self) -> Option<impl Iterator<Item = Symbol<'a>>> {
        Some(functions(self.section(".symtab")?, self.section(".strtab")?))
    }

    /// As [`Self::functions`], or else from another table.
    pub fn functions_or(self, table: &'a [u8], names: &'a [u8]) -> impl Iterator<Item = Symbol<'a>> {
        let (table, names) = self.section(".symtab").zip(self.section(".strtab")).unwrap_or((table, names));
        functions(table, names)
    }

    pub fn build_id(self) -> &'a [u8] {
        self.section(".note.gnu.build-id").and_then(|note| note.get(16..)).unwrap_or_default()
    }

    /// The name of its separate debug file.
    pub fn debug_link(self) -> Option<&'a [u8]> {
        self.section(".gnu_debuglink")?.split(|&byte| byte == 0).next()
    }
}

/// The functions that a symbol table defines.
pub fn functions<'a>(table: &'a [u8], names: &'a [u8]) -> impl Iterator<Item = Symbol<'a>> {
    let defined =
        table.as_chunks::<SYMBOL_BYTES>().0.iter().filter(|entry| entry[4] & 15 == FUNCTION && entry[6..8] != [0, 0]);
    defined.filter_map(|entry| {
        let name = names.get(field(entry, 0, 4)? as usize..)?;
        Some(Symbol { name, value: field(entry, 8, 8)?, size: field(entry, 16, 8)? })
    })
}

/// Whether a dynamic symbol table has a name that it does not define.
pub fn imports(table: &[u8], names: &[u8], name: &[u8]) -> bool {
    let undefined = table.as_chunks::<SYMBOL_BYTES>().0.iter().filter(|entry| entry[6..8] == [0, 0]);
    let mut rests = undefined.filter_map(|entry| names.get(field(entry, 0, 4)? as usize..)?.strip_prefix(name));
    rests.any(|rest| rest.first() == Some(&0))
}

/// What jemalloc and mimalloc start their messages with, which shows them in a file without symbols.
pub const SIGNATURES: [&[u8]; 2] = [b"<jemalloc>: ", b"mimalloc: "];
