//! Reading reports, which may come from anywhere.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::{error, fmt};

use serde::Deserialize;

use crate::escape::escape;
use crate::{FORMAT, Report};

/// Larger files are refused unread.
pub const MAX_REPORT_BYTES: u64 = 256 << 20;

/// A file that could not be read, and why.
#[derive(Debug)]
pub struct LoadError {
    pub path: PathBuf,
    pub cause: String,
}

impl fmt::Display for LoadError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "cannot read the report {}: {}", escape(&self.path.to_string_lossy()), escape(&self.cause))
    }
}

impl error::Error for LoadError {}

impl Report {
    pub fn load(path: &Path) -> Result<Self, LoadError> {
        read_limited(path, MAX_REPORT_BYTES)
            .map_err(|error| error.to_string())
            .and_then(|bytes| Self::from_json(&bytes))
            .map_err(|cause| LoadError { path: path.to_owned(), cause })
    }

    /// The error says what is wrong with the bytes.
    pub fn from_json(bytes: &[u8]) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct Versioned {
            format: u64,
        }
        // JSON in UTF-16 has zero bytes. A character cut off at the end is a truncation, which parsing reports.
        if let Some(damage) = str::from_utf8(bytes).err().filter(|e| e.error_len().is_some() && !bytes.contains(&0)) {
            let line = bytes[..damage.valid_up_to()].split(|&byte| byte == b'\n').count();
            return Err(format!("line {line} is not UTF-8; it is compressed, damaged or in another encoding"));
        }
        let text = decode_text(bytes)?;
        let parsed = serde_json::from_str::<Self>(&text);
        // A newer format need not parse as ours, and its number is the better explanation.
        let format = match &parsed {
            Ok(report) => Some(u64::from(report.format)),
            Err(_) => serde_json::from_str::<Versioned>(&text).ok().map(|versioned| versioned.format),
        };
        match format {
            Some(0) => Err("there is no report format 0".to_owned()),
            Some(format) if format > u64::from(FORMAT) => {
                Err(format!("it has format {format}, newer than this heapwarden's {FORMAT}; upgrade heapwarden"))
            }
            _ => parsed.map_err(|error| explain(&error, &text)),
        }
    }
}

fn explain(error: &serde_json::Error, text: &str) -> String {
    let detail: String = error.to_string().chars().take(200).collect();
    if text.trim().is_empty() {
        "it is empty".to_owned()
    } else if error.is_eof() {
        format!("it is truncated at line {}; copy it again", error.line())
    } else if detail.starts_with("recursion limit") {
        format!("it is nested too deeply (more than 128 levels) at line {}", error.line())
    } else {
        format!("it is not a report written by `heapwarden --json`: {detail}")
    }
}

/// Reads a file or pipe, refusing one of more than `limit` bytes.
pub fn read_limited(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    let too_large = || io::Error::other(format!("it is too large (the limit is {} MiB)", limit >> 20));
    let file = File::open(path)?;
    let size = file.metadata()?.len();
    if size > limit {
        return Err(too_large());
    }
    let mut bytes = Vec::with_capacity(size as usize + 1);
    file.take(limit + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > limit { Err(too_large()) } else { Ok(bytes) }
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark. Bytes that are not UTF-8 become U+FFFD.
pub fn decode_text(bytes: &[u8]) -> Result<Cow<'_, str>, String> {
    match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => Err("it is UTF-32; save it as UTF-8".to_owned()),
        [0xef, 0xbb, 0xbf, rest @ ..] => Ok(String::from_utf8_lossy(rest)),
        [0xff, 0xfe, rest @ ..] => decode_utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => decode_utf16(rest, u16::from_be_bytes),
        [1..=0x7f, 0, ..] => decode_utf16(bytes, u16::from_le_bytes),
        [0, 1..=0x7f, ..] => decode_utf16(bytes, u16::from_be_bytes),
        _ => Ok(str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::Borrowed)),
    }
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Cow<'static, str>, String> {
    let (pairs, odd) = bytes.as_chunks();
    let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
    text.ok().filter(|_| odd.is_empty()).map(Cow::Owned).ok_or_else(|| "it is damaged UTF-16; save it as UTF-8".into())
}
