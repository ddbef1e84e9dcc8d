//! The allocation sites that the user wants guarded.

use std::collections::HashSet;

use heapwarden_report::{Frame, Report};
use wildmatch::WildMatch;

/// Sites from two reports are the same when this many innermost frames are.
const COMPARED_FRAMES: usize = 4;

#[derive(Default)]
pub struct GuardSites {
    /// Each with whether a site has matched it.
    patterns: Vec<(WildMatch, bool)>,
    damaged: HashSet<Vec<String>>,
}

impl GuardSites {
    /// A glob for any frame's function, `FILE`, `FILE:LINE` or module. Paths match by their last components.
    pub fn add_pattern(&mut self, pattern: &str) {
        self.patterns.push((WildMatch::new(pattern), false));
    }

    /// Adds the sites of the blocks that `report` found misused.
    pub fn add_report(&mut self, report: &Report) {
        let errors = report.findings.iter().filter(|finding| !finding.kind.is_waste());
        self.damaged.extend(errors.map(|error| identity(&error.stacks.allocated)).filter(|site| !site.is_empty()));
    }

    pub fn is_empty(&self) -> bool {
        self.patterns.is_empty() && self.damaged.is_empty()
    }

    pub(crate) fn include(&mut self, allocated: &[Frame]) -> bool {
        let (site, names) = (identity(allocated), allocated.iter().flat_map(spellings).collect::<Vec<_>>());
        let mut included = self.damaged.iter().any(|damaged| site.starts_with(damaged));
        for (_, matched) in self.patterns.iter_mut().filter(|(glob, _)| names.iter().any(|name| glob.matches(name))) {
            (*matched, included) = (true, true);
        }
        included
    }

    /// A mistyped pattern must not pass for a guarded site.
    pub(crate) fn notes(&self) -> impl Iterator<Item = String> {
        let unmatched = self.patterns.iter().filter(|(_, matched)| !matched);
        unmatched.map(|(glob, _)| format!("--guard-site {glob} has matched no allocation's stack"))
    }
}

/// Names, not lines, so that a site is found again after a rebuild.
fn identity(stack: &[Frame]) -> Vec<String> {
    stack.iter().take(COMPARED_FRAMES).map(Frame::name).collect()
}

fn spellings(frame: &Frame) -> Vec<String> {
    let without_parameters = frame.function.as_deref().and_then(|name| Some(name.split_once('(')?.0.to_owned()));
    let with_line = frame.file.as_ref().zip(frame.line).map(|(file, line)| format!("{file}:{line}"));
    let mut names: Vec<String> =
        [frame.function.clone(), frame.symbol.clone(), without_parameters].into_iter().flatten().collect();
    for path in [&frame.file, &with_line, &frame.module].into_iter().flatten() {
        names.extend(path.match_indices('/').map(|(slash, _)| path[slash + 1..].to_owned()));
        names.push(path.clone());
    }
    names
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_names_a_function_a_line_or_a_module() {
        let stack = [Frame {
            function: Some("net::parse(char const*)".into()),
            file: Some("/src/net/parse.cpp".into()),
            line: Some(12),
            module: Some("/usr/lib/libnet.so.1".into()),
            ..Frame::default()
        }];
        let matches = |pattern| {
            let mut sites = GuardSites::default();
            sites.add_pattern(pattern);
            sites.include(&stack)
        };
        for pattern in ["net::parse", "net::*", "parse.cpp", "net/parse.cpp:12", "libnet.so*"] {
            assert!(matches(pattern), "{pattern}");
        }
        for pattern in ["net::pars", "parse.cpp:1", "arse.cpp", "libc*"] {
            assert!(!matches(pattern), "{pattern}");
        }
    }
}
