//! Damaged files, which the runtime reads inside the watched process.

use heapwarden_allocators::Survey;
use heapwarden_allocators::elf::File;
use heapwarden_fuzz::{fuzz, overwrite};

/// A header, three section headers, and the symbols and names of two of mimalloc's functions.
fn sample() -> Vec<u8> {
    let words = |words: &[u64]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
    let names = b"\0.symtab\0.strtab\0mi_malloc\0mi_free\0";
    let header = words(&[u64::from_le_bytes(*b"\x7fELF\x02\0\0\0"), 0, 0, 0, 0, 64, 0, 3 << 32 | 2 << 48]);
    let section = |name, at, size| words(&[name, 0, 0, at, size, 0, 0, 0]);
    let function = |name: u64, at| words(&[name | 2 << 32 | 1 << 48, at, 32]);
    let sections = [section(0, 0, 0), section(1, 256, 48), section(9, 304, names.len() as u64)].concat();
    [header, sections, function(17, 0x1000), function(27, 0x1020), names.to_vec()].concat()
}

#[test]
fn damage_only_hides_entry_points() {
    let sound = sample();
    assert_eq!(File(&sound).functions().map(Iterator::count), Some(2));
    fuzz(50_000, |random| {
        let bytes = overwrite(random, &sound);
        let (file, mut survey) = (File(&bytes), Survey::new(0, random.bool()));
        assert!(file.build_id().len() + file.debug_link().map_or(0, <[u8]>::len) <= 2 * bytes.len());
        file.functions().into_iter().flatten().for_each(|symbol| survey.see(symbol));
        survey.entries(0x5555_0000_0000).for_each(|entry| assert!(!entry.name().is_empty()));
    });
}
