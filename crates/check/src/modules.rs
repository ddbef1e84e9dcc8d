//! What the dynamic loader has mapped by the time that we start.

use core::ffi::{CStr, c_char};
use core::ops::Range;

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
}

const STRING_TABLE: u64 = 5;
const SYMBOL_TABLE: u64 = 6;
const GNU_HASH: u64 = 0x6fff_fef5;
const INDIRECT_FUNCTION: u8 = 10;

/// This library.
pub fn own() -> Range<u64> {
    &raw const __ehdr_start as u64..&raw const _end as u64
}

/// An address in the program's data, and the loader's code.
pub fn program_and_loader() -> (u64, Range<u64>) {
    let (program, base) = (_r_debug.first.map_or(0, |map| map.dynamic as u64), _r_debug.loader_base);
    // SAFETY: the loader's first page is mapped, and holds its headers.
    let segments = unsafe {
        let header = &*(base as *const libc::Elf64_Ehdr);
        core::slice::from_raw_parts((base + header.e_phoff) as *const libc::Elf64_Phdr, header.e_phnum.into())
    };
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
        let entries = (0..).map(|index| *libc.dynamic.add(index)).take_while(|entry| entry[0] != 0);
        let table = |tag| entries.clone().find(|entry| entry[0] == tag).map(|entry| entry[1]);
        let (names, symbols) = (table(STRING_TABLE)?, table(SYMBOL_TABLE)? as *const Symbol);
        for symbol in core::slice::from_raw_parts(symbols, count_symbols(table(GNU_HASH)? as *const u32)) {
            if symbol.info & 15 == INDIRECT_FUNCTION {
                let name = CStr::from_ptr((names + u64::from(symbol.name)) as *const c_char);
                visit(name.to_bytes(), core::mem::transmute::<u64, extern "C" fn() -> u64>(libc.bias + symbol.value));
            }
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
