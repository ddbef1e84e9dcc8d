//! Which language's runtime a module holds. Distributions strip their programs, so it is known by a string.

use core::ffi::CStr;
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use heapwarden_runtime::checker::{self, Found};

pub const RUST: u64 = 1;
/// Its collector takes any word of the stack for a possible pointer.
pub const SCANS_STACK: u64 = 2;
/// And any word of the globals and of its own heap, where uninitialised bytes may have been copied.
pub const SCANS_ALL: u64 = 4;
/// It has versions of some functions for Valgrind to run in their place.
const HAS_REPLACEMENTS: u64 = 8;
const TRAITS: u64 = 0xfff;

/// How `I_REPLACE_SONAME_FNNAME_ZU` starts a name. The library's name, `_` and the function's follow.
const REPLACEMENT: &str = "_vgr00000ZU_";

const MARKERS: [(&str, u64); 12] = [
    (REPLACEMENT, HAS_REPLACEMENTS),
    ("/rustc/", RUST),
    ("library/core/src/", RUST),
    ("GC_INITIAL_HEAP_SIZE", SCANS_ALL), // Boehm's: Guile, Crystal, Nix, Inkscape
    ("RUBY_GC_HEAP_FREE_SLOTS", SCANS_STACK),
    ("gc-cons-threshold", SCANS_STACK), // Emacs
    ("MONO_GC_PARAMS", SCANS_STACK),
    ("SBCL_HOME", SCANS_STACK),
    ("goroutine stack exceeds", SCANS_STACK), // Go, as it moves a stack
    ("JSC_dumpOptions", SCANS_STACK),
    ("DRT_gcopt", SCANS_STACK),            // D
    ("[GC] cannot register", SCANS_STACK), // Nim
];

pub struct Runtimes {
    /// The modules that have been searched: each word is a start, with the module's traits in its low bits.
    searched: [AtomicU64; 64],
    /// The last instruction that was found in a replaced function.
    last_replaced: AtomicU64,
}

impl Runtimes {
    pub const fn new() -> Self {
        Self { searched: [const { AtomicU64::new(0) }; 64], last_replaced: AtomicU64::new(0) }
    }

    /// Of the module that holds `pc`.
    pub fn traits(&self, pc: u64) -> u64 {
        let Some(module) = checker::module_at(pc as usize) else { return 0 };
        let start = module.start as u64;
        if let Some(known) = self.searched.iter().map(|word| word.load(Relaxed)).find(|word| word & !TRAITS == start) {
            return known & TRAITS;
        }
        let traits = module.constant_data().fold(0, |traits, data| traits | markers_in(data));
        let free = self.searched.iter().find(|word| word.load(Relaxed) == 0);
        free.unwrap_or(&self.searched[(start >> 12) as usize % self.searched.len()]).store(start | traits, Relaxed);
        traits
    }

    /// Whether `pc` is in a function that its authors have told Valgrind not to run.
    pub fn is_replaced(&self, pc: u64) -> bool {
        let module = (self.traits(pc) & HAS_REPLACEMENTS != 0).then(|| checker::module_at(pc as usize)).flatten();
        let Some(module) = module else { return false };
        let (last, is_here) = (&self.last_replaced, |function: Range<usize>| function.contains(&(pc as usize)));
        let is_replaced = last.load(Relaxed) == pc || replaced_functions(&module).any(is_here);
        if is_replaced {
            last.store(pc, Relaxed);
        }
        is_replaced
    }
}

fn replaced_functions(module: &Found) -> impl Iterator<Item = Range<usize>> {
    let (object, names) = (module.object(), module.object().symbol_names());
    let rests = names.split_inclusive(|&byte| byte == 0).filter_map(|name| name.strip_prefix(REPLACEMENT.as_bytes()));
    rests.filter_map(|rest| {
        let function = rest.splitn(2, |&byte| byte == b'_').nth(1)?;
        object.extent_of(CStr::from_bytes_with_nul(function).ok()?)
    })
}

fn markers_in(data: &[u8]) -> u64 {
    let pair = |bytes: &[u8]| usize::from(bytes[0]) << 4 ^ usize::from(bytes[1]);
    let mut starts_one = [false; 4096];
    MARKERS.iter().for_each(|marker| starts_one[pair(marker.0.as_bytes())] = true);
    let candidates = data.windows(2).enumerate().filter(|(_, bytes)| starts_one[pair(bytes)]);
    candidates.fold(0, |traits, (offset, _)| {
        MARKERS
            .iter()
            .filter(|marker| data[offset..].starts_with(marker.0.as_bytes()))
            .fold(traits, |all, it| all | it.1)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn markers_are_found_anywhere_and_only_whole() {
        assert_eq!(markers_in(b"x/rustc/1\0SBCL_HOME"), RUST | SCANS_STACK);
        assert_eq!([&b""[..], b"/", b"/rustc\0GC_INITIAL"].map(markers_in), [0; 3]);
    }
}
