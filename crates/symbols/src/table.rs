//! The symbol tables of a module, sorted by address.

use object::elf::{SHN_ABS, SHN_UNDEF, STB_LOCAL, STT_FUNC, STT_GNU_IFUNC, STT_OBJECT};
use object::read::elf::Sym;
use object::{LittleEndian as LE, Object};

use crate::elf::{Elf, section};

/// How many symbols that start before an address are tried; symbols nest only in hand-written code.
const MAX_OVERLAP: usize = 8;

struct Symbol {
    start: u64,
    size: u64,
    name: usize,
    local: bool,
}

#[derive(Default)]
pub(crate) struct Table {
    functions: Vec<Symbol>,
    variables: Vec<Symbol>,
    names: Vec<u8>,
    is_full: bool,
}

impl Table {
    /// Reads the first full symbol table among `files`, or else the first dynamic one.
    pub fn read(files: &[&Elf]) -> Self {
        let first = |full| files.iter().find_map(|elf| Self::read_one(elf, full));
        first(true).or_else(|| first(false)).unwrap_or_default()
    }

    fn read_one(elf: &Elf, full: bool) -> Option<Self> {
        elf.with(|parsed| {
            if full {
                parsed.symbol_table()?;
            }
            let symbols = if full { parsed.elf_symbol_table() } else { parsed.elf_dynamic_symbol_table() };
            let mut table = Self {
                names: section(parsed, if full { ".strtab" } else { ".dynstr" })?,
                is_full: full,
                ..Self::default()
            };
            for symbol in symbols.iter().filter(|symbol| ![SHN_UNDEF, SHN_ABS].contains(&symbol.st_shndx(LE))) {
                let list = match symbol.st_type() {
                    STT_FUNC | STT_GNU_IFUNC => &mut table.functions,
                    STT_OBJECT => &mut table.variables,
                    _ => continue,
                };
                let (start, size, name) = (symbol.st_value(LE), symbol.st_size(LE), symbol.st_name(LE) as usize);
                if size > 0 {
                    list.push(Symbol { start, size, name, local: symbol.st_bind() == STB_LOCAL });
                }
            }
            table.functions.sort_unstable_by_key(|symbol| symbol.start);
            table.variables.sort_unstable_by_key(|symbol| symbol.start);
            (!table.functions.is_empty() || !table.variables.is_empty()).then_some(table)
        })?
    }

    /// The function whose code includes `address`. The nearest symbol before it is not good enough.
    pub fn function(&self, address: u64) -> Option<&str> {
        Some(self.covering(&self.functions, address)?.0)
    }

    /// The variable that includes `address`, and the offset in it.
    pub fn variable(&self, address: u64) -> Option<(&str, u64)> {
        self.covering(&self.variables, address)
    }

    /// The name, address and size of each function; none if only exported ones are known.
    pub fn all_functions(&self) -> Option<impl Iterator<Item = (&str, u64, u64)>> {
        let named = self.functions.iter().filter_map(|symbol| Some((self.name(symbol)?, symbol.start, symbol.size)));
        self.is_full.then_some(named)
    }

    pub fn has_function(&self, wanted: fn(&str) -> bool) -> bool {
        self.functions.iter().filter_map(|symbol| self.name(symbol)).any(wanted)
    }

    fn covering(&self, symbols: &[Symbol], address: u64) -> Option<(&str, u64)> {
        let before = &symbols[..symbols.partition_point(|symbol| symbol.start <= address)];
        let covering = before.iter().rev().take(MAX_OVERLAP).filter(|symbol| address - symbol.start < symbol.size);
        let named = covering.filter_map(|symbol| Some((symbol, self.name(symbol)?)));
        // Of several aliases, the public one is what the programmer called.
        let (symbol, name) = named
            .min_by_key(|(symbol, name)| (symbol.size, symbol.local, name.starts_with("__"), name.len(), *name))?;
        Some((name, address - symbol.start))
    }

    fn name(&self, symbol: &Symbol) -> Option<&str> {
        let name = std::ffi::CStr::from_bytes_until_nul(self.names.get(symbol.name..)?).ok()?;
        name.to_str().ok().filter(|name| !name.is_empty())
    }
}
