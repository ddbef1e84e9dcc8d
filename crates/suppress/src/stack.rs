//! Matching Valgrind's frame patterns against our stacks, which differ from its own: they lack the allocator's
//! frame, may be shorter, and may name inlined and C library functions another way.

use heapwarden_report::{Finding, Frame, Kind};

use crate::glob;

pub enum FramePattern {
    Function(String),
    Object(String),
    Source(String, Option<u32>),
    /// `...`: any number of frames.
    Any,
}

/// The names that the allocator's frame, which we hide, could have had. The usual one comes first.
#[derive(Clone, Copy)]
pub struct Hidden(pub &'static [&'static str]);

const MALLOC: &[&str] =
    &["malloc", "calloc", "realloc", "reallocarray", "memalign", "posix_memalign", "aligned_alloc", "valloc"];
const NEW: &[&str] = &["_Znwm", "_ZnwmRKSt9nothrow_t", "_ZnwmSt11align_val_t", "_ZnwmSt11align_val_tRKSt9nothrow_t"];
const NEW_ARRAY: &[&str] =
    &["_Znam", "_ZnamRKSt9nothrow_t", "_ZnamSt11align_val_t", "_ZnamSt11align_val_tRKSt9nothrow_t"];
const ALLOCATE: &[&str] = &["malloc", "calloc", "realloc", "memalign", "posix_memalign", "_Znwm", "_Znam"];
const FREE: &[&str] = &["free", "realloc"];
const DELETE: &[&str] = &["_ZdlPv", "_ZdlPvm", "_ZdlPvSt11align_val_t", "_ZdlPvmSt11align_val_t"];
const DELETE_ARRAY: &[&str] = &["_ZdaPv", "_ZdaPvm", "_ZdaPvSt11align_val_t", "_ZdaPvmSt11align_val_t"];
const RELEASE: &[&str] = &["free", "realloc", "_ZdlPv", "_ZdlPvm", "_ZdaPv", "_ZdaPvm"];

impl Hidden {
    /// What lies above the finding's stack called `name`.
    pub fn above(finding: &Finding, name: &str) -> Self {
        let block = finding.block.as_ref();
        let is_bad_free = matches!(finding.kind, Kind::DoubleFree | Kind::InvalidFree | Kind::MismatchedFree);
        let is_bad_size = finding.kind == Kind::BadSize;
        Self(if matches!(finding.kind, Kind::DoubleClose | Kind::DescriptorLeak) {
            &[]
        } else if name == "allocated" || is_bad_size && block.is_none() {
            match block.and_then(|block| block.allocated_with.as_deref()) {
                Some("malloc") => MALLOC,
                Some("new") => NEW,
                Some("new[]") => NEW_ARRAY,
                _ => ALLOCATE,
            }
        } else if name == "freed" || (name == "at" && (is_bad_free || is_bad_size)) {
            match block.and_then(|block| block.released_with.as_deref()) {
                Some("free" | "realloc") => FREE,
                Some("delete") => DELETE,
                Some("delete[]") => DELETE_ARRAY,
                _ => RELEASE,
            }
        } else {
            &[]
        })
    }

    fn matches(self, pattern: &FramePattern) -> bool {
        match pattern {
            FramePattern::Function(glob) => self.0.iter().any(|name| glob::matches(glob, name)),
            FramePattern::Object(glob) => !self.0.is_empty() && (glob.contains("vgpreload") || glob == "*"),
            FramePattern::Source(glob, _) => !self.0.is_empty() && glob == "vg_replace_malloc.c",
            FramePattern::Any => false,
        }
    }
}

pub fn matches(patterns: &[FramePattern], hidden: Hidden, frames: &[Frame]) -> bool {
    let first = patterns.iter().position(|pattern| !matches!(pattern, FramePattern::Any)).unwrap_or(0);
    let names_allocator = patterns.get(first).is_some_and(|pattern| hidden.matches(pattern));
    let after_allocator = |rest: &[FramePattern]| match rest {
        // Under Valgrind, `realloc(NULL, n)` shows as malloc called by realloc.
        [FramePattern::Function(name), callers @ ..] if name == "realloc" => matches_visible(callers, frames),
        _ => matches_visible(rest, frames),
    };
    (names_allocator && after_allocator(&patterns[first + 1..]))
        || ((!names_allocator || first > 0) && matches_visible(patterns, frames))
}

