//! A loaded object of another process, read from its memory: after an upgrade, its file is gone.

use std::ops::Range;

use heapwarden_allocators::{Symbol, elf};
use heapwarden_unwind::{Image, Rule};
use object::elf::{self as format, FileHeader64, ProgramHeader64, Sym64};
use object::read::elf::{FileHeader, ProgramHeader, Sym};
use object::{LittleEndian as LE, pod};

use crate::process::Process;

pub struct Module {
    /// As the memory map has it.
    pub path: String,
    pub range: Range<usize>,
    pub bias: usize,
    pub build_id: Vec<u8>,
    pub names: Vec<u8>,
    symbols: Vec<u8>,
    segments: Vec<ProgramHeader64<LE>>,
    /// Its unwind tables, and their address.
    tables: (Vec<u8>, usize),
}

impl Module {
    /// `start` is the address of its ELF header.
    pub fn read(process: &Process, start: usize, path: String) -> Option<Self> {
        let page = process.read(start, heapwarden_arch::PAGE).ok()?;
        let segments = FileHeader64::<LE>::parse(&*page).ok()?.program_headers(LE, &*page).ok()?.to_vec();
        let first = segments.iter().find(|segment| segment.p_type(LE) == format::PT_LOAD)?;
        let bias = start.wrapping_sub(first.p_vaddr(LE).wrapping_sub(first.p_offset(LE)) as usize);
        let (names, symbols, build_id) = (Vec::new(), Vec::new(), Vec::new());
        let mut module =
            Self { path, range: start..start, bias, build_id, names, symbols, segments, tables: (Vec::new(), 0) };
        module.range.end = module.ranges(format::PT_LOAD, 0).map(|range| range.end).max()?;
        (module.symbols, module.names) = module.read_symbols(process).unwrap_or_default();
        module.tables = module.read_tables(process).unwrap_or_default();
        module.build_id = module.read_build_id(process).unwrap_or_default();
        Some(module)
    }

    /// The segments of a type that have at least these flags.
    pub fn ranges(&self, kind: u32, flags: u32) -> impl Iterator<Item = Range<usize>> {
        let chosen = self.segments.iter().filter(move |one| one.p_type(LE) == kind && one.p_flags(LE) & flags == flags);
        chosen.map(|segment| {
            let start = self.bias.wrapping_add(segment.p_vaddr(LE) as usize);
            start..start.saturating_add(segment.p_memsz(LE) as usize)
        })
    }

    fn read_symbols(&self, process: &Process) -> Option<(Vec<u8>, Vec<u8>)> {
        let dynamic = self.ranges(format::PT_DYNAMIC, 0).next()?;
        let dynamic = process.read(dynamic.start, dynamic.len()).ok()?;
        let value = |tag: u32| {
            let entry = dynamic.as_chunks::<16>().0.iter().find(|entry| entry[..8] == u64::from(tag).to_le_bytes())?;
            Some(usize::from_le_bytes(*entry.last_chunk()?))
        };
        // The loader relocates these in place, unless the section is read-only.
        let table = |tag| value(tag).map(|address| if address < self.bias { address + self.bias } else { address });
        let number = |address: usize| process.array(address).map(|bytes| u32::from_le_bytes(bytes) as usize);
        let count = match table(format::DT_GNU_HASH) {
            None => number(table(format::DT_HASH)?.checked_add(4)?)?,
            Some(hash) => {
                let (bucket_count, first_hashed) = (number(hash)?, number(hash + 4)?);
                let buckets = hash + 16 + 8 * number(hash + 8)?;
                let firsts = process.read(buckets, 4 * bucket_count).ok()?;
                let last_chain = firsts.as_chunks().0.iter().map(|&first| u32::from_le_bytes(first) as usize).max()?;
                let chained = |index: usize| number(buckets + 4 * (bucket_count + index.checked_sub(first_hashed)?));
                let last = (last_chain..).find(|&index| chained(index).is_none_or(|hash| hash & 1 != 0))?;
                first_hashed.max(last + 1)
            }
        };
        let symbols = process.read(table(format::DT_SYMTAB)?, count * size_of::<Sym64<LE>>()).ok()?;
        Some((symbols, process.read(table(format::DT_STRTAB)?, value(format::DT_STRSZ)?).ok()?))
    }

    /// From `.eh_frame_hdr` or `.eh_frame`, whichever is first, to the end of their segment.
    fn read_tables(&self, process: &Process) -> Option<(Vec<u8>, usize)> {
        let header = self.ranges(format::PT_GNU_EH_FRAME, 0).next()?.start;
        let segment = self.ranges(format::PT_LOAD, 0).find(|range| range.contains(&header))?;
        let frames = (header + 4).wrapping_add_signed(i32::from_le_bytes(process.array(header + 4)?) as isize);
        let start = frames.clamp(segment.start, header);
        Some((process.read(start, segment.end - start).ok()?, start))
    }

    fn read_build_id(&self, process: &Process) -> Option<Vec<u8>> {
        /// The end of a note's header: its type, and its name.
        const LEAD: &[u8] = b"\x03\0\0\0GNU\0";
        self.ranges(format::PT_NOTE, 0).find_map(|range| {
            let notes = process.read(range.start, range.len()).ok()?;
            let (before, after) = notes.split_at(memchr::memmem::find(&notes, LEAD)?);
            Some(after[LEAD.len()..].get(..u32::from_le_bytes(*before.last_chunk()?) as usize)?.to_vec())
        })
    }

    /// Where something that it exports lies.
    pub fn extent_of(&self, name: &str) -> Option<Range<usize>> {
        let symbols = pod::slice_from_all_bytes::<Sym64<LE>>(&self.symbols).ok()?;
        let rest = |symbol: &Sym64<LE>| self.names.get(symbol.st_name(LE) as usize..)?.strip_prefix(name.as_bytes());
        let found =
            symbols.iter().find(|one| !one.is_undefined(LE) && rest(one).is_some_and(|rest| rest.starts_with(&[0])))?;
        let start = self.bias.wrapping_add(found.st_value(LE) as usize);
        Some(start..start.saturating_add(found.st_size(LE) as usize))
    }

    pub fn symbol(&self, name: &str) -> Option<usize> {
        self.extent_of(name).map(|extent| extent.start)
    }

    pub fn exported_functions(&self) -> impl Iterator<Item = Symbol<'_>> {
        elf::functions(&self.symbols, &self.names)
    }

    pub fn imports(&self, name: &[u8]) -> bool {
        elf::imports(&self.symbols, &self.names, name)
    }

    pub fn unwind_rule(&self, pc: usize) -> Rule {
        let eh_frame_hdr = self.ranges(format::PT_GNU_EH_FRAME, 0).next().map_or(0, |range| range.start);
        Image { bytes: &self.tables.0, address: self.tables.1, eh_frame_hdr }.rule(pc)
    }
}
