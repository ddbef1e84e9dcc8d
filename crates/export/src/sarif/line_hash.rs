//! The hash by which GitHub follows an alert from commit to commit. Its upload action works out the same one, and
//! complains of any other.

use std::fs;
use std::path::Path;

const WINDOW: usize = 100;
const BASE: u64 = 37;
const END_OF_FILE: u16 = 0xffff;
const MAX_SOURCE_BYTES: u64 = 64 << 20;

/// For each line, a hash of the hundred characters from its start, not counting blanks.
pub struct LineHashes(Vec<u64>);

impl LineHashes {
    /// A report can name any path, so a pipe or a device is not opened.
    pub fn read(path: &Path) -> Option<Self> {
        fs::metadata(path).ok().filter(|file| file.is_file() && file.len() <= MAX_SOURCE_BYTES)?;
        Some(Self::of(&String::from_utf8_lossy(&fs::read(path).ok()?)))
    }

    fn of(source: &str) -> Self {
        let text = source.replace("\r\n", "\n").replace('\r', "\n").replace([' ', '\t'], "");
        let units: Vec<u16> = text.encode_utf16().chain([END_OF_FILE]).collect();
        let starts = (0..units.len()).filter(|&index| index == 0 || units[index - 1] == u16::from(b'\n'));
        let hash = |start: usize| {
            let window = units[start..].iter().copied().chain(std::iter::repeat(0)).take(WINDOW);
            window.fold(0, |hash: u64, unit| hash.wrapping_mul(BASE).wrapping_add(unit.into()))
        };
        Self(starts.map(hash).collect())
    }

    /// Lines count from one. Those with equal hashes are numbered.
    pub fn get(&self, line: usize) -> Option<String> {
        let so_far = self.0.get(..line)?;
        let hash = so_far.last()?;
        Some(format!("{hash:x}:{}", so_far.iter().filter(|other| *other == hash).count()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hashes_are_githubs_whatever_the_blanks_and_line_ends() {
        assert_eq!(LineHashes::of("").get(1).unwrap(), "c129715d7a2bc9a3:1");
        for source in [" a\nb\n  \t\tc\n d", "a\r\nb\rc\r\nd"] {
            let hashes = LineHashes::of(source);
            let all: Vec<String> = (0..9).filter_map(|line| hashes.get(line)).collect();
            assert_eq!(all, ["271789c17abda88f:1", "54703d4cd895b18:1", "180aee12dab6264:1", "a23a3dc5e078b07b:1"]);
        }
        let repeated = LineHashes::of(&"free(block);\n".repeat(50));
        assert_eq!(repeated.get(3).unwrap(), repeated.get(1).unwrap().replace(":1", ":3"));
    }
}
