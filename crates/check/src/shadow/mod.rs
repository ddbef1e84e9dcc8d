//! One byte of state for each byte of memory. Zero is accessible and initialised.
//!
//! Translated code reaches the shadow through `gs`, with the address cut to 32 bits, so addresses can share a shadow
//! byte. Each chunk of the shadow has one owner, and other memory that maps to it has no state. The heap is placed in
//! the widest gap that the process leaves in the low 32 bits. When it or a stack needs a chunk that is taken, code is
//! translated again with a wider cut, which leaves the heap's shadow where it is.

mod glance;
pub mod large;
mod owners;
mod range;
mod states;

pub use glance::Glance;
pub use owners::ShadowMap;
pub use range::Shadow;
pub use states::*;

use crate::layout::WINDOW;

/// Where in the window the heap has most room before it aliases memory in use. Those in `growing_down` are the tops
/// of the stack and of the libraries, which get some room of their own.
pub fn heap_base(growing_up: &[u64], growing_down: &[u64]) -> u64 {
    const STEP: u64 = 32 << 20;
    const MARGIN: u64 = 256 << 20;
    let taken = |offset: u64| {
        let after = |start: u64, length| u64::from(offset.wrapping_sub(start) as u32) < length;
        growing_up.iter().any(|&start| after(start.wrapping_sub(STEP), MARGIN))
            || growing_down.iter().any(|&top| after(top.wrapping_sub(MARGIN), MARGIN + STEP))
    };
    let room = |&start: &u64| (start..1 << 32).step_by(STEP as usize).take_while(|&offset| !taken(offset)).count();
    WINDOW + (STEP..1 << 32).step_by(STEP as usize).max_by_key(room).unwrap_or(STEP)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_heap_starts_in_the_widest_gap() {
        let base = heap_base(&[0x40_0000, 0x5555_3000_0000], &[0x7f00_e000_0000]) - WINDOW;
        assert!((0x3000_0000..0x5000_0000).contains(&base), "{base:#x}");
    }
}
