//! Source lines and inlined calls from DWARF.

use std::collections::HashMap;
use std::rc::Rc;

use gimli::{DW_AT_abstract_origin, DW_AT_specification, DW_FORM_ref_addr, EndianReader, LittleEndian, SectionId};

use crate::elf::{Elf, section};
use crate::units::Units;
use crate::{Location, demangle};

/// More inlined calls than this at one address mean damaged input.
const MAX_INLINE_DEPTH: usize = 256;

type Reader = EndianReader<LittleEndian, Rc<[u8]>>;
type Context = addr2line::Context<Reader>;

pub(crate) struct Dwarf {
    /// All but `.debug_info` and its index.
    common: gimli::DwarfSections<Reader>,
    units: Option<Units>,
    /// By offset; none for a unit that cannot be understood alone.
    single: HashMap<u64, Option<Context>>,
    whole: Option<Option<Context>>,
}

impl Dwarf {
    pub fn read(debug: &Elf) -> Option<Self> {
        let common = sections(debug, &[SectionId::DebugInfo, SectionId::DebugAranges])?;
        let units = debug.alt_link.is_none().then(|| Units::open(debug)).flatten();
        Some(Self { common, units, single: HashMap::new(), whole: None })
    }

    /// Innermost first.
    pub fn locate(&mut self, address: u64, debug: &Elf, supplement: Option<&Elf>) -> Vec<Location> {
        let single = self.units.as_mut().and_then(|units| {
            let offset = units.find(address)?;
            self.single.entry(offset).or_insert_with(|| single_unit(&self.common, units.read(offset)?)).as_ref()
        });
        let context =
            single.or_else(|| self.whole.get_or_insert_with(|| all_units(&self.common, debug, supplement)).as_ref());
        context.map(|context| locate(context, address)).unwrap_or_default()
    }
}

fn single_unit(common: &gimli::DwarfSections<Reader>, unit: Vec<u8>) -> Option<Context> {
    let dwarf = gimli::Dwarf { debug_info: reader(unit).into(), ..common.borrow(Reader::clone) };
    (names_other_units(&dwarf) == Ok(false)).then(|| Context::from_dwarf(dwarf).ok())?
}

/// After link-time optimisation or dwz, a function's name can lie in another unit.
fn names_other_units(dwarf: &gimli::Dwarf<Reader>) -> gimli::Result<bool> {
    let header = dwarf.units().next()?.ok_or(gimli::Error::MissingUnitDie)?;
    let abbreviations = dwarf.abbreviations(&header)?;
    let mut entries = header.entries_raw(&abbreviations, None)?;
    while !entries.is_empty() {
        let attributes = entries.read_abbreviation()?.map_or(&[][..], gimli::Abbreviation::attributes);
        let mut foreign = attributes.iter().filter(|attribute| attribute.form() == DW_FORM_ref_addr);
        if foreign.any(|attribute| [DW_AT_abstract_origin, DW_AT_specification].contains(&attribute.name())) {
            return Ok(true);
        }
        entries.skip_attributes(attributes)?;
    }
    Ok(false)
}

fn all_units(common: &gimli::DwarfSections<Reader>, debug: &Elf, supplement: Option<&Elf>) -> Option<Context> {
    let read = |name| debug.with(|parsed| section(parsed, name)).flatten().map(reader);
    let mut dwarf = gimli::Dwarf {
        debug_info: read(".debug_info")?.into(),
        debug_aranges: read(".debug_aranges").unwrap_or_else(|| reader(Vec::new())).into(),
        ..common.borrow(Reader::clone)
    };
    if let Some(supplement) = supplement.and_then(|supplement| sections(supplement, &[])) {
        dwarf.set_sup(supplement.borrow(Reader::clone));
    }
    Context::from_dwarf(dwarf).ok()
}

fn locate(context: &Context, address: u64) -> Vec<Location> {
    let mut found = Vec::new();
    if let Ok(mut frames) = context.find_frames(address).skip_all_loads() {
        while let Some(frame) = frames.next().ok().flatten().filter(|_| found.len() < MAX_INLINE_DEPTH) {
            let symbol = frame.function.as_ref().and_then(|function| function.raw_name().ok());
            found.push(location(symbol.as_deref(), frame.location));
        }
    }
    if found.is_empty() {
        // The line table can outlive damage to the function entries.
        let line = context.find_location(address).ok().flatten();
        found.extend(line.map(|line| location(None, Some(line))));
    }
    if let Some(outermost) = found.last_mut() {
        outermost.inlined = false;
    }
    found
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

fn sections(elf: &Elf, except: &[SectionId]) -> Option<gimli::DwarfSections<Reader>> {
    use SectionId::{DebugLoc, DebugLocLists, DebugMacinfo, DebugMacro, DebugTypes};
    elf.with(|parsed| {
        gimli::DwarfSections::load(|id| {
            let unused = matches!(id, DebugLoc | DebugLocLists | DebugMacinfo | DebugMacro | DebugTypes);
            let bytes = (!unused && !except.contains(&id)).then(|| section(parsed, id.name())).flatten();
            Ok::<_, ()>(reader(bytes.unwrap_or_default()))
        })
    })?
    .ok()
}

fn reader(bytes: Vec<u8>) -> Reader {
    Reader::new(bytes.into(), LittleEndian)
}
