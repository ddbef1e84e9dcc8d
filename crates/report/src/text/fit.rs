//! Cutting text down to a terminal that is redrawn.

/// `body` with its lines cut to `columns`, and as many of them as leave room for the whole of `last`, which wraps.
pub fn fit(body: &str, last: &str, columns: usize, rows: usize) -> String {
    let columns = columns.max(1);
    let rows_of_last: usize = last.lines().map(|line| visible(line).count().div_ceil(columns).max(1)).sum();
    // The cursor takes a row too.
    let lines = body.lines().take(rows.saturating_sub(rows_of_last + 1));
    let cut = |line: &str| match visible(line).nth(columns) {
        Some(end) if line.contains('\x1b') => format!("{}\x1b[0m\n", &line[..end]),
        end => format!("{}\n", &line[..end.unwrap_or(line.len())]),
    };
    lines.map(cut).collect::<String>() + last
}

/// Where each character is that is no part of a colour code.
fn visible(line: &str) -> impl Iterator<Item = usize> {
    let mut in_code = false;
    line.char_indices().filter_map(move |(at, character)| {
        let is_code = in_code || character == '\x1b';
        in_code = is_code && character != 'm';
        (!is_code).then_some(at)
    })
}

#[cfg(test)]
mod tests {
    use super::fit;

    #[test]
    fn lines_are_cut_by_what_shows_and_the_last_is_kept_whole() {
        let body = "\x1b[1mabcdef\x1b[0m\nábcd\nthird\n";
        assert_eq!(fit(body, "the end\n", 4, 5), "\x1b[1mabcd\x1b[0m\nábcd\nthe end\n");
        assert_eq!(fit(body, "the end\n", 0, 0), "the end\n");
    }
}
