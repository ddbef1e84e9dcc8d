//! Reads DWARF's encodings from a loaded module.

const OMITTED: u8 = 0xff;
const RELATIVE_TO_FIELD: u8 = 0x10;

#[derive(Clone, Copy)]
pub struct Reader<'a> {
    pub bytes: &'a [u8],
    /// The address of `bytes[0]`.
    pub address: usize,
}

impl<'a> Reader<'a> {
    pub fn take(&mut self, count: usize) -> Option<Reader<'a>> {
        let taken = Reader { bytes: self.bytes.split_off(..count)?, address: self.address };
        self.address += count;
        Some(taken)
    }

    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take(N)?.bytes.try_into().ok()
    }

    pub fn u8(&mut self) -> Option<u8> {
        self.array().map(u8::from_le_bytes)
    }

    pub fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_le_bytes)
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    /// Returns the value and the number of bits that it was given in.
    fn leb128(&mut self) -> Option<(u64, u32)> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.u8()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some((value, shift + 7));
            }
        }
        None
    }

    pub fn unsigned(&mut self) -> Option<u64> {
        self.leb128().map(|(value, _)| value)
    }

    pub fn signed(&mut self) -> Option<i64> {
        let (value, bits) = self.leb128()?;
        let unused = 64u32.saturating_sub(bits);
        Some(((value << unused) as i64) >> unused)
    }

    /// Bytes that follow their own length.
    pub fn block(&mut self) -> Option<Reader<'a>> {
        let length = self.unsigned()?;
        self.take(length as usize)
    }

    /// A pointer in a `DW_EH_PE_*` encoding.
    pub fn pointer(&mut self, encoding: u8) -> Option<usize> {
        if encoding == OMITTED {
            return Some(0);
        }
        let base = if encoding & 0x70 == RELATIVE_TO_FIELD { self.address } else { 0 };
        let value = match encoding & 0x0f {
            0x00 | 0x04 | 0x0c => usize::from_le_bytes(self.array()?),
            0x01 => self.unsigned()? as usize,
            0x02 => self.u16()?.into(),
            0x03 => self.u32()? as usize,
            0x09 => self.signed()? as usize,
            0x0a => self.u16()? as i16 as usize,
            0x0b => self.u32()? as i32 as usize,
            _ => return None,
        };
        Some(base.wrapping_add(value))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_and_relative_pointers_decode() {
        let mut reader =
            Reader { bytes: &[0xe5, 0x8e, 0x26, 0xc0, 0xbb, 0x78, 0xf0, 0xff, 0xff, 0xff, 0x80], address: 994 };
        assert_eq!(reader.unsigned(), Some(624_485));
        assert_eq!(reader.signed(), Some(-123_456));
        assert_eq!(reader.pointer(0x1b), Some(984));
        assert_eq!(reader.unsigned(), None);
    }
}
