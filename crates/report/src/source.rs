//! Source lines for snippets.

use std::cell::RefCell;
use std::collections::HashMap;
use std::path::{Path, PathBuf};

use crate::{Frame, decode_text, read_limited};

const MAX_FILE_BYTES: u64 = 16 << 20;
const MAX_LINE_CHARS: usize = 200;
const MAX_CACHED_FILES: usize = 64;

/// A report from elsewhere can name any path, and only source code belongs in a page that is passed on.
const EXTENSIONS: &str = "c h cc cp cpp cxx c++ cppm hh hpp hxx h++ inc inl ipp tcc tpp def cu m mm s rs go zig d \
                          swift nim pas adb ads f for f90 f95 f03 f08 y yy l ll pyx xs vala cr ml hs py";

/// Reads source files on demand, from this machine.
#[derive(Default)]
pub struct Sources {
    files: RefCell<HashMap<PathBuf, Vec<String>>>,
}

impl Sources {
    /// The frame's line and up to `context` lines on either side, numbered; nothing if the file is not here.
    pub fn around(&self, frame: &Frame, directory: Option<&str>, context: usize) -> Vec<(usize, String)> {
        let (Some(file), Some(line @ 1..)) = (&frame.file, frame.line) else { return Vec::new() };
        let mut files = self.files.borrow_mut();
        if files.len() >= MAX_CACHED_FILES {
            files.clear();
        }
        let lines = files
            .entry(Path::new(directory.unwrap_or_default()).join(file))
            .or_insert_with_key(|path| read_lines(path).or_else(|| read_lines(Path::new(file))).unwrap_or_default());
        let line = line as usize;
        if line > lines.len() {
            return Vec::new();
        }
        let numbers = line.saturating_sub(context).max(1)..=lines.len().min(line + context);
        numbers.map(|number| (number, lines[number - 1].clone())).collect()
    }
}

fn read_lines(path: &Path) -> Option<Vec<String>> {
    let extension = path.extension()?.to_str()?;
    if !EXTENSIONS.split(' ').any(|known| known.eq_ignore_ascii_case(extension)) || !path.is_file() {
        return None;
    }
    let bytes = read_limited(path, MAX_FILE_BYTES).ok()?;
    let tidy = |line: &str| line.trim_end().chars().take(MAX_LINE_CHARS).collect::<String>().replace('\t', "    ");
    Some(decode_text(&bytes).ok()?.lines().map(tidy).collect())
}