fn matches_visible(patterns: &[FramePattern], frames: &[Frame]) -> bool {
    // Patterns are written for native stacks, and a script's lines are taken only now and then.
    let frames: Vec<&Frame> = frames.iter().filter(|frame| !frame.script).collect();
    // reached[n]: the patterns so far can account for exactly the first n frames.
    let mut reached = vec![false; frames.len() + 1];
    reached[0] = true;
    let mut spelled_out = !frames.is_empty();
    for pattern in patterns {
        // The pattern goes on where our stack was cut off. After a `...` that would match anything.
        if spelled_out && reached[frames.len()] {
            return true;
        }
        let is_any = matches!(pattern, FramePattern::Any);
        spelled_out &= !is_any;
        for (index, frame) in frames.iter().enumerate() {
            reached[index + 1] |= reached[index] && (is_any || frame.inlined);
        }
        if !is_any {
            for (index, frame) in frames.iter().enumerate().rev() {
                reached[index + 1] = reached[index] && matches_frame(pattern, frame);
            }
            reached[0] = false;
        }
        if !reached.contains(&true) {
            return false;
        }
    }
    true
}

fn matches_frame(pattern: &FramePattern, frame: &Frame) -> bool {
    match pattern {
        FramePattern::Function(glob) => matches_function(glob, frame),
        FramePattern::Object(glob) => matches_object(glob, frame.module.as_deref().unwrap_or("???")),
        FramePattern::Source(glob, line) => {
            let file = frame.file.as_deref().unwrap_or("???");
            let name = file.rsplit('/').next().unwrap_or(file);
            (glob::matches(glob, name) || glob::matches(glob, file)) && line.is_none_or(|line| frame.line == Some(line))
        }
        FramePattern::Any => true,
    }
}

/// We know the path that the loader opened, and Valgrind the file that it leads to: `/lib/libz.so.1` is
/// `/usr/lib/libz.so.1.2.13`.
fn matches_object(glob: &str, module: &str) -> bool {
    let twin = module.strip_prefix("/usr").map_or_else(|| format!("/usr{module}"), str::to_owned);
    let version = glob.rfind(".so.").map_or(glob.len(), |at| at + ".so.".len());
    let shortened = glob[version..].match_indices('.').map(|(dot, _)| &glob[..version + dot]);
    shortened.chain([glob]).any(|glob| glob::matches(glob, module) || glob::matches(glob, &twin))
}

fn matches_function(glob: &str, frame: &Frame) -> bool {
    let function = frame.function.as_deref().unwrap_or("???");
    let glob = glob.split('@').next().unwrap_or(glob);
    if glob == "(below main)" {
        return frame.is_runtime();
    }
    let mut aliases = vec![function, frame.symbol.as_deref().unwrap_or(function)];
    // Valgrind names the compiler's clones `f.isra.0`, and an inlined function by its bare name.
    let original =
        glob.split('.').next().filter(|_| [".isra", ".part", ".constprop", ".cold"].iter().any(|s| glob.contains(s)));
    if frame.inlined {
        aliases.extend(function.split(['(', '<']).next().and_then(|path| path.rsplit("::").next()));
    }
    if frame.is_runtime() {
        aliases.extend(public_names(function));
        // Without the C library's debug package, the variants of its string functions have no name at all.
        let is_string_function = ["str", "stp", "mem", "wcs", "wmem"].iter().any(|prefix| glob.starts_with(prefix));
        if frame.function.is_none() && is_string_function {
            return true;
        }
    }
    aliases.iter().any(|name| glob::matches(glob, name) || original.is_some_and(|glob| glob::matches(glob, name)))
}

/// The C library gives one function several names (`__GI___strdup`), and has a variant for each processor
/// (`__strlen_evex`).
fn public_names(function: &str) -> Vec<&str> {
    let name = function.trim_start_matches("__GI_").trim_start_matches("__libc_").trim_start_matches("_IO_");
    let name = name.trim_start_matches('_');
    let variant = ["_sse", "_ssse", "_avx", "_evex", "_erms"].iter().filter_map(|suffix| name.find(suffix)).min();
    match &name[..variant.unwrap_or(name.len())] {
        "memcpy" | "memmove" => vec!["memcpy", "memmove"],
        "clone3" => vec!["clone"],
        name => vec![name],
    }
}
