//! The types that settings have. A failed parse returns what would have been accepted.

use std::ops::RangeInclusive;

/// Reads a count such as `500`, `20k`, `3M` or `1G`, in powers of ten.
pub fn parse_count(text: &str) -> Result<u64, String> {
    scaled(text, 1000).ok_or_else(|| "a whole number such as 500, 20k, 3M or 1G".to_owned())
}

fn scaled(text: &str, unit: u64) -> Option<u64> {
    let digits = text.trim_end_matches(char::is_alphabetic);
    let power = match text[digits.len()..].to_ascii_lowercase().as_str() {
        "" => 0,
        "k" | "kb" | "kib" => 1,
        "m" | "mb" | "mib" => 2,
        "g" | "gb" | "gib" => 3,
        _ => return None,
    };
    digits.parse::<u64>().ok()?.checked_mul(unit.pow(power))
}

/// How a key's value is written.
pub trait Syntax<T> {
    fn parse(&self, text: &str) -> Result<T, String>;
    fn show(&self, value: T) -> String;
}

impl Syntax<u64> for RangeInclusive<u64> {
    fn parse(&self, text: &str) -> Result<u64, String> {
        let value = scaled(text, 1024).filter(|value| self.contains(value));
        value.ok_or_else(|| format!("a whole number from {} to {}", self.show(*self.start()), self.show(*self.end())))
    }

    fn show(&self, value: u64) -> String {
        match value {
            0..4096 => value.to_string(),
            _ if value.is_multiple_of(1 << 20) => format!("{}M", value >> 20),
            _ if value.is_multiple_of(1 << 10) => format!("{}K", value >> 10),
            _ => value.to_string(),
        }
    }
}

impl<T: Copy + PartialEq, const N: usize> Syntax<T> for [(&str, T); N] {
    fn parse(&self, text: &str) -> Result<T, String> {
        let chosen = self.iter().find(|choice| choice.0 == text);
        chosen.map(|choice| choice.1).ok_or_else(|| self.map(|choice| choice.0).join(" or "))
    }

    fn show(&self, value: T) -> String {
        self.iter().filter(|choice| choice.1 == value).map(|choice| choice.0).collect()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Logging,
    Precise,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lock {
    Basic,
    ReaderWriter,
    Biased,
}

pub const SWITCH: [(&str, bool); 2] = [("on", true), ("off", false)];
pub const MODES: [(&str, Mode); 2] = [("logging", Mode::Logging), ("precise", Mode::Precise)];
pub const LOCKS: [(&str, Lock); 3] = [("basic", Lock::Basic), ("rw", Lock::ReaderWriter), ("biased", Lock::Biased)];
