//! Reads the symbols of a loaded object from its file, or from its debug file, to see what allocator it carries.

use core::ffi::CStr;

use heapwarden_allocators::elf::{self, File};
use heapwarden_allocators::{Survey, has_inlined_free, may_carry_allocator};
use heapwarden_arch::code::direct_branches;
use heapwarden_host::{self as host, Found, startup};
use heapwarden_protocol::DEBUG_VARIABLE;
use heapwarden_sys::code::Mapped;
use heapwarden_sys::file;
use heapwarden_sys::text::Text;

const LONGEST_PATH: usize = 1024;
/// The headers and the build id lie within this much of a file's start.
const IDENTIFYING_BYTES: usize = 1024;

#[expect(clippy::large_enum_variant, reason = "there is no heap to put it in")]
pub enum Sighting {
    Nothing,
    /// There is one, and nothing says where all of it is.
    Hidden,
    Allocator(Survey),
}

/// Most objects are passed over for what they import, with no system call.
pub fn look_at(found: &Found) -> Sighting {
    let object = found.object();
    let defines = |name: &CStr| object.symbol(name).is_some();
    let imports = |name: &[u8]| elf::imports(object.symbol_table(false), object.symbol_names(), name);
    let is_candidate = match defines(c"malloc") {
        true => !host::is_libc(object) && !(found.start..found.end).contains(&host::loader_address()),
        // Python carries a mimalloc that only its own hooks lead to.
        false => may_carry_allocator(found.has_thread_locals(), imports) && !defines(c"Py_IsInitialized"),
    };
    if is_candidate { look_in_file(found) } else { Sighting::Nothing }
}

/// Out of line, so that other processes do not touch the stack that it needs.
#[inline(never)]
fn look_in_file(found: &Found) -> Sighting {
    let object = found.object();
    let mut link = [0; LONGEST_PATH];
    let (path, is_library) = match object.name().to_bytes() {
        b"" => (file::read_link(c"/proc/self/exe", &mut link).unwrap_or_default(), false),
        name => (name, true),
    };
    // SAFETY: an object's first page is readable.
    let loaded = unsafe { core::slice::from_raw_parts(found.start as *const u8, IDENTIFYING_BYTES) };
    let started_as = startup::arguments().next().unwrap_or_default().to_bytes();
    // Under `ld.so PROGRAM`, the executable is the loader.
    let names = if is_library { [path; 2] } else { [b"/proc/self/exe", started_as] };
    let own = names.into_iter().filter_map(|name| open(&[name])).find(|file| file.bytes().starts_with(loaded));
    let own = File(own.as_ref().map_or(&[], Mapped::bytes));

    let mut survey = Survey::new(found.start.wrapping_sub(object.bias) as u64, is_library);
    let debug = own.functions().is_none().then(|| debug_file(path, own, found.build_id())).flatten();
    let described = debug.as_ref().map_or(own, |debug| File(debug.bytes()));
    let has_symbols = described.functions().is_some();
    let functions = || described.functions_or(object.symbol_table(true), object.symbol_names());
    functions().for_each(|symbol| survey.see(symbol));
    if survey.entries(0).next().is_some() {
        let (code, address) = own.code().unwrap_or_default();
        if has_inlined_free(functions, direct_branches(code, address)) {
            Sighting::Hidden
        } else {
            Sighting::Allocator(survey)
        }
    } else if !has_symbols && !is_library && own.section(".rodata").is_some_and(has_signature) {
        Sighting::Hidden
    } else {
        Sighting::Nothing
    }
}

fn has_signature(constants: &[u8]) -> bool {
    elf::SIGNATURES.iter().any(|text| {
        // SAFETY: both are slices, of the lengths given.
        !unsafe { libc::memmem(constants.as_ptr().cast(), constants.len(), text.as_ptr().cast(), text.len()) }.is_null()
    })
}

fn open(parts: &[&[u8]]) -> Option<Mapped> {
    let mut path = Text::<LONGEST_PATH>::new();
    parts.iter().for_each(|part| path.push(part));
    Mapped::open(path.as_c_str()).ok()
}

/// Where gdb looks. A wrong file would have us write over the wrong code, so only a build id vouches for one.
fn debug_file(path: &[u8], own: File, build_id: &[u8]) -> Option<Mapped> {
    let mut digits = Text::<160>::new();
    build_id.iter().for_each(|byte| digits.push(Text::<4>::format(format_args!("{byte:02x}")).as_bytes()));
    let (first, rest) = digits.as_bytes().split_at_checked(2)?;
    let matching = |parts: &[&[u8]]| open(parts).filter(|file| File(file.bytes()).build_id() == build_id);
    let given = startup::variable(DEBUG_VARIABLE).into_iter().flat_map(|list| list.split(|&byte| byte == b':'));
    let mut directories = given.chain([&b"/usr/lib/debug"[..]]);
    let by_id = directories.clone().find_map(|root| matching(&[root, b"/.build-id/", first, b"/", rest, b".debug"]));
    by_id.or_else(|| {
        let (name, folder) = (own.debug_link()?, &path[..=path.iter().rposition(|&byte| byte == b'/')?]);
        let beside = matching(&[folder, name]).or_else(|| matching(&[folder, b".debug/", name]));
        beside.or_else(|| {
            directories.find_map(|root| matching(&[root, folder, name]).or_else(|| matching(&[root, b"/", name])))
        })
    })
}
