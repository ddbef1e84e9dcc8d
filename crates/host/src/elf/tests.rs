use std::ffi::CString;

use heapwarden_fuzz::{fuzz, mutate, overwrite};

use super::*;

const BUILD_ID: &[u8] = b"0123456789abcdefghij";
const NOTES_AT: usize = 0x180;

/// The first bytes of an object of two pages, the second of which is a hole.
fn headers() -> Vec<u8> {
    let segment = |kind: u32, flags: u32, start: usize, length: usize| {
        [(flags as usize) << 32 | kind as usize, start, start, start, length, length, 4].map(usize::to_le_bytes)
    };
    let segments = [
        segment(libc::PT_LOAD, libc::PF_R, 0, PAGE),
        segment(libc::PT_NOTE, libc::PF_R, NOTES_AT, 56),
        segment(libc::PT_GNU_EH_FRAME, libc::PF_R, 0x400, 8),
    ];
    let mut bytes = vec![0; size_of::<Elf64_Ehdr>()];
    bytes[..4].copy_from_slice(b"\x7fELF");
    bytes[core::mem::offset_of!(Elf64_Ehdr, e_phoff)] = size_of::<Elf64_Ehdr>() as u8;
    bytes[core::mem::offset_of!(Elf64_Ehdr, e_phnum)] = segments.len() as u8;
    bytes.extend(segments.as_flattened().as_flattened());
    bytes.resize(NOTES_AT, 0);
    for (kind, contents) in [(1, &b"abi."[..]), (NT_GNU_BUILD_ID, BUILD_ID)] {
        bytes.extend([4, contents.len() as u32, kind].map(u32::to_le_bytes).as_flattened());
        bytes.extend(b"GNU\0".iter().chain(contents));
    }
    bytes
}

/// The loader has no use for most notes, and a tool such as patchelf can leave their headers wrong.
#[test]
fn damaged_headers_cost_at_most_the_build_id() {
    let start = memory::map(2 * PAGE, memory::PRIVATE).unwrap();
    // SAFETY: the mapping is this test's own.
    unsafe { memory::protect(start + PAGE..start + 2 * PAGE, libc::PROT_NONE) }.unwrap();
    let object = Object { bias: start, name: c"".as_ptr(), dynamic: core::ptr::null(), next: None, previous: None };
    let load = |bytes: &[u8]| {
        // SAFETY: the bytes are fewer than a page.
        unsafe { core::ptr::copy_nonoverlapping(bytes.as_ptr(), start as *mut u8, bytes.len()) };
        Found::new(start..start + PAGE, &object)
    };
    let (whole, mut kept) = (headers(), 0);
    assert_eq!((load(&whole).build_id(), load(&whole).eh_frame_hdr()), (BUILD_ID, start + 0x400));
    fuzz(200_000, |random| {
        let once = overwrite(random, &whole);
        let found = load(&overwrite(random, &once));
        let bytes = found.build_id().as_ptr_range();
        assert!(bytes.is_empty() || start <= bytes.start as usize && bytes.end as usize <= start + PAGE);
        std::hint::black_box((found.eh_frame_hdr(), found.writable_segments().count()));
        kept += usize::from(found.build_id() == BUILD_ID);
    });
    assert!(kept > 0);
}

#[test]
fn a_name_is_found_in_libc_exactly_when_the_loader_finds_it() {
    // `memcpy` and `realpath` have two versions, and `cfree` only a hidden one.
    const NAMES: [&str; 10] = ["read", "pread64", "v", "f", "_", "__", "memcpy", "realpath", "cfree", "sigaction"];
    let libc = crate::own_object().later().find(|object| crate::is_libc(object)).unwrap();
    // SAFETY: the library is loaded already.
    let handle = unsafe { libc::dlopen(libc.name().as_ptr(), libc::RTLD_NOW | libc::RTLD_NOLOAD) };
    let mut found = 0;
    fuzz(20_000, |random| {
        let name = NAMES[random.usize(..NAMES.len())].as_bytes();
        let Ok(name) = CString::new(mutate(random, name, &NAMES)) else { return };
        // SAFETY: the handle is open.
        let theirs = unsafe { libc::dlsym(handle, name.as_ptr()) } as usize;
        // The loader calls an indirect function to learn its address.
        // SAFETY: the entry is in libc's symbol table.
        let is_indirect = libc.definition(&name).is_some_and(|symbol| unsafe { (*symbol).st_info } & 0xf == 10);
        assert!(if is_indirect { theirs != 0 } else { libc.symbol(&name).unwrap_or(0) == theirs }, "{name:?}");
        found += usize::from(theirs != 0);
    });
    assert!(found > 100, "{found}");
}
