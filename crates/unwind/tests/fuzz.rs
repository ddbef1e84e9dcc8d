//! Damaged unwind tables, and walks over a stack of garbage.

use heapwarden_fuzz::{Rng, fuzz, overwrite, word};
use heapwarden_unwind::{Image, Registers, Rule, Stack, Use};

const BASE: usize = 0x40_0000;
const FUNCTION: i32 = 0x1000;
const FUNCTION_BYTES: i32 = 0x100;

/// A header, a common entry, and an entry for one function with a frame pointer, two exits and a realigned part.
fn tables(instructions: &[u8]) -> Vec<u8> {
    const COMMON_AT: i32 = 20;
    let record = |body: &[u8]| [&(body.len() as u32).to_le_bytes(), body].concat();
    let common = record(b"\0\0\0\0\x01zPLR\0\x01\x78\x10\x07\x9b\0\0\0\0\x1b\x1b\x0c\x07\x08\x90\x01");
    let entry_at = COMMON_AT + common.len() as i32;
    let header = [i32::from_le_bytes([1, 0x1b, 0x03, 0x3b]), COMMON_AT - 4, 1, FUNCTION, entry_at];
    let entry = [entry_at + 4 - COMMON_AT, FUNCTION - entry_at - 8, FUNCTION_BYTES].map(i32::to_le_bytes);
    let entry = record(&[entry.as_flattened(), &[0], instructions].concat());
    [header.map(i32::to_le_bytes).as_flattened(), &common, &entry].concat()
}

const INSTRUCTIONS: &[u8] = b"\x41\x0e\x10\x86\x02\x43\x0d\x06\x02\x40\x0a\x0c\x07\x08\xc6\x41\x0b\x60\
    \x0f\x03\x76\x78\x06\x10\x06\x02\x76\x00\x60\x12\x07\x7e\x2e\x10";

struct Garbage<'a>(&'a mut Rng);

impl Stack for Garbage<'_> {
    fn read(&mut self, address: usize, _: Use) -> Option<usize> {
        Some(if self.0.bool() { address.wrapping_add(self.0.usize(..64)) } else { word(self.0) as usize })
    }
}

#[test]
fn any_tables_give_a_rule_that_fits_its_bits_and_never_walks_down_the_stack() {
    let sound = tables(INSTRUCTIONS);
    let start = BASE + FUNCTION as usize;
    assert_eq!(Image { bytes: &sound, address: BASE, eh_frame_hdr: BASE }.rule(start), Rule::JUST_CALLED);
    let mut steps = 0;
    fuzz(100_000, |random| {
        let bytes = match random.bool() {
            true => overwrite(random, &sound),
            false => tables(&heapwarden_fuzz::mutate(random, INSTRUCTIONS, &["\x0a", "\x0b", "\x04", "\x16"])),
        };
        let image = Image { bytes: &bytes, address: BASE, eh_frame_hdr: BASE };
        let mut frame = Registers { pc: 0, sp: 0x7fff_0000, bp_stored_at: 0x7fff_0008 };
        for _ in 0..4 {
            let rule = image.rule(start + random.usize(..FUNCTION_BYTES as usize));
            assert_eq!(rule.0 >> Rule::BITS, 0);
            let Some(caller) = rule.step(frame, &mut Garbage(random)) else { break };
            // A signal handler may have a stack of its own.
            assert!(rule == Rule::SIGNAL || caller.sp > frame.sp);
            (frame, steps) = (caller, steps + 1);
        }
    });
    assert!(steps > 10_000, "only {steps} steps were made");
}
