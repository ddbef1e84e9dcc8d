//! Small strings without an allocator.

use core::ffi::CStr;
use core::fmt;

/// A NUL-terminated string of fewer than `N` bytes. What does not fit is dropped.
pub struct Text<const N: usize> {
    bytes: [u8; N],
    length: usize,
}

impl<const N: usize> Default for Text<N> {
    fn default() -> Self {
        Self::new()
    }
}

impl<const N: usize> Text<N> {
    pub const fn new() -> Self {
        Self { bytes: [0; N], length: 0 }
    }

    pub fn format(arguments: fmt::Arguments) -> Self {
        let mut text = Self::new();
        let _ = fmt::write(&mut text, arguments);
        text
    }

    pub fn push(&mut self, more: &[u8]) {
        let count = more.len().min(N - 1 - self.length);
        self.bytes[self.length..][..count].copy_from_slice(&more[..count]);
        self.length += count;
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.length]
    }

    pub fn as_c_str(&self) -> &CStr {
        CStr::from_bytes_until_nul(&self.bytes).unwrap_or_default()
    }
}

impl<const N: usize> fmt::Write for Text<N> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.push(text.as_bytes());
        Ok(())
    }
}

/// The number at the start of the text, after any blanks; zero if there is none.
pub fn leading_number(text: &[u8], radix: u32) -> u64 {
    let digits = text.trim_ascii_start().iter().map_while(|&byte| char::from(byte).to_digit(radix));
    digits.fold(0, |number: u64, digit| number.wrapping_mul(radix.into()).wrapping_add(digit.into()))
}
