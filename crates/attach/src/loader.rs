//! What another process's dynamic loader has loaded, and the functions of its C library that we have it call.

use heapwarden_arch::{PAGE, remote};
use heapwarden_symbols::{Obstacle, inspect};
use object::elf::{PF_X, PT_LOAD};

use crate::module::Module;
use crate::process::{Process, mappings};
use crate::refusal::{Refusal, Result};

const MOST_OBJECTS: usize = 1 << 16;
/// Offsets in `struct r_debug` and `struct link_map`.
const FIRST_OBJECT: usize = 8;
const STATE: usize = 24;
const DYNAMIC_SECTION: usize = 16;
const NEXT_OBJECT: usize = 24;

/// The executable first, and the rest in the loader's order.
pub fn modules(process: &Process) -> Result<Vec<Module>> {
    match inspect(&process.path("exe")) {
        Some(Obstacle::Static) => return Err(Refusal::Static),
        Some(Obstacle::ThirtyTwoBit | Obstacle::ForeignMachine) => return Err(Refusal::NotX86_64),
        _ => {}
    }
    let mappings = mappings(process.pid);
    let module_around = |address: usize| {
        let inside = mappings.iter().position(|mapping| mapping.range.contains(&address))?;
        let first = mappings[..=inside].iter().rfind(|one| one.offset == 0 && one.name == mappings[inside].name)?;
        // A small object has several mappings of its first page.
        let earlier = mappings[..=inside].iter().rev().take_while(|one| one.name == first.name || one.name.is_empty());
        let mut starts = earlier.filter(|one| one.offset == 0 && !one.name.is_empty()).map(|one| one.range.start);
        let holds = |module: &Module| module.ranges(object::elf::PT_DYNAMIC, 0).any(|range| range.start == address);
        starts.find_map(|start| Module::read(process, start, first.name.clone()).filter(holds))
    };
    // Under `ld.so PROGRAM`, the loader is the executable.
    let base = process.auxiliary(libc::AT_BASE).filter(|&base| base != 0);
    let base = base.or_else(|| Some(process.auxiliary(libc::AT_PHDR)? / PAGE * PAGE)).ok_or(Refusal::StillLoading)?;
    let loader = Module::read(process, base, String::new()).filter(is_loader);
    let list = loader.and_then(|loader| loader.symbol("_r_debug")).ok_or(Refusal::UnsupportedLibc)?;
    let linked = |address| process.word(address).filter(|&record| record != 0);
    let records =
        std::iter::successors(linked(list + FIRST_OBJECT), |&record| linked(record.wrapping_add(NEXT_OBJECT)));
    let read = |record: usize| module_around(process.word(record.wrapping_add(DYNAMIC_SECTION))?);
    let modules: Vec<Module> = records.take(MOST_OBJECTS).filter_map(read).collect();
    let is_settled = process.array(list + STATE) == Some([0; 4]) && modules.iter().any(is_libc);
    is_settled.then_some(modules).ok_or(Refusal::StillLoading)
}

pub fn is_loader(module: &Module) -> bool {
    module.symbol("_rtld_global").is_some()
}

pub fn is_libc(module: &Module) -> bool {
    module.symbol("gnu_get_libc_version").is_some()
}

/// Addresses in the process.
pub struct Libc {
    pub signal_return: usize,
    pub store_result: Option<usize>,
    pub syscall: usize,
    pub dlopen: usize,
    /// Where `dlopen` keeps its error for later.
    pub dlerror: Option<usize>,
    pub flags: usize,
    /// It copies memory, and unlike `memcpy` has one implementation.
    pub swab: usize,
    /// From a thread's pointer.
    pub errno: usize,
}

impl Libc {
    pub fn find(process: &Process, modules: &[Module]) -> Result<Self> {
        const FOR_PUBLIC_USE: usize = 0x8000_0000;
        let found = || {
            let libc = modules.iter().find(|module| is_libc(module))?;
            memchr::memmem::find(&libc.names, b"GLIBC_2.28\0")?;
            let code = libc.ranges(PT_LOAD, PF_X).next()?;
            let bytes = process.read(code.start, code.len()).ok()?;
            let find = |wanted: &[u8]| memchr::memmem::find(&bytes, wanted).map(|at| code.start + at);
            let errno = libc.symbol("__errno_location")?;
            // Before 2.34, `dlopen` is in a library that the process may lack.
            let public = libc.symbol("dlopen");
            Some(Self {
                signal_return: find(&remote::SIGNAL_RETURN)?,
                store_result: find(&remote::STORE_RESULT),
                syscall: libc.symbol("syscall")?,
                dlopen: public.or_else(|| libc.symbol("__libc_dlopen_mode"))?,
                dlerror: libc.symbol("dlerror"),
                flags: libc::RTLD_NOW as usize | if public.is_some() { 0 } else { FOR_PUBLIC_USE },
                swab: libc.symbol("swab")?,
                errno: process.word(remote::errno_offset_word(&process.array::<24>(errno)?, errno)?)?,
            })
        };
        found().ok_or(Refusal::UnsupportedLibc)
    }
}
