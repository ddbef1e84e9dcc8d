//! The flags that Valgrind reads before its command line.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use heapwarden_monitor::tell;

const FILE_NAME: &str = ".valgrindrc";

/// Each flag and where it comes from, in the order in which they apply.
pub fn flags() -> Vec<(String, String)> {
    let home = std::env::var_os("HOME").map(|home| PathBuf::from(home).join(FILE_NAME));
    let is_home = home.as_ref().and_then(|home| home.canonicalize().ok()) == Path::new(FILE_NAME).canonicalize().ok();
    let sources = [
        home.and_then(|home| read(&home)),
        std::env::var("VALGRIND_OPTS").ok().map(|text| ("VALGRIND_OPTS".to_owned(), text)),
        (!is_home).then(|| read(&Path::new(".").join(FILE_NAME))).flatten(),
    ];
    let words = |(source, text): (String, String)| {
        let lines = text.lines().filter(|line| !line.trim_start().starts_with('#'));
        lines.flat_map(str::split_whitespace).map(|word| (word.to_owned(), source.clone())).collect::<Vec<_>>()
    };
    sources.into_iter().flatten().flat_map(words).collect()
}

/// Flags name files to write, so they are not taken from a file that someone else can change.
fn read(path: &Path) -> Option<(String, String)> {
    let (found, name) = (fs::metadata(path).ok()?, path.display().to_string());
    // SAFETY: geteuid takes nothing and cannot fail.
    if !found.is_file() || found.uid() != unsafe { libc::geteuid() } || found.mode() & libc::S_IWOTH != 0 {
        tell("warning", &format!("{name} was not read: it must be a file of yours that others cannot write"));
        return None;
    }
    let text = fs::read(path).inspect_err(|error| tell("warning", &format!("{name} was not read: {error}"))).ok()?;
    Some((name, String::from_utf8_lossy(&text).into_owned()))
}
