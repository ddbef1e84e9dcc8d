//! Notices a `free` that link-time optimisation has copied into the program. Such a copy would be given our blocks.

use crate::survey::{Symbol, is_entry_point};

const OWN_PREFIXES: [&[u8]; 5] = [b"mi_", b"_mi_", b"je_", b"_rjem_", b"tc_"];
/// What a copy of the fast path falls back on. They are never inlined, and only the allocator has a use for them.
const SLOW_PATHS: [&[u8]; 4] = [b"mi_free_generic", b"_mi_free_generic", b"free_default", b"sdallocx_default"];
const MOST_SLOW_PATHS: usize = 16;

fn is_slow_path(name: &[u8]) -> bool {
    let name = name.strip_prefix(b"_rjem_").unwrap_or(name);
    let name = name.strip_prefix(b"je_").unwrap_or(name);
    SLOW_PATHS.iter().any(|slow| name.starts_with(slow))
}

fn is_allocators(name: &[u8]) -> bool {
    // The compiler names the parts of a function `free.cold` and the like.
    let whole = name.split(|&byte| byte == b'.' || byte == 0).next().unwrap_or(name);
    OWN_PREFIXES.iter().any(|prefix| name.starts_with(prefix)) || is_entry_point(whole) || is_slow_path(name)
}

/// `functions` lists an object's functions, and `branches` the source and target of each branch in its code.
pub fn has_inlined_free<'a, Functions: Iterator<Item = Symbol<'a>>>(
    functions: impl Fn() -> Functions,
    branches: impl Iterator<Item = (u64, u64)>,
) -> bool {
    let (mut slow_paths, mut count) = ([0; MOST_SLOW_PATHS], 0);
    for (place, function) in slow_paths.iter_mut().zip(functions().filter(|function| is_slow_path(function.name))) {
        (*place, count) = (function.value, count + 1);
    }
    let is_in_allocator = |address: u64| {
        functions().any(|function| address.wrapping_sub(function.value) < function.size && is_allocators(function.name))
    };
    count > 0 && branches.filter(|(_, to)| slow_paths[..count].contains(to)).any(|(from, _)| !is_in_allocator(from))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_call_of_the_slow_path_from_outside_the_allocator_counts() {
        let names = ["mi_free_generic_mt.lto_priv.0", "mi_free", "_ZdlPv.cold", "main"];
        let functions =
            || (1..).zip(names).map(|(place, name)| Symbol { name: name.as_bytes(), value: place * 100, size: 100 });
        assert!(!has_inlined_free(functions, [(210, 100), (310, 100), (410, 200)].into_iter()));
        assert!(has_inlined_free(functions, [(210, 100), (410, 100)].into_iter()));
    }
}
