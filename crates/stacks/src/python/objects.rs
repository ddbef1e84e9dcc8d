//! Reads CPython's frames, code objects and strings. A thread can be stopped anywhere, so nothing is trusted.

use heapwarden_policy::random::mix;
use heapwarden_protocol::Frame;
use heapwarden_sys::PAGE;
use heapwarden_sys::memory::is_readable;
use heapwarden_sys::text::Text;

use super::layout::{Entry, Layout, Position};
use super::lines::line_at;
use crate::modules::Modules;

const TYPE: usize = 8;
const LENGTH: usize = 16;
const STRING_STATE: usize = 32;
const BYTES_DATA: usize = 32;
const LONGEST_NAME: usize = 400;
const LONGEST_TABLE: usize = 4 << 20;
const FIRST_SHIM_OWNER: u8 = 3;
/// From 3.14 a reference has flags in its low bits.
const REFERENCE_FLAGS: usize = 3;

pub struct Objects {
    layout: &'static Layout,
    code_type: usize,
    tested_pages: [usize; 4],
}

/// One of the interpreter's frames.
pub struct Activation {
    /// None for a shim, or for what cannot be read.
    pub line: Option<Frame>,
    /// The evaluator's call ends with it.
    pub is_last: bool,
    pub previous: usize,
}

impl Objects {
    pub fn new(layout: &'static Layout, code_type: usize) -> Self {
        Self { layout, code_type, tested_pages: [0; 4] }
    }

    fn bytes(&mut self, address: usize, length: usize) -> Option<&'static [u8]> {
        for page in address / PAGE..=address.checked_add(length.max(1) - 1)? / PAGE {
            if page == 0 || !self.tested_pages.contains(&page) {
                is_readable(page * PAGE).then_some(())?;
                self.tested_pages.rotate_right(1);
                self.tested_pages[0] = page;
            }
        }
        // SAFETY: each page was just found readable, and this thread's frames keep what they refer to alive.
        Some(unsafe { core::slice::from_raw_parts(address as *const u8, length) })
    }

    fn field<const N: usize>(&mut self, object: usize, offset: usize) -> Option<[u8; N]> {
        self.bytes(object.checked_add(offset)?, N)?.try_into().ok()
    }

    fn word(&mut self, object: usize, offset: usize) -> Option<usize> {
        self.field(object, offset).map(usize::from_ne_bytes)
    }

    pub fn innermost_frame(&mut self, thread_state: usize) -> Option<usize> {
        self.layout.to_frame.iter().try_fold(thread_state, |object, &offset| self.word(object, offset))
    }

    pub fn activation(&mut self, frame: usize, modules: &Modules) -> Option<Activation> {
        let previous = self.word(frame, self.layout.previous)?;
        let entry = self.layout.entry;
        let is_last = match entry {
            Entry::Each => true,
            Entry::FlagAt(offset) => self.field(frame, offset)? != [0],
            Entry::ShimOwnerAt(offset) if self.field(frame, offset)? >= [FIRST_SHIM_OWNER] => {
                return Some(Activation { line: None, is_last: true, previous });
            }
            Entry::ShimOwnerAt(_) => false,
        };
        Some(Activation { line: self.line(frame, modules), is_last, previous })
    }

    fn line(&mut self, frame: usize, modules: &Modules) -> Option<Frame> {
        let layout = self.layout;
        let code = self.word(frame, layout.code)? & !REFERENCE_FLAGS;
        (self.word(code, TYPE)? == self.code_type).then_some(())?;
        let offset = match layout.position {
            (at, Position::Index(unit)) => i32::from_ne_bytes(self.field(frame, at)?).max(0) as usize * unit,
            (at, Position::Pointer(start)) => self.word(frame, at)?.saturating_sub(code + start),
        };
        let (function, file) = (self.word(code, layout.function)?, self.word(code, layout.file)?);
        let table = self.word(code, layout.line_table)?;
        let first_line = u32::from_ne_bytes(self.field(code, layout.first_line)?);
        // Another code object may come to lie at the same address, but hardly with all of these the same.
        let key =
            [code, offset, function, file, table].iter().fold(first_line.into(), |key, &word| mix(key, word as u64));
        modules.script_frame(key, |add| {
            let length = self.word(table, LENGTH).filter(|&length| length <= LONGEST_TABLE)?;
            let line = line_at(layout.minor, self.bytes(table + BYTES_DATA, length)?, first_line, offset);
            add(self.text(function)?.as_bytes(), self.text(file)?.as_bytes(), line)
        })
    }

    /// A compact string, as UTF-8.
    fn text(&mut self, string: usize) -> Option<Text<LONGEST_NAME>> {
        let [state] = self.field(string, STRING_STATE)?;
        let (width, is_compact, is_ascii) = (usize::from(state >> 2 & 7), state & 0x20 != 0, state & 0x40 != 0);
        (is_compact && width.is_power_of_two()).then_some(())?;
        let length = self.word(string, LENGTH)?.min(LONGEST_NAME);
        let characters = self.bytes(string + self.layout.characters[usize::from(!is_ascii)], length * width)?;
        let mut text = Text::new();
        for bytes in characters.chunks_exact(width) {
            let code = bytes.iter().rev().fold(0, |code, &byte| code << 8 | u32::from(byte));
            text.push(char::from_u32(code).unwrap_or(char::REPLACEMENT_CHARACTER).encode_utf8(&mut [0; 4]).as_bytes());
        }
        Some(text)
    }
}
