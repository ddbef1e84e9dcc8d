//! Source lines and inlined calls from DWARF.

use std::rc::Rc;

use gimli::{EndianReader, LittleEndian, SectionId};

use crate::elf::{Elf, section};
use crate::{Location, demangle};

/// More inlined calls than this at one address mean damaged input.
const MAX_INLINE_DEPTH: usize = 256;

type Reader = EndianReader<LittleEndian, Rc<[u8]>>;

pub(crate) struct Dwarf(addr2line::Context<Reader>);

impl Dwarf {
    pub fn read(debug: &Elf, supplement: Option<&Elf>) -> Option<Self> {
        let mut dwarf = sections(debug)?;
        if let Some(supplement) = supplement.and_then(sections) {
            dwarf.set_sup(supplement);
        }
        addr2line::Context::from_dwarf(dwarf).ok().map(Self)
    }

    /// Innermost first.
    pub fn locate(&self, address: u64) -> Vec<Location> {
        let mut found = Vec::new();
        if let Ok(mut frames) = self.0.find_frames(address).skip_all_loads() {
            while let Some(frame) = frames.next().ok().flatten().filter(|_| found.len() < MAX_INLINE_DEPTH) {
                let symbol = frame.function.as_ref().and_then(|function| function.raw_name().ok());
                found.push(location(symbol.as_deref(), frame.location));
            }
        }
        if found.is_empty() {
            // The line table can outlive damage to the function entries.
            let line = self.0.find_location(address).ok().flatten();
            found.extend(line.map(|line| location(None, Some(line))));
        }
        if let Some(outermost) = found.last_mut() {
            outermost.inlined = false;
        }
        found
    }
}

fn location(symbol: Option<&str>, line: Option<addr2line::Location>) -> Location {
    let line = line.as_ref();
    let function = symbol.map(demangle);
    Location {
        symbol: symbol.filter(|_| symbol != function.as_deref()).map(str::to_owned),
        function,
        file: line.and_then(|line| line.file).map(str::to_owned),
        line: line.and_then(|line| line.line).filter(|&number| number > 0),
        column: line.and_then(|line| line.column).filter(|&number| number > 0),
        inlined: true,
    }
}

fn sections(elf: &Elf) -> Option<gimli::Dwarf<Reader>> {
    use SectionId::{DebugLoc, DebugLocLists, DebugMacinfo, DebugMacro, DebugTypes};
    elf.with(|parsed| {
        gimli::Dwarf::load(|id| {
            let needed = !matches!(id, DebugLoc | DebugLocLists | DebugMacinfo | DebugMacro | DebugTypes);
            let bytes = needed.then(|| section(parsed, id.name())).flatten().unwrap_or_default();
            Ok::<_, ()>(Reader::new(Rc::from(bytes), LittleEndian))
        })
    })?
    .ok()
}
