//! Looks up symbols in loaded objects by ourselves, because `dlsym` allocates and takes locks.

#[cfg(test)]
mod tests;

use core::ffi::{CStr, c_char};
use core::ops::Range;

use heapwarden_sys::{PAGE, memory};
use libc::{Elf64_Ehdr, Elf64_Phdr, Elf64_Sym};

const DT_STRTAB: usize = 5;
const DT_SYMTAB: usize = 6;
const DT_STRSZ: usize = 10;
const DT_HASH: usize = 4;
pub(crate) const DT_RELA: usize = 7;
pub(crate) const DT_RELASZ: usize = 8;
pub(crate) const DT_PLTRELSZ: usize = 2;
pub(crate) const DT_JMPREL: usize = 23;
const DT_INIT_ARRAY: usize = 25;
const DT_INIT_ARRAYSZ: usize = 27;
const DT_GNU_HASH: usize = 0x6fff_fef5;
pub(crate) const DT_RELACOUNT: usize = 0x6fff_fff9;
const DT_VERSYM: usize = 0x6fff_fff0;
const HIDDEN_VERSION: u16 = 0x8000;
const NT_GNU_BUILD_ID: u32 = 3;

/// The public part of the loader's `struct link_map`.
#[repr(C)]
pub struct Object {
    pub bias: usize,
    name: *const c_char,
    dynamic: *const [usize; 2],
    next: Option<&'static Object>,
    previous: Option<&'static Object>,
}

/// glibc's `struct dl_find_object`.
#[repr(C)]
pub struct Found {
    flags: u64,
    pub start: usize,
    pub end: usize,
    object: *const Object,
    eh_frame_hdr: usize,
    reserved: [u64; 7],
}

impl Found {
    pub(crate) fn new(range: Range<usize>, object: *const Object) -> Self {
        Self { flags: 0, start: range.start, end: range.end, object, eh_frame_hdr: 0, reserved: [0; 7] }
    }

    /// Zero if it has no unwind tables.
    pub fn eh_frame_hdr(&self) -> usize {
        let listed = || self.ranges(|segment| segment.p_type == libc::PT_GNU_EH_FRAME).next();
        if self.eh_frame_hdr != 0 { self.eh_frame_hdr } else { listed().map_or(0, |range| range.start) }
    }

    pub fn writable_segments(&self) -> impl Iterator<Item = Range<usize>> {
        self.ranges(|segment| segment.p_type == libc::PT_LOAD && segment.p_flags & libc::PF_W != 0)
    }

    /// As [`Self::writable_segments`], for an iterator that must own what it needs.
    pub fn into_writable_segments(self) -> impl Iterator<Item = Range<usize>> {
        (0..).map_while(move |index| self.writable_segments().nth(index))
    }

    /// The read-only segments. Those with code count only if there is no other, as older linkers put strings there.
    pub fn constant_data(&self) -> impl Iterator<Item = &[u8]> {
        let loaded = self.segments().iter().filter(|segment| segment.p_type == libc::PT_LOAD);
        let flags = libc::PF_R | if loaded.clone().any(|it| it.p_flags == libc::PF_R) { 0 } else { libc::PF_X };
        let ranges = loaded.filter(move |segment| segment.p_flags == flags).map(|segment| self.range_of(segment));
        // SAFETY: the loader has mapped the segment, and nothing writes to it.
        ranges.map(|range| unsafe { core::slice::from_raw_parts(range.start as *const u8, range.len()) })
    }

    pub(crate) fn with_later_segments(self) -> Self {
        let end = self.ranges(|segment| segment.p_type == libc::PT_LOAD).map(|range| range.end).max();
        Self { end: end.unwrap_or(self.end), ..self }
    }

    pub fn has_thread_locals(&self) -> bool {
        self.ranges(|segment| segment.p_type == libc::PT_TLS).next().is_some()
    }

    pub fn is_code(&self, address: usize) -> bool {
        self.protection_at(address).is_some_and(|protection| protection & libc::PROT_EXEC != 0)
    }

