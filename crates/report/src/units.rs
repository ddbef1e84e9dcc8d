//! Numbers as people read them.

/// `84,000`
pub fn number(value: u64) -> String {
    let digits = value.to_string();
    let mut grouped = String::new();
    for (index, digit) in digits.chars().enumerate() {
        if index > 0 && (digits.len() - index).is_multiple_of(3) {
            grouped.push(',');
        }
        grouped.push(digit);
    }
    grouped
}

/// `1 block`, `2 processes`
pub fn counted(value: u64, noun: &str) -> String {
    let ending = match value {
        1 => "",
        _ if noun.ends_with('s') => "es",
        _ => "s",
    };
    format!("{} {noun}{ending}", number(value))
}

/// Exact below a million, which is where people compare with another tool's figure; `12.3 MiB` above.
pub fn bytes(value: u64) -> String {
    if value < 1_000_000 { counted(value, "byte") } else { size(value) }
}

/// `512 B`, `1.5 KiB`
pub fn size(value: u64) -> String {
    match value.checked_ilog(1024).unwrap_or(0) {
        0 => format!("{value} B"),
        power => {
            let unit = ["KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power as usize - 1];
            format!("{:.1} {unit}", value as f64 / 1024f64.powi(power as i32))
        }
    }
}

/// `+1.5 KiB/s`
pub fn rate(bytes_per_second: f64) -> String {
    let sign = if bytes_per_second < 0.0 { '-' } else { '+' };
    match bytes_per_second.abs() {
        slow if slow < 1.0 => format!("{sign}{}/h", size((slow * 3600.0) as u64)),
        fast => format!("{sign}{}/s", size(fast as u64)),
    }
}

/// `288.0 MiB an hour`
pub fn hourly(bytes_per_second: f64) -> String {
    format!("{} an hour", size((bytes_per_second * 3600.0) as u64))
}

/// Rounded down, because idle times are lower bounds.
pub fn duration(seconds: f64) -> String {
    match seconds as u64 {
        0..10 => format!("{:.1} s", (seconds * 10.0).floor() / 10.0),
        whole @ 10..120 => format!("{whole} s"),
        whole @ 120..7200 => format!("{} min", whole / 60),
        whole @ 7200..172_800 => format!("{} h", whole / 3600),
        whole => format!("{} days", whole / 86_400),
    }
}

/// A word that a shell reads back unchanged.
pub fn shell_word(word: &str) -> String {
    if !word.is_empty() && word.chars().all(|c| c.is_ascii_alphanumeric() || "_-+=/.,:@%".contains(c)) {
        word.to_owned()
    } else {
        format!("'{}'", word.replace('\'', r"'\''"))
    }
}
