//! The programs that the user has asked us not to follow into.

use core::ffi::CStr;

use heapwarden_host::startup;
use heapwarden_sys::file;
use heapwarden_sys::text::Text;

use crate::hooks;

const LONGEST_PATH: usize = 1024;

/// `*` and `?` are wildcards.
fn matches(pattern: &[u8], text: &[u8]) -> bool {
    let (mut at, mut index, mut latest_star) = (0, 0, None);
    while index < text.len() {
        (at, index) = match (pattern.get(at), latest_star) {
            (Some(b'*'), _) => *latest_star.insert((at + 1, index)),
            (Some(&byte), _) if byte == b'?' || byte == text[index] => (at + 1, index + 1),
            (_, Some((at, index))) => *latest_star.insert((at, index + 1)),
            (_, None) => return false,
        };
    }
    pattern[at..].iter().all(|&byte| byte == b'*')
}

/// `environment` has the PATH in which a bare name is looked for; none if it is not looked for.
pub fn is_skipped<'a>(path: &CStr, environment: Option<impl Iterator<Item = &'a CStr>>) -> bool {
    let Some(patterns) = hooks::installed().map(|hooks| hooks.skipped_programs).filter(|all| !all.is_empty()) else {
        return false;
    };
    let search = environment.and_then(|mut entries| entries.find_map(|entry| startup::value_of("PATH", entry)));
    let found = search.into_iter().flat_map(|search| search.split(|&byte| byte == b':')).find_map(|directory| {
        let mut candidate = Text::<LONGEST_PATH>::new();
        [directory, b"/", path.to_bytes()].into_iter().for_each(|part| candidate.push(part));
        file::check_access(candidate.as_c_str(), libc::X_OK).is_ok().then_some(candidate)
    });
    patterns.iter().any(|pattern| matches(pattern.as_bytes(), found.as_ref().map_or(path.to_bytes(), Text::as_bytes)))
}

#[cfg(test)]
mod tests {
    #[test]
    fn wildcards_match_as_in_a_shell_but_across_slashes() {
        let matches = |pattern: &str| super::matches(pattern.as_bytes(), b"/usr/bin/sed");
        assert!(["*", "/usr/*", "*/s?d", "*s*d*", "/usr/bin/sed"].into_iter().all(matches));
        assert!(!["", "/bin/*", "*/s", "/usr/bin/sed?"].into_iter().any(matches));
    }
}
