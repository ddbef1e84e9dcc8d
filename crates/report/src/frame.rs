//! Call stacks.

use serde::{Deserialize, Serialize};

use crate::{Extra, is_default};

/// One function activation. Inlined calls are frames of their own, with the module and offset of their host.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Frame {
    /// The demangled name.
    #[serde(default, skip_serializing_if = "is_default")]
    pub function: Option<String>,
    /// The name in the symbol table, where it differs from `function`. Valgrind's suppressions match this one.
    #[serde(default, skip_serializing_if = "is_default")]
    pub symbol: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub file: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub line: Option<u32>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub column: Option<u32>,
    /// The path of the executable or library.
    #[serde(default, skip_serializing_if = "is_default")]
    pub module: Option<String>,
    /// An address inside the instruction, as the module's ELF file counts it: what `addr2line -e MODULE` takes.
    #[serde(default, skip_serializing_if = "is_default")]
    pub offset: Option<u64>,
    /// The module's GNU build id, in hexadecimal.
    #[serde(default, skip_serializing_if = "is_default")]
    pub build_id: Option<String>,
    /// This function was inlined into the next frame.
    #[serde(default, skip_serializing_if = "is_default")]
    pub inlined: bool,
    /// A line of an interpreted program, in its place among the interpreter's own frames.
    #[serde(default, skip_serializing_if = "is_default")]
    pub script: bool,
    #[serde(flatten)]
    pub extra: Extra,
}

/// Libraries whose frames vary with the host and its debug packages, and are never where the bug is.
const RUNTIME_LIBRARIES: [&str; 9] =
    ["libc.so", "libc-2.", "ld-linux", "libpthread", "libstdc++", "libc++", "libgcc_s", "libstd-", "linux-vdso"];
const RUNTIME_SOURCES: [&str; 5] = [SYSTEM_HEADERS, "/usr/lib/gcc/", "/rustc/", "/rust/deps/", "/lib/rustlib/src/"];
const RUNTIME_NAMESPACES: [&str; 7] = ["std::", "core::", "alloc::", "hashbrown::", "__gnu_cxx::", "__rust", "__rdl_"];
const SYSTEM_HEADERS: &str = "/usr/include/";
/// Where the standard libraries' inline code is, among other libraries' headers.
const STANDARD_HEADER_FOLDERS: [&str; 3] = ["c++", "bits", "sys"];
const STANDARD_HEADERS: [&str; 7] = ["ctype.h", "pthread.h", "stdio.h", "stdlib.h", "string.h", "unistd.h", "wchar.h"];
const THIRD_PARTY: [&str; 6] =
    [SYSTEM_HEADERS, "/usr/lib/", "/usr/lib64/", "/.cargo/registry/", "/.cargo/git/", "/site-packages/"];

impl Frame {
    /// The module's file name.
    pub fn module_name(&self) -> Option<&str> {
        self.module.as_deref().and_then(|path| path.rsplit('/').next())
    }

    /// Whether it belongs to the C, C++ or Rust standard library.
    pub fn is_runtime(&self) -> bool {
        let header = self.file.as_deref().and_then(|file| Some(file.split_once(SYSTEM_HEADERS)?.1));
        let is_standard = |header: &str| {
            let mut folders = header.split('/').take(2);
            STANDARD_HEADERS.contains(&header) || folders.any(|folder| STANDARD_HEADER_FOLDERS.contains(&folder))
        };
        header.map_or_else(|| self.is_system(), is_standard)
    }

    /// Whether it belongs to a standard library, or to any header that the system has installed. Fingerprints leave
    /// these out, so this must never change.
    pub fn is_system(&self) -> bool {
        let function = self.function.as_deref().unwrap_or_default().trim_start_matches('<');
        self.module_name().is_some_and(|name| RUNTIME_LIBRARIES.iter().any(|library| name.starts_with(library)))
            || match &self.file {
                Some(file) => RUNTIME_SOURCES.iter().any(|folder| file.contains(folder)),
                None => function == "_start" || RUNTIME_NAMESPACES.iter().any(|prefix| function.starts_with(prefix)),
            }
    }

    /// Whether it belongs to an installed library or package.
    pub fn is_third_party(&self) -> bool {
        let in_library = |file: &String| file.starts_with("<frozen ") || file.contains("/lib/python3");
        if self.script {
            return self.file.iter().any(|file| in_library(file) || file.contains("-packages/"));
        }
        let mut paths = self.file.iter().chain(&self.module);
        paths.any(|path| path.starts_with("/lib/") || THIRD_PARTY.iter().any(|folder| path.contains(folder)))
    }