    fn ranges(&self, wanted: fn(&Elf64_Phdr) -> bool) -> impl Iterator<Item = Range<usize>> {
        self.segments().iter().filter(move |segment| wanted(segment)).map(|segment| self.range_of(segment))
    }

    /// Runs `change` while the `bytes` of a loaded segment can be written to.
    ///
    /// # Safety
    /// No other thread exists.
    pub(crate) unsafe fn patch(&self, bytes: Range<usize>, change: impl FnOnce()) -> Option<()> {
        let pages = bytes.start / PAGE * PAGE..bytes.end.next_multiple_of(PAGE);
        let mut sealed = self.ranges(|segment| segment.p_type == libc::PT_GNU_RELRO);
        let is_sealed = sealed.any(|range| (range.start..range.end / PAGE * PAGE).contains(&bytes.start));
        let protection = if is_sealed { libc::PROT_READ } else { self.protection_at(bytes.start)? };
        // SAFETY: the pages lose no permission meanwhile, and the mapping is private.
        unsafe {
            memory::protect(pages.clone(), protection | libc::PROT_WRITE).ok()?;
            change();
            memory::protect(pages, protection).ok()
        }
    }

    pub fn object(&self) -> &'static Object {
        // SAFETY: glibc gave the pointer, and callers ask about objects that are in use and so stay loaded.
        unsafe { &*self.object }
    }

    fn segments(&self) -> &[Elf64_Phdr] {
        // SAFETY: an object's first page is readable.
        let header = unsafe { &*(self.start as *const Elf64_Ehdr) };
        let (offset, count) = (header.e_phoff as usize, usize::from(header.e_phnum));
        let (first, bytes) = (self.start.wrapping_add(offset), count * size_of::<Elf64_Phdr>());
        let is_in_first_page = offset.saturating_add(bytes) <= PAGE;
        // BOLT and patchelf move the headers, but keep them as far from the start in memory as in the file.
        let is_moved = || {
            (1..=PAGE).contains(&bytes) && [first, first.wrapping_add(bytes - 1)].into_iter().all(memory::is_readable)
        };
        let is_aligned = offset.is_multiple_of(align_of::<Elf64_Phdr>());
        if !(header.e_ident.starts_with(b"\x7fELF") && is_aligned && (is_in_first_page || is_moved())) {
            return &[];
        }
        // SAFETY: aligned and readable, as just found.
        let segments = unsafe { core::slice::from_raw_parts(first as *const Elf64_Phdr, count) };
        let is_own_dynamic = |segment: &Elf64_Phdr| {
            segment.p_type == libc::PT_DYNAMIC && self.range_of(segment).start == self.object().dynamic.addr()
        };
        if is_in_first_page || segments.iter().any(is_own_dynamic) { segments } else { &[] }
    }

    fn range_of(&self, segment: &Elf64_Phdr) -> Range<usize> {
        let start = self.object().bias.wrapping_add(segment.p_vaddr as usize);
        start..start.saturating_add(segment.p_memsz as usize)
    }

    pub fn build_id(&self) -> &[u8] {
        let notes = self.ranges(|segment| segment.p_type == libc::PT_NOTE);
        let readable = || self.ranges(|segment| segment.p_type == libc::PT_LOAD && segment.p_flags & libc::PF_R != 0);
        let mut loaded = notes.filter(|notes| {
            let holds = |outer: Range<usize>| outer.start <= notes.start && notes.end <= outer.end;
            holds(self.start..self.end) && readable().any(holds)
        });
        // SAFETY: the notes lie in a loaded segment.
        let bytes = |range: Range<usize>| unsafe { core::slice::from_raw_parts(range.start as *const u8, range.len()) };
        loaded.find_map(|range| build_id_in(bytes(range))).unwrap_or_default()
    }

    fn protection_at(&self, address: usize) -> Option<i32> {
        let segment = self
            .segments()
            .iter()
            .find(|segment| segment.p_type == libc::PT_LOAD && self.range_of(segment).contains(&address))?;
        let granted = [(libc::PF_R, libc::PROT_READ), (libc::PF_W, libc::PROT_WRITE), (libc::PF_X, libc::PROT_EXEC)];
        Some(granted.iter().filter(|(flag, _)| segment.p_flags & flag != 0).map(|(_, protection)| protection).sum())
    }
}

