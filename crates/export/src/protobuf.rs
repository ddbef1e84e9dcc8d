//! The part of the protobuf wire format that pprof and OTLP need. Methods take the field's number first.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;

const VARINT: u64 = 0;
const FIXED64: u64 = 1;
const DELIMITED: u64 = 2;

#[derive(Clone, Default)]
pub struct Message(pub Vec<u8>);

impl Message {
    pub fn number(self, field: u64, value: u64) -> Self {
        self.varint(field << 3 | VARINT).varint(value)
    }

    pub fn fixed64(self, field: u64, value: u64) -> Self {
        self.varint(field << 3 | FIXED64).raw(&value.to_le_bytes())
    }

    pub fn text(self, field: u64, text: &str) -> Self {
        self.delimited(field, text.as_bytes())
    }

    pub fn child(self, field: u64, child: &Self) -> Self {
        self.delimited(field, &child.0)
    }

    pub fn children<'a>(self, field: u64, children: impl IntoIterator<Item = &'a Self>) -> Self {
        children.into_iter().fold(self, |parent, child| parent.child(field, child))
    }

    pub fn packed(self, field: u64, values: impl IntoIterator<Item = u64>) -> Self {
        self.child(field, &values.into_iter().fold(Self::default(), Self::varint))
    }

    pub fn gzip(&self) -> Vec<u8> {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
        encoder.write_all(&self.0).and_then(|()| encoder.finish()).expect("writing to memory does not fail")
    }

    fn delimited(self, field: u64, bytes: &[u8]) -> Self {
        self.varint(field << 3 | DELIMITED).varint(bytes.len() as u64).raw(bytes)
    }

    fn varint(mut self, mut value: u64) -> Self {
        while value >= 0x80 {
            self.0.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.raw(&[value as u8])
    }

    fn raw(mut self, bytes: &[u8]) -> Self {
        self.0.extend_from_slice(bytes);
        self
    }
}

/// The value, or the most that an `int64` field holds.
pub fn int64(value: u64) -> u64 {
    value.min(i64::MAX as u64)
}
