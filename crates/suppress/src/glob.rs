//! The two tools' wildcards.

/// Valgrind's: the whole text, with `*` for any run of characters and `?` for any one.
pub fn matches(pattern: &str, text: &str) -> bool {
    wildcard(pattern.as_bytes(), text.as_bytes(), Some(b'?'))
}

/// A sanitizer's pattern: a substring, with `*`, unless `^` and `$` anchor it.
pub struct Template(String);

impl Template {
    pub fn new(pattern: &str) -> Self {
        let pattern = pattern.strip_prefix('^').map_or_else(|| format!("*{pattern}"), str::to_owned);
        Self(pattern.strip_suffix('$').map_or_else(|| format!("{pattern}*"), str::to_owned))
    }

    pub fn matches(&self, text: &str) -> bool {
        wildcard(self.0.as_bytes(), text.as_bytes(), None)
    }
}

/// Only the latest `*` is ever retried, which keeps the time within the product of the lengths.
fn wildcard(pattern: &[u8], text: &[u8], any_one: Option<u8>) -> bool {
    let (mut in_pattern, mut in_text) = (0, 0);
    let mut retry = None;
    while in_text < text.len() {
        match (pattern.get(in_pattern), retry) {
            (Some(b'*'), _) => {
                in_pattern += 1;
                retry = Some((in_pattern, in_text));
            }
            (Some(&byte), _) if byte == text[in_text] || Some(byte) == any_one => {
                (in_pattern, in_text) = (in_pattern + 1, in_text + 1);
            }
            (_, Some((after_star, start))) => {
                (in_pattern, in_text) = (after_star, start + 1);
                retry = Some((in_pattern, in_text));
            }
            (_, None) => return false,
        }
    }
    pattern[in_pattern..].iter().all(|&byte| byte == b'*')
}
