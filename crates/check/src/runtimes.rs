//! Which language's runtime a module holds. Distributions strip their programs, so it is known by a string.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use heapwarden_runtime::checker;

use crate::modules;

pub const RUST: u64 = 1;
/// Its collector takes any word of the stack for a possible pointer.
pub const SCANS_STACK: u64 = 2;
/// And any word of the globals and of its own heap, where uninitialised bytes may have been copied.
pub const SCANS_ALL: u64 = 4;
const TRAITS: u64 = 0xfff;

const MARKERS: [(&str, u64); 10] = [
    ("/rustc/", RUST),
    ("library/core/src/", RUST),
    ("GC_INITIAL_HEAP_SIZE", SCANS_ALL), // Boehm's: Guile, Crystal, Nix, Inkscape
    ("RUBY_GC_HEAP_FREE_SLOTS", SCANS_STACK),
    ("gc-cons-threshold", SCANS_STACK), // Emacs
    ("MONO_GC_PARAMS", SCANS_STACK),
    ("SBCL_HOME", SCANS_STACK),
    ("JSC_dumpOptions", SCANS_STACK),
    ("DRT_gcopt", SCANS_STACK),            // D
    ("[GC] cannot register", SCANS_STACK), // Nim
];

/// The modules that have been searched: each word is a start, with the module's traits in its low bits.
pub struct Runtimes([AtomicU64; 64]);

impl Runtimes {
    pub const fn new() -> Self {
        Self([const { AtomicU64::new(0) }; 64])
    }

    /// Of the module that holds `pc`.
    pub fn traits(&self, pc: u64) -> u64 {
        let Some(start) = checker::module_start(pc as usize).map(|start| start as u64) else { return 0 };
        if let Some(known) = self.0.iter().map(|word| word.load(Relaxed)).find(|word| word & !TRAITS == start) {
            return known & TRAITS;
        }
        // SAFETY: the module's code is running.
        let traits = unsafe { modules::constant_data(start) }.fold(0, |traits, data| traits | markers_in(data));
        let free = self.0.iter().find(|word| word.load(Relaxed) == 0);
        free.unwrap_or(&self.0[(start >> 12) as usize % self.0.len()]).store(start | traits, Relaxed);
        traits
    }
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
