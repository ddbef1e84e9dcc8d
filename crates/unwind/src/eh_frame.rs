//! Finds the call frame information for an address through a module's `.eh_frame_hdr`.

use crate::Rule;
use crate::program::{Common, Machine};
use crate::reader::Reader;

/// The only table encoding that linkers produce: signed 32-bit offsets from the header.
const TABLE_ENCODING: u8 = 0x3b;

/// A loaded module. Only the bytes of its unwind tables are read.
pub struct Image<'a> {
    pub bytes: &'a [u8],
    /// The address of `bytes[0]`.
    pub address: usize,
    pub eh_frame_hdr: usize,
}

impl<'a> Image<'a> {
    /// How to leave the frame that is executing the instruction at `pc`.
    pub fn rule(&self, pc: usize) -> Rule {
        self.find_rule(pc).unwrap_or(Rule::END)
    }

    fn at(&self, address: usize) -> Option<Reader<'a>> {
        Some(Reader { bytes: self.bytes.get(address.checked_sub(self.address)?..)?, address })
    }

    fn record(&self, address: usize) -> Option<Reader<'a>> {
        let mut reader = self.at(address)?;
        let length = reader.u32()?;
        reader.take(length as usize)
    }

    fn find_rule(&self, pc: usize) -> Option<Rule> {
        let mut entry = self.record(self.search(pc)?)?;
        let common = self.common(entry.address.checked_sub(entry.u32()? as usize)?)?;
        let start = entry.pointer(common.pointer_encoding)?;
        if pc.checked_sub(start)? >= entry.pointer(common.pointer_encoding & 0x0f)? {
            return None;
        }
        if common.signal_frame {
            return Some(Rule::SIGNAL);
        }
        if common.augmented {
            entry.block()?;
        }
        Machine::new(&common, start).run_to(pc, entry)
    }

    /// The address of the last entry that starts at or before `pc`.
    fn search(&self, pc: usize) -> Option<usize> {
        let mut header = self.at(self.eh_frame_hdr)?;
        let &[1, section_encoding, count_encoding, TABLE_ENCODING] = header.take(4)?.bytes else { return None };
        header.pointer(section_encoding)?;
        let count = header.pointer(count_encoding)?;
        let (table, _) = header.take(count.checked_mul(8)?)?.bytes.as_chunks::<8>();
        let resolve = |offset: u64| self.eh_frame_hdr.wrapping_add(offset as i32 as usize);
        let after = table.partition_point(|&row| resolve(u64::from_le_bytes(row)) <= pc);
        Some(resolve(u64::from_le_bytes(table[after.checked_sub(1)?]) >> 32))
    }

    fn common(&self, address: usize) -> Option<Common<'a>> {
        let mut record = self.record(address)?;
        record.take(5)?;
        let letters = record.bytes.iter().position(|&byte| byte == 0)?;
        let augmentation = &record.take(letters + 1)?.bytes[..letters];
        let (code_alignment, data_alignment) = (record.unsigned()? as usize, record.signed()?);
        record.unsigned()?;
        let augmented = augmentation.starts_with(b"z");
        let mut data = if augmented { record.block()? } else { record.take(0)? };
        let mut pointer_encoding = 0;
        for letter in augmentation {
            match letter {
                b'R' => pointer_encoding = data.u8()?,
                b'L' => drop(data.u8()?),
                b'P' => drop(data.u8().and_then(|encoding| data.pointer(encoding))?),
                _ => {}
            }
        }
        let signal_frame = augmentation.contains(&b'S');
        Some(Common { code_alignment, data_alignment, pointer_encoding, augmented, signal_frame, instructions: record })
    }
}
