//! The two tools' wildcards.

use wildmatch::{WildMatch, WildMatchPattern};

/// Valgrind's: the whole text, with `*` for any run of characters and `?` for any one.
pub fn matches(pattern: &str, text: &str) -> bool {
    // Most patterns are plain names, and each is tried on many frames.
    if pattern.contains(['*', '?']) { WildMatch::new(pattern).matches(text) } else { pattern == text }
}

/// A sanitizer's pattern: a substring, with `*`, unless `^` and `$` anchor it. It has no wildcard for one character,
/// so that role goes to the newline, which no pattern holds.
pub struct Template(WildMatchPattern<'*', '\n'>);

impl Template {
    pub fn new(pattern: &str) -> Self {
        let pattern = pattern.strip_prefix('^').map_or_else(|| format!("*{pattern}"), str::to_owned);
        Self(WildMatchPattern::new(&pattern.strip_suffix('$').map_or_else(|| format!("{pattern}*"), str::to_owned)))
    }

    pub fn matches(&self, text: &str) -> bool {
        self.0.matches(text)
    }
}