    /// The index of the frame that a reader should look at first: the innermost in the user's own source, or failing
    /// that the nearest thing to it.
    pub fn first_of_user(frames: &[Frame]) -> Option<usize> {
        (0..frames.len()).min_by_key(|&index| frames[index].distance_from_user())
    }

    /// The indices of that frame and of the callers that are as near to the user's own source.
    pub fn all_of_user(frames: &[Frame]) -> Vec<usize> {
        let nearest = frames.iter().map(Self::distance_from_user).min();
        (0..frames.len()).filter(|&index| Some(frames[index].distance_from_user()) == nearest).collect()
    }

    fn distance_from_user(&self) -> (bool, bool, bool, bool) {
        // What `#[global_allocator]` expands to lies in the user's file, and in every stack.
        let is_shim =
            self.function.as_ref().is_some_and(|name| name.starts_with("__rust") || name.starts_with("__rg_"));
        // An interpreter that was built here has lines too.
        (self.is_runtime() || is_shim, self.line.is_none(), self.is_third_party(), !self.script)
    }

    /// Whether both are on one line, or where there are no lines, at one address.
    pub fn is_same_place(&self, other: Option<&Frame>) -> bool {
        other.is_some_and(|other| match other.line {
            Some(_) => (&self.file, self.line) == (&other.file, other.line),
            None => (&self.module, self.offset) == (&other.module, other.offset),
        })
    }

    /// Without the C library's frames outside `main`, which are the same in every stack.
    pub fn up_to_main(frames: &[Frame]) -> &[Frame] {
        let main = frames.iter().rposition(|frame| frame.function.as_deref() == Some("main"));
        main.map_or(frames, |main| &frames[..=main])
    }

    /// `module+0xoffset`, as far as it is known.
    pub fn address(&self) -> Option<String> {
        match (self.module_name(), self.offset) {
            (Some(module), Some(offset)) => Some(format!("{module}+{offset:#x}")),
            (Some(module), None) => Some(module.to_owned()),
            (None, offset) => offset.map(|offset| format!("{offset:#x}")),
        }
    }

    /// The function, or the address where it has no name.
    pub fn name(&self) -> String {
        self.function.clone().or_else(|| self.address()).unwrap_or_else(|| "unknown code".to_owned())
    }
}

/// The stacks of a finding, each innermost first and without heapwarden's own frames.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Stacks {
    /// The faulty access or call itself.
    #[serde(default, skip_serializing_if = "is_default")]
    pub at: Vec<Frame>,
    /// Where earlier damage was noticed, when the faulty access was not seen.
    #[serde(default, skip_serializing_if = "is_default")]
    pub noticed: Vec<Frame>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub allocated: Vec<Frame>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub freed: Vec<Frame>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub last_used: Vec<Frame>,
    #[serde(flatten)]
    pub extra: Extra,
}

impl Stacks {
    /// Every stack that has frames, with its name in the JSON.
    pub fn named(&self) -> impl Iterator<Item = (&'static str, &[Frame])> {
        [
            ("at", &self.at),
            ("freed", &self.freed),
            ("allocated", &self.allocated),
            ("last_used", &self.last_used),
            ("noticed", &self.noticed),
        ]
        .into_iter()
        .filter(|(_, frames)| !frames.is_empty())
        .map(|(name, frames)| (name, frames.as_slice()))
    }

    /// The stack that leads to the bug most directly.
    pub fn primary(&self) -> &[Frame] {
        let stacks = [&self.at, &self.allocated, &self.freed, &self.noticed, &self.last_used];
        stacks.into_iter().find(|frames| !frames.is_empty()).map_or(&[], Vec::as_slice)
    }

    /// The frame of the primary stack that a reader should look at first.
    pub fn culprit(&self) -> Option<&Frame> {
        let frames = self.primary();
        Frame::first_of_user(frames).map(|index| &frames[index])
    }

    /// Every stack, for rewriting.
    pub fn all_mut(&mut self) -> [&mut Vec<Frame>; 5] {
        [&mut self.at, &mut self.noticed, &mut self.freed, &mut self.allocated, &mut self.last_used]
    }
}