fn build_id_in(mut notes: &[u8]) -> Option<&[u8]> {
    loop {
        let (header, _) = notes.split_off(..12)?.as_chunks::<4>();
        let [name_size, size, kind] = [0, 1, 2].map(|field| u32::from_le_bytes(header[field]));
        let name = notes.split_off(..(name_size as usize).next_multiple_of(4))?;
        let contents = notes.split_off(..(size as usize).next_multiple_of(4))?;
        if kind == NT_GNU_BUILD_ID && name == b"GNU\0" {
            return Some(&contents[..size as usize]);
        }
    }
}

impl Object {
    /// Whether this is the object that holds this code.
    pub(crate) fn is_own(&self) -> bool {
        unsafe extern "C" {
            safe static _DYNAMIC: [usize; 2];
        }
        self.dynamic == &raw const _DYNAMIC
    }

    /// The objects that the loader searches before this one.
    pub fn earlier(&self) -> impl Iterator<Item = &'static Self> {
        core::iter::successors(self.previous, |object| object.previous)
    }

    pub fn later(&self) -> impl Iterator<Item = &'static Self> {
        core::iter::successors(self.next, |object| object.next)
    }

    /// Empty for the executable.
    pub fn name(&self) -> &CStr {
        // SAFETY: the loader keeps a string there while the object is loaded.
        unsafe { CStr::from_ptr(self.name) }
    }

    pub(crate) fn dynamic_value(&self, wanted: usize) -> Option<usize> {
        (!self.dynamic.is_null()).then_some(())?;
        // SAFETY: the dynamic section ends with a zero tag.
        let entries = (0..).map(|index| unsafe { *self.dynamic.add(index) });
        entries.take_while(|[tag, _]| *tag != 0).find(|[tag, _]| *tag == wanted).map(|[_, value]| value)
    }

    pub(crate) fn array<T>(&self, address_tag: usize, size_tag: usize) -> &[T] {
        let Some((start, bytes)) = self.table(address_tag).zip(self.dynamic_value(size_tag)) else { return &[] };
        // SAFETY: the loader has read the same array.
        unsafe { core::slice::from_raw_parts(start, bytes / size_of::<T>()) }
    }

    /// # Safety
    /// The constructors take no arguments, and are fit to run now and again when the loader calls them.
    pub unsafe fn run_constructors(&self) {
        self.array::<extern "C" fn()>(DT_INIT_ARRAY, DT_INIT_ARRAYSZ).iter().for_each(|constructor| constructor());
    }

    fn table<T>(&self, wanted: usize) -> Option<*const T> {
        let address = self.dynamic_value(wanted)?;
        // The loader relocates these in place, unless the section is read-only.
        Some(if address < self.bias { address + self.bias } else { address } as *const T)
    }

    /// The names that dynamic symbols point into.
    pub fn symbol_names(&self) -> &[u8] {
        self.array(DT_STRTAB, DT_STRSZ)
    }

    /// The dynamic symbol table. Without `whole`, it may stop after the part that has the imports.
    pub fn symbol_table(&self, whole: bool) -> &[u8] {
        // SAFETY: these are the tables that the loader itself searches, read as the ELF and GNU formats lay them out.
        unsafe {
            let hashed = self.table::<u32>(DT_GNU_HASH).map(|table| {
                let [bucket_count, first_hashed, filter_words] = [0, 1, 2].map(|field| *table.add(field) as usize);
                let buckets = core::slice::from_raw_parts(table.add(4 + 2 * filter_words), bucket_count);
                let last_chain = buckets.iter().take_while(|_| whole).max().filter(|&&first| first != 0);
                let is_last = |index: &usize| *buckets.as_ptr_range().end.add(index - first_hashed) & 1 != 0;
                last_chain.and_then(|&first| (first as usize..).find(is_last)).map_or(first_hashed, |last| last + 1)
            });
            let count = hashed.or_else(|| Some(*self.table::<u32>(DT_HASH)?.add(1) as usize));
            let table = self.table::<u8>(DT_SYMTAB).zip(count);
            table.map_or(&[], |(start, count)| core::slice::from_raw_parts(start, count * size_of::<Elf64_Sym>()))
        }
    }

    /// The entry that defines the default version of a symbol.
    pub(crate) fn definition(&self, name: &CStr) -> Option<*const Elf64_Sym> {
        // SAFETY: these are the tables that the loader itself searches, read as the ELF and GNU formats lay them out.
        unsafe {
            // Most lookups fail before they get here, and so search the dynamic section only once.
            let defining = |index: usize| {
                let symbol = self.table::<Elf64_Sym>(DT_SYMTAB)?.add(index);
                let defines = (*symbol).st_shndx != 0
                    && CStr::from_ptr(self.table::<c_char>(DT_STRTAB)?.add((*symbol).st_name as usize)) == name
                    && self.table::<u16>(DT_VERSYM).is_none_or(|versions| *versions.add(index) & HIDDEN_VERSION == 0);
                defines.then_some(symbol)
            };
            let Some(table) = self.table::<u32>(DT_GNU_HASH) else {
                return (0..*self.table::<u32>(DT_HASH)?.add(1) as usize).find_map(defining);
            };
            let [bucket_count, first_hashed, filter_words] = [0, 1, 2].map(|field| *table.add(field) as usize);
            let buckets = table.add(4 + 2 * filter_words);
            let hash =
                name.to_bytes().iter().fold(5381u32, |hash, &byte| hash.wrapping_mul(33).wrapping_add(byte.into()));
            let filter = *table.add(4).cast::<u64>().add((hash as usize / 64) & filter_words.checked_sub(1)?);
            (filter.wrapping_shr(hash) & filter.wrapping_shr(hash.wrapping_shr(*table.add(3))) & 1 != 0)
                .then_some(())?;
            let first = Some(*buckets.add(hash.checked_rem(bucket_count as u32)? as usize) as usize);
            let first = first.filter(|&first| first != 0);
            let chained = |index: usize| *buckets.add(bucket_count + index - first_hashed);
            let chain = core::iter::successors(first, |&index| (chained(index) & 1 == 0).then_some(index + 1));
            chain.filter(|&index| chained(index) | 1 == hash | 1).find_map(defining)
        }
    }

    pub fn symbol(&self, name: &CStr) -> Option<usize> {
        // SAFETY: the entry is in the object's symbol table.
        self.definition(name).map(|symbol| self.bias.wrapping_add(unsafe { (*symbol).st_value } as usize))
    }

    /// Whether the loader fills the word at `slot` with the address of this symbol.
    pub fn imports(&self, slot: usize, name: &CStr) -> bool {
        const DT_PLTRELSZ: usize = 2;
        const DT_JMPREL: usize = 23;
        let tables = [self.array::<[usize; 3]>(DT_JMPREL, DT_PLTRELSZ), self.array(DT_RELA, DT_RELASZ)];
        let found = tables.into_iter().flatten().find(|[offset, ..]| self.bias.wrapping_add(*offset) == slot);
        let tables = self.table::<Elf64_Sym>(DT_SYMTAB).zip(self.table::<c_char>(DT_STRTAB));
        // SAFETY: the loader has looked up the same symbol's name.
        found.zip(tables).is_some_and(|([_, info, _], (symbols, names))| unsafe {
            CStr::from_ptr(names.add((*symbols.add(info >> 32)).st_name as usize)) == name
        })
    }

    /// The bytes of a variable.
    pub fn extent_of(&self, name: &CStr) -> Option<Range<usize>> {
        let start = self.symbol(name)?;
        // SAFETY: the entry is in the object's symbol table.
        self.definition(name).map(|symbol| start..start + unsafe { (*symbol).st_size } as usize)
    }
}
