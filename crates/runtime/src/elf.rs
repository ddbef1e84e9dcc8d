//! Looks up symbols in loaded objects by ourselves, because `dlsym` allocates and takes locks.

use core::ffi::{CStr, c_char};
use core::ops::Range;

use heapwarden_sys::{PAGE, memory};
use libc::{Elf64_Ehdr, Elf64_Phdr, Elf64_Sym};

const DT_STRTAB: usize = 5;
const DT_SYMTAB: usize = 6;
const DT_HASH: usize = 4;
const DT_GNU_HASH: usize = 0x6fff_fef5;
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
    pub eh_frame_hdr: usize,
    reserved: [u64; 7],
}

unsafe extern "C" {
    fn _dl_find_object(address: usize, result: *mut Found) -> i32;
}

/// The loaded object at an address. It takes no lock and is safe in a signal handler.
pub fn find(address: usize) -> Option<Found> {
    let mut found = Found { flags: 0, start: 0, end: 0, object: core::ptr::null(), eh_frame_hdr: 0, reserved: [0; 7] };
    // SAFETY: the structure has glibc's layout.
    (unsafe { _dl_find_object(address, &raw mut found) } == 0).then_some(found)
}

impl Found {
    pub fn object(&self) -> &'static Object {
        // SAFETY: glibc gave the pointer, and callers ask about objects that are in use and so stay loaded.
        unsafe { &*self.object }
    }

    fn segments(&self) -> &[Elf64_Phdr] {
        // SAFETY: an object's first page is readable, and the headers are used only if they lie within it.
        unsafe {
            let header = &*(self.start as *const Elf64_Ehdr);
            let (offset, count) = (header.e_phoff as usize, usize::from(header.e_phnum));
            let sound = header.e_ident.starts_with(b"\x7fELF") && offset + count * size_of::<Elf64_Phdr>() <= PAGE;
            if sound { core::slice::from_raw_parts((self.start + offset) as *const _, count) } else { &[] }
        }
    }

    fn range_of(&self, segment: &Elf64_Phdr) -> Range<usize> {
        let start = self.object().bias.wrapping_add(segment.p_vaddr as usize);
        start..start + segment.p_memsz as usize
    }

    pub fn build_id(&self) -> &[u8] {
        let notes = self
            .segments()
            .iter()
            .filter(|segment| segment.p_type == libc::PT_NOTE)
            .map(|segment| self.range_of(segment));
        let mut loaded = notes.filter(|range| self.protection_at(range.start).is_some());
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
    pub fn own() -> &'static Self {
        find(Self::own as *const () as usize).expect("the loader knows this library").object()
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

    fn table<T>(&self, wanted: usize) -> Option<*const T> {
        // SAFETY: the dynamic section ends with a zero tag.
        let entries = (0..).map(|index| unsafe { *self.dynamic.add(index) });
        let [_, address] = entries.take_while(|[tag, _]| *tag != 0).find(|[tag, _]| *tag == wanted)?;
        // The loader relocates these in place, unless the section is read-only.
        Some(if address < self.bias { address + self.bias } else { address } as *const T)
    }

    /// The entry that defines the default version of a symbol.
    fn definition(&self, name: &CStr) -> Option<*const Elf64_Sym> {
        (!self.dynamic.is_null()).then_some(())?;
        let (symbols, names) = (self.table::<Elf64_Sym>(DT_SYMTAB)?, self.table::<c_char>(DT_STRTAB)?);
        // SAFETY: these are the tables that the loader itself searches, read as the ELF and GNU formats lay them out.
        unsafe {
            let defines = |&index: &usize| {
                let symbol = &*symbols.add(index);
                symbol.st_shndx != 0
                    && CStr::from_ptr(names.add(symbol.st_name as usize)) == name
                    && self.table::<u16>(DT_VERSYM).is_none_or(|versions| *versions.add(index) & HIDDEN_VERSION == 0)
            };
            let Some(table) = self.table::<u32>(DT_GNU_HASH) else {
                return (0..*self.table::<u32>(DT_HASH)?.add(1) as usize).find(defines).map(|index| symbols.add(index));
            };
            let [bucket_count, first_hashed, filter_words] = [0, 1, 2].map(|field| *table.add(field) as usize);
            let buckets = table.add(4 + 2 * filter_words);
            let hash =
                name.to_bytes().iter().fold(5381u32, |hash, &byte| hash.wrapping_mul(33).wrapping_add(byte.into()));
            let first =
                Some(*buckets.add((hash as usize).checked_rem(bucket_count)?) as usize).filter(|&first| first != 0);
            let chained = |index: usize| *buckets.add(bucket_count + index - first_hashed);
            let chain = core::iter::successors(first, |&index| (chained(index) & 1 == 0).then_some(index + 1));
            chain.filter(|&index| chained(index) | 1 == hash | 1).find(defines).map(|index| symbols.add(index))
        }
    }

    pub fn symbol(&self, name: &CStr) -> Option<usize> {
        // SAFETY: the entry is in the object's symbol table.
        self.definition(name).map(|symbol| self.bias.wrapping_add(unsafe { (*symbol).st_value } as usize))
    }

    /// Makes later lookups of these names in this object find the definitions in `to`. That is how a library loaded
    /// with `RTLD_DEEPBIND`, which searches its own dependencies first, ends up with the same heap as the rest.
    pub fn redirect<'a>(&self, names: impl Iterator<Item = &'a CStr> + Clone, to: &Self) -> Option<()> {
        let entries = names.filter_map(|name| Some((self.definition(name)?.cast_mut(), to.symbol(name)?)));
        let (first, last) = entries
            .clone()
            .fold((usize::MAX, 0), |(first, last), (entry, _)| (first.min(entry as usize), last.max(entry as usize)));
        let protection = find(last)?.protection_at(last)?;
        let pages = first / PAGE * PAGE..(last + size_of::<Elf64_Sym>()).next_multiple_of(PAGE);
        // SAFETY: the pages lose no permission meanwhile, the mapping is private, and no other thread exists yet.
        unsafe {
            memory::protect(pages.clone(), protection | libc::PROT_WRITE).ok()?;
            entries.for_each(|(entry, address)| (*entry).st_value = address.wrapping_sub(self.bias) as u64);
            memory::protect(pages, protection).ok()
        }
    }
}
