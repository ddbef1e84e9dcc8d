//! Recognises instructions by their bytes.

pub const SYSTEM_CALL: [u8; 2] = [0x0f, 0x05];

/// Whether the bytes look as if they ended in a `call`.
pub fn ends_in_call(code: [u8; 8]) -> bool {
    code[3] == 0xe8 || code.windows(2).any(|pair| pair[0] == 0xff && pair[1] >> 3 & 7 == 2)
}

/// The address and the target of whatever looks like a direct call or long jump, in code that lies at `address`.
pub fn direct_branches(code: &[u8], address: u64) -> impl Iterator<Item = (u64, u64)> {
    (address..).zip(code.windows(6)).filter_map(|(at, bytes)| {
        let &[before, opcode, a, b, c, d] = bytes else { return None };
        let is_branch = opcode & 0xfe == 0xe8 || before == 0x0f && opcode & 0xf0 == 0x80;
        is_branch.then(|| (at + 1, (at + 6).wrapping_add_signed(i32::from_le_bytes([a, b, c, d]).into())))
    })
}
