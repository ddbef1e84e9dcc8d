//! Recognises instructions by their bytes.

pub const SYSTEM_CALL: [u8; 2] = [0x0f, 0x05];

/// Whether the bytes look as if they ended in a `call`.
pub fn ends_in_call(code: [u8; 8]) -> bool {
    code[3] == 0xe8 || code.windows(2).any(|pair| pair[0] == 0xff && pair[1] >> 3 & 7 == 2)
}
