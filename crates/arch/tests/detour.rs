//! Detours, written over real code and run.

use std::sync::atomic::Ordering::Relaxed;

use heapwarden_arch::detour::{Detour, Gate, Handlers, Outcome, Route, STUB_BYTES};
use heapwarden_arch::{Call, general_entry};

const STUB_AT: usize = 1024;
const DIRECT: usize = 1000;
const GENERAL: usize = 2000;

general_entry!(fn general => decide);

extern "C" fn decide(arguments: &mut [usize; 6], record: usize, _: &Call) -> Outcome {
    Outcome { result: record + arguments[0], instead: 0 }
}

extern "C" fn direct(value: usize) -> usize {
    DIRECT + value
}

/// Lays the code out, turns it aside, and returns it.
fn turned(code: &[u8], size: usize, route: Route, gate: &Gate) -> Option<impl Fn(usize) -> usize + use<>> {
    let everything = libc::PROT_READ | libc::PROT_WRITE | libc::PROT_EXEC;
    // SAFETY: a fresh mapping, which gets a function of one integer.
    unsafe {
        let start = libc::mmap(std::ptr::null_mut(), 4096, everything, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, -1, 0);
        let page = std::slice::from_raw_parts_mut(start.cast::<u8>(), 4096);
        page[..code.len()].copy_from_slice(code);
        let (direct, general) = (Some(direct as *const () as usize), general as *const () as usize);
        let handlers = Handlers { gate: std::ptr::from_ref(gate) as usize, direct, general, record: GENERAL };
        let detour = Detour::new(start as usize, code, size, start as usize + STUB_AT, route, &handlers)?;
        page[STUB_AT..][..STUB_BYTES].copy_from_slice(&detour.code);
        page[..5].copy_from_slice(&detour.jump());
        let function = std::mem::transmute::<*mut libc::c_void, extern "C" fn(usize) -> usize>(start);
        Some(move |value| function(value))
    }
}

/// test edi, edi; jz 7; lea eax, [rdi + 1]; ret; 7: mov eax, 7; ret
const BRANCHES: [u8; 14] = [0x85, 0xff, 0x74, 4, 0x8d, 0x47, 1, 0xc3, 0xb8, 7, 0, 0, 0, 0xc3];

#[test]
fn moved_instructions_do_what_they_did() {
    let loads = [0x8b, 0x05, 1, 0, 0, 0, 0xc3, 42, 0, 0, 0];
    let calls = [0xe8, 3, 0, 0, 0, 0xff, 0xc0, 0xc3, 0x8d, 0x04, 0x3f, 0xc3];
    let short = [0x89, 0xf8, 0xc3, 0x90, 0xcc];
    for (code, size, results) in
        [(&BRANCHES[..], 14, [7, 4]), (&loads, 7, [42, 42]), (&calls, 8, [1, 7]), (&short, 3, [0, 3])]
    {
        let gate = Gate::closed();
        let function = turned(code, size, Route::WhileOpen, &gate).unwrap();
        assert_eq!([function(0), function(3)], results);
        gate.open.store(true, Relaxed);
        assert_eq!(function(3), DIRECT + 3);
    }
}

#[test]
fn a_block_goes_by_its_address() {
    let gate = Gate { heap_start: 100.into(), heap_length: 10.into(), ..Gate::closed() };
    let function = turned(&BRANCHES, 14, Route::ByBlock { argument: 0, passes: true }, &gate).unwrap();
    assert_eq!([0, 99, 100, 109, 110].map(&function), [7, GENERAL + 99, DIRECT + 100, DIRECT + 109, GENERAL + 110]);
    [&gate.open, &gate.others_are_old].iter().for_each(|flag| flag.store(true, Relaxed));
    assert_eq!([0, 99, 100].map(&function), [DIRECT, 100, DIRECT + 100]);
}

#[test]
fn a_function_without_room_for_a_jump_is_refused() {
    let loops_at_once = [0x89, 0xf8, 0xff, 0xc8, 0x75, 0xfc, 0xc3];
    let has_a_neighbour = [0x89, 0xf8, 0xc3, 0x31, 0xc0, 0xc3];
    let calls_a_register = [0xff, 0xd7, 0x31, 0xc0, 0xff, 0xc0, 0xc3];
    for (code, size) in [(&loops_at_once[..], 7), (&has_a_neighbour, 3), (&calls_a_register, 7)] {
        assert!(turned(code, size, Route::Always, &Gate::closed()).is_none());
    }
}

#[test]
fn any_code_is_turned_aside_or_refused() {
    let (function, mut turned) = (0x40_0000, 0);
    let handlers = Handlers { gate: function + 4096, direct: Some(DIRECT), general: GENERAL, record: GENERAL };
    heapwarden_fuzz::fuzz(50_000, |random| {
        let mut code = heapwarden_fuzz::mutate(random, &BRANCHES, &["\x0f", "\x66", "\x48", "\x74", "\x05"]);
        let size = code.len();
        code.resize(size.next_multiple_of(16), 0xcc);
        turned +=
            u32::from(Detour::new(function, &code, size, function + STUB_AT, Route::WhileOpen, &handlers).is_some());
    });
    assert!(turned > 1000, "only {turned} were turned aside");
}
