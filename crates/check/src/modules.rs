//! What the dynamic loader has mapped by the time that we start.

use core::ffi::{CStr, c_char};
use core::ops::Range;

use heapwarden_translator::guest::PAGE;

#[repr(C)]
struct LinkMap {
    bias: u64,
    name: *const c_char,
    dynamic: *const [u64; 2],
    next: Option<&'static LinkMap>,
}

#[repr(C)]
struct Debug {
    version: u64,
    first: Option<&'static LinkMap>,
    breakpoint: u64,
    state: u64,
    loader_base: u64,
}

#[repr(C)]
struct Symbol {
    name: u32,
    info: u8,
    other: u8,
    section: u16,
    value: u64,
    size: u64,
}

unsafe extern "C" {
    safe static _r_debug: Debug;
    safe static __ehdr_start: u8;
    safe static _end: u8;
    safe static _DYNAMIC: [u64; 2];
}

const STRING_TABLE: u64 = 5;
const SYMBOL_TABLE: u64 = 6;
const GNU_HASH: u64 = 0x6fff_fef5;
const INDIRECT_FUNCTION: u8 = 10;

/// This library.
pub fn own() -> Range<u64> {
    &raw const __ehdr_start as u64..&raw const _end as u64
}

/// # Safety
/// A module starts there, and stays loaded.
unsafe fn segments(start: u64) -> &'static [libc::Elf64_Phdr] {
    // SAFETY: a module's first page is mapped, and its headers are used only if they lie in it.
    unsafe {
        let header = &*(start as *const libc::Elf64_Ehdr);
        let end = header.e_phoff.saturating_add(u64::from(header.e_phnum) * size_of::<libc::Elf64_Phdr>() as u64);
        let is_sound = header.e_ident.starts_with(b"\x7fELF") && end <= PAGE && header.e_phoff.is_multiple_of(8);
        if is_sound { core::slice::from_raw_parts((start + header.e_phoff) as _, header.e_phnum.into()) } else { &[] }
    }
}

/// An address in the program's data, and the loader's code.
pub fn program_and_loader() -> (u64, Range<u64>) {
    let (program, base) = (_r_debug.first.map_or(0, |map| map.dynamic as u64), _r_debug.loader_base);
    // SAFETY: the loader is a module.
    let segments = unsafe { segments(base) };
    // Other code may be mapped in a hole between its segments.
    let code = segments.iter().find(|segment| segment.p_type == libc::PT_LOAD && segment.p_flags & libc::PF_X != 0);
    (program, code.map_or(base..base, |code| base + code.p_vaddr..base + code.p_vaddr + code.p_memsz))
}

/// Visits the name and the resolver of each `ifunc` of the C library. `dlsym` would find the program's own
/// definitions first.
pub fn for_each_indirect_function(mut visit: impl FnMut(&[u8], extern "C" fn() -> u64)) -> Option<()> {
    let mut maps = core::iter::successors(_r_debug.first, |map| map.next);
    // SAFETY: the loader's own tables, which it has relocated, read while the process has one thread.
    unsafe {
        let libc = maps.find(|map| CStr::from_ptr(map.name).to_bytes().ends_with(b"/libc.so.6"))?;
        for_each_symbol(libc.dynamic, |name, symbol| {
            if symbol.info & 15 == INDIRECT_FUNCTION {
                visit(
                    CStr::from_ptr(name).to_bytes(),
                    core::mem::transmute::<u64, extern "C" fn() -> u64>(libc.bias + symbol.value),
                );
            }
        })
    }
}

/// Visits the name and the address of each function that this library exports.
pub fn for_each_own_export(mut visit: impl FnMut(&[u8], u64)) -> Option<()> {
    // SAFETY: our own tables, which the loader has relocated.
    unsafe {
        for_each_symbol(&raw const _DYNAMIC, |name, symbol| {
            if symbol.section != 0 {
                visit(CStr::from_ptr(name).to_bytes(), own().start + symbol.value);
            }
        })
    }
}

/// # Safety
/// `dynamic` is the relocated dynamic section of a loaded module.
unsafe fn for_each_symbol(dynamic: *const [u64; 2], mut visit: impl FnMut(*const c_char, &Symbol)) -> Option<()> {
    // SAFETY: passed on to the caller.
    unsafe {
        let entries = (0..).map(|index| *dynamic.add(index)).take_while(|entry| entry[0] != 0);
        let table = |tag| entries.clone().find(|entry| entry[0] == tag).map(|entry| entry[1]);
        let (names, symbols) = (table(STRING_TABLE)?, table(SYMBOL_TABLE)? as *const Symbol);
        for symbol in core::slice::from_raw_parts(symbols, count_symbols(table(GNU_HASH)? as *const u32)) {
            visit((names + u64::from(symbol.name)) as *const c_char, symbol);
        }
    }
    Some(())
}

/// The last symbol ends the chain of the last bucket in use.
unsafe fn count_symbols(hash: *const u32) -> usize {
    // SAFETY: the caller passes a GNU hash table.
    unsafe {
        let [buckets, first, bloom_words] = hash.cast::<[u32; 3]>().read().map(|field| field as usize);
        let buckets = core::slice::from_raw_parts(hash.add(4 + 2 * bloom_words), buckets);
        let last_start = buckets.iter().max().map_or(first, |&start| start as usize).max(first);
        (last_start..).find(|index| *buckets.as_ptr_range().end.add(index - first) & 1 != 0).map_or(0, |last| last + 1)
    }
}
