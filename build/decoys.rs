//! Finishes what `crates/runtime/src/glibc/musl.rs` begins, in ways that no linker offers.
//!
//! Each decoy is marked hidden, which glibc's loader respects since 2.25. For older ones it also gets a version that no
//! reference to it asks for. musl's loader looks at neither.

const DECOYS: [&[u8]; 2] = [b"__libc_start_main\0", b"stdin\0"];
/// An import whose version is not that of either decoy in any glibc.
const VERSION_DONOR: &[u8] = b"__cxa_at_quick_exit\0";
const SHT_DYNSYM: usize = 11;
const SHT_GNU_VERSYM: usize = 0x6fff_ffff;
const SECTION_BYTES: usize = 64;
const SYMBOL_BYTES: usize = 24;
const VISIBILITY: usize = 5;
const STV_HIDDEN: u8 = 2;

pub fn hide_from_glibc(library: &mut [u8]) {
    let field =
        |at: usize, size: usize| library[at..at + size].iter().rfold(0, |sum, &byte| sum << 8 | usize::from(byte));
    let header = |index: usize| field(0x28, 8) + index * SECTION_BYTES;
    let contents = |header: usize| field(header + 0x18, 8);
    let [table, versions] = [SHT_DYNSYM, SHT_GNU_VERSYM].map(|kind| {
        (0..field(0x3c, 2)).map(header).find(|header| field(header + 4, 4) == kind).expect("the library has symbols")
    });
    let (symbols, versions, names) = (contents(table), contents(versions), contents(header(field(table + 0x28, 4))));
    let index_of = |name: &[u8]| {
        let has_name = |index: &usize| library[names + field(symbols + index * SYMBOL_BYTES, 4)..].starts_with(name);
        (0..field(table + 0x20, 8) / SYMBOL_BYTES).find(has_name).expect("the runtime has the symbol")
    };
    let (decoys, version) = (DECOYS.map(index_of), versions + 2 * index_of(VERSION_DONOR));
    for decoy in decoys {
        library[symbols + decoy * SYMBOL_BYTES + VISIBILITY] = STV_HIDDEN;
        library.copy_within(version..version + 2, versions + 2 * decoy);
    }
}
