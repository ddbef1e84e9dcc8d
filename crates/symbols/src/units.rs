//! Reads single compilation units out of `.debug_info`.
//!
//! A stack touches a few of libc's thousands of units. Indexing them all takes over 100 ms, which a short program
//! with one leak would feel.

use std::fs::File;
use std::io::{BufReader, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use flate2::bufread::ZlibDecoder;
use gimli::{DebugAranges, LittleEndian};
use object::{CompressionFormat, Object, ObjectSection};

use crate::elf::{Elf, MAX_SECTION_BYTES, section};

/// The length that announces 64-bit DWARF, and those reserved below it.
const FIRST_RESERVED_LENGTH: u32 = 0xffff_fff0;

enum Info {
    Plain(File, u64),
    /// The decoder, and all that it has given so far.
    Deflated(Box<ZlibDecoder<BufReader<File>>>, Vec<u8>),
}

pub(crate) struct Units {
    /// Code ranges with the offsets of their units, sorted.
    index: Vec<(Range<u64>, u64)>,
    info: Info,
    size: u64,
}

impl Units {
    pub fn open(debug: &Elf) -> Option<Self> {
        let (aranges, range) = debug.with(|parsed| {
            Some((
                section(parsed, ".debug_aranges")?,
                parsed.section_by_name(".debug_info")?.compressed_file_range().ok()?,
            ))
        })??;
        // A descriptor of its own, because the decoder keeps a position.
        let mut file = debug.reopen()?;
        let info = match range.format {
            CompressionFormat::None => Info::Plain(file, range.offset),
            CompressionFormat::Zlib => {
                file.seek(SeekFrom::Start(range.offset)).ok()?;
                Info::Deflated(Box::new(ZlibDecoder::new(BufReader::with_capacity(1 << 16, file))), Vec::new())
            }
            _ => return None,
        };
        Some(Self { index: index(&aranges).ok()?, info, size: range.uncompressed_size })
    }

    /// The offset of the unit that has the code at `address`. Not every compiler lists its units.
    pub fn find(&self, address: u64) -> Option<u64> {
        let (code, unit) = self.index[..self.index.partition_point(|(code, _)| code.start <= address)].last()?;
        code.contains(&address).then_some(*unit)
    }

    pub fn read(&mut self, offset: u64) -> Option<Vec<u8>> {
        let length = u32::from_le_bytes(self.bytes(offset, 4)?.try_into().ok()?);
        self.bytes(offset, 4 + u64::from(Some(length).filter(|&length| length < FIRST_RESERVED_LENGTH)?))
    }

    fn bytes(&mut self, offset: u64, length: u64) -> Option<Vec<u8>> {
        let end = offset.checked_add(length).filter(|&end| end <= self.size && length <= MAX_SECTION_BYTES)?;
        match &mut self.info {
            Info::Plain(file, start) => {
                let mut bytes = vec![0; length as usize];
                file.read_exact_at(&mut bytes, start.checked_add(offset)?).ok().map(|()| bytes)
            }
            Info::Deflated(decoder, inflated) => {
                decoder
                    .take(end.min(MAX_SECTION_BYTES).saturating_sub(inflated.len() as u64))
                    .read_to_end(inflated)
                    .ok()?;
                inflated.get(offset as usize..end as usize).map(<[u8]>::to_vec)
            }
        }
    }
}

fn index(aranges: &[u8]) -> gimli::Result<Vec<(Range<u64>, u64)>> {
    let (mut index, mut headers) = (Vec::new(), DebugAranges::new(aranges, LittleEndian).headers());
    while let Some(header) = headers.next()? {
        let mut entries = header.entries();
        while let Some(entry) = entries.next()? {
            // Code that the linker discarded is listed at zero.
            if entry.address() != 0 && entry.length() != 0 {
                index.push((entry.range().begin..entry.range().end, header.debug_info_offset().0 as u64));
            }
        }
    }
    index.sort_unstable_by_key(|(code, _)| code.start);
    Ok(index)
}
